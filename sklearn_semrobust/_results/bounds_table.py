"""The uncertainty set, and any SEM in it, as a table in the user's names and units."""

import itertools

import numpy as np
import pandas as pd

from .._families.terms import NOISE_SCALE, terms_of
from .._state import Floats, UncertainSEM

LABELS = ["variable", "level", "action", "term"]
NUMBERS = ["lower", "upper", "nominal", "center", "value"]


def bounds_table(sem: UncertainSEM, values: list[Floats] | None = None) -> pd.DataFrame:
    """One row for each coefficient. `values` adds one SEM as the column ``value``."""
    schema = sem.schema
    labels, numbers, shown = [], [], []
    for index, (variable, box) in enumerate(zip(schema.variables, sem.boxes, strict=True)):
        terms = terms_of(schema, index, sem.fits[index].curve)
        actions = schema.actions if variable.intervened else [None]
        levels = variable.levels[1:] if variable.discrete else [None]
        labels += [
            (variable.name, level, action, term.name)
            for action, level, term in itertools.product(actions, levels, terms)
        ]
        # Beside a nonlinear correction, the coefficients alone would mislead.
        linear = sem.fits[index].curve is None
        shown += [linear or term.name == NOISE_SCALE for term in terms] * len(actions) * len(levels)
        coded = np.array(
            [box.lower, box.upper, box.nominal, values[index] if values else box.nominal]
        )
        offset, factor, location, scale = np.array(
            [(term.offset, term.factor, term.location, term.scale) for term in terms]
        ).T
        lower, upper, nominal, value = offset + factor * coded[..., : len(terms)]
        center = location + scale * np.r_[np.nan, sem.fits[index].center, np.nan][: len(terms)]
        columns = np.broadcast_arrays(lower, upper, nominal, center, value)
        numbers.append(np.reshape(columns, (len(NUMBERS), -1)).T)
    kept = list(itertools.compress(labels, shown))
    names = NUMBERS if values else NUMBERS[:-1]
    table = pd.DataFrame(np.vstack(numbers)[shown, : len(names)], columns=names)
    return pd.concat([pd.DataFrame(kept, columns=LABELS, dtype=object), table], axis=1)
