"""Keeping the variables' means inside their stated ranges.

An SEM in which a mean leaves its range under some constant action has that variable's intercept
moved until the mean is at the end. The distribution is thus censored, not truncated: what would
have been worse than the end counts as the end, so no quantile inside the range rises.
"""

import numpy as np

from ..._state import Floats, UncertainSEM
from ..._value.layout import Layout
from ..._value.objective import Objective
from ..means import means_of
from .ball import condensed

# In coded units of an intercept.
FURTHEST_MOVE, BISECTIONS = 64.0, 36
ROWS = 400


class Censor:
    def __init__(self, sem: UncertainSEM) -> None:
        layout = Layout(sem)
        places = layout.split(np.arange(len(layout.nominal)))
        self.limits = [
            (
                condensed(mean).thinned(ROWS, [layout.nominal]),
                places[index][action % len(places[index]), 0, 0],
                ends,
            )
            for index, ends in sorted(sem.ranges.items())
            if np.isfinite(ends).any()
            for action, mean in enumerate(means_of(sem, index))
        ]

    def __call__(self, models: Floats) -> Floats:
        """One SEM, or several in the rows."""
        result = np.atleast_2d(models).copy()
        for mean, intercept, (low, high) in self.limits:
            values = mean.values(result)
            if not (outside := np.flatnonzero((values < low) | (values > high))).size:
                continue
            ends, some = np.clip(values[outside], low, high), result[outside]
            way = np.sign(ends - values[outside])
            move = way * FURTHEST_MOVE
            some[:, intercept] += move
            for _ in range(BISECTIONS):
                move = move / 2
                some[:, intercept] -= move
                some[:, intercept] += move * (way * (mean.values(some) - ends) < 0)
            result[outside] = some
        return result.reshape(models.shape)


def value_limits(objective: Objective) -> tuple[float, float]:
    """What the family and `value_ranges` allow of a value that is not net of costs."""
    sem = objective.sem
    low, high = objective.rewards.families[sem.schema.outcome].reward_limits
    stated = sem.ranges.get(sem.schema.outcome, (low, high))
    low, high = max(low, stated[0]), min(high, stated[1])
    if sem.schema.costs:
        return -np.inf, np.inf
    return (low, high) if objective.reference is None else (low - high, high - low)
