"""The models in use, as a table in the user's names."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._state import MechanismFit, Schema

COLUMNS = ["variable", "action", "environment", "model", "weight", "term"]


def models_table(schema: Schema, fits: tuple[MechanismFit, ...]) -> pd.DataFrame:
    """One row for each model, and each action on which it acts."""
    rows = [
        (
            variable.name,
            schema.actions[action] if variable.intervened else None,
            schema.environments[source] if source >= 0 else None,
            *rest,
        )
        for variable, fit in zip(schema.variables, fits, strict=True)
        for source, action, *rest in _models_of(fit)
    ]
    # An ensemble is a sequence, which pandas would unpack.
    cells = np.empty((len(rows), len(COLUMNS)), dtype=object)
    for row, values in enumerate(rows):
        for column, value in enumerate(values):
            cells[row, column] = value
    return pd.DataFrame(cells, columns=COLUMNS, dtype=object).astype({"weight": float})


def _models_of(fit: MechanismFit) -> Iterator[tuple[int, int, object, float, str]]:
    if (curve := fit.curve) is None:
        return
    for (source, action), part in sorted(curve.bends.items()):
        yield source, action, part.model, part.weight, "action's curve"
    if curve.mixing is None:
        return
    ends = np.cumsum([it.plane.shape[1] for it in curve.basis])[:-1]
    for action, (terms, mixing) in enumerate(zip(fit.typical, curve.mixing, strict=True)):
        for bend, own in zip(curve.basis, np.split(mixing, ends, axis=1), strict=True):
            for place in np.flatnonzero(own.any(axis=1)):
                slopes = terms[:, place - fit.n_curves - 1] * own[place].sum()
                yield -1, action, bend.model, slopes[np.abs(slopes).argmax()], curve.names[place]
