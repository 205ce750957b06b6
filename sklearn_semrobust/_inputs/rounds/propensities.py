"""Checking that given propensities are those of the logged actions."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..._numerics.rows.clusters import squared_totals
from ..._state import Floats, Ints
from ..columns import factorize
from ..messages import warn

# In standard errors, and as a share. Both are needed, since rounding shows in enough rows.
SURPRISE, MATERIAL = 4.5, 0.1


def check_propensities(
    name: Hashable,
    chances: Floats,
    actions: pd.Series,
    weights: Floats,
    clusters: Ints | None,
    unit_weights: Floats | None,
) -> None:
    """Weighted by their inverses, an action's rows stand for at most all the rows.

    They may stand for fewer, where it had no chance. With two actions that cannot hide a slip,
    since the chances of the action that was not taken add up alike in both.
    """
    codes, labels = factorize(actions, actions.name)
    usable = (codes >= 0) & (chances > 0) & (chances <= 1)
    chances, weights = np.where(usable, chances, 1), weights * usable

    def exceeds(first: Floats, second: Floats | float) -> bool:
        gap = weights @ (first - second)
        error = np.sqrt(squared_totals(first - second, weights, clusters, unit_weights).sum())
        return bool(gap > max(SURPRISE * error, MATERIAL * (weights * second).sum()))

    for code, label in enumerate(labels):
        own = (codes == code) / chances
        unbalanced = len(labels) == 2 and exceeds(
            *((codes == it) * (1 - chances) for it in (code, 1 - code))
        )
        if unbalanced or exceeds(own, 1.0):
            warn(
                f"The propensity {name!r} does not fit the logged actions: by it, the rows of "
                f"{label!r} stand for {weights @ own / weights.sum():.0%} of all rows. It may hold "
                "the chance of treatment, where each row needs that of its own logged action: "
                "np.where(treated, p, 1 - p). Or rows were dropped by their action. Correct it, "
                "or leave it out to have it estimated."
            )
            return
