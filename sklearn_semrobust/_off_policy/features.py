"""Turning contexts of any kind into numbers, for the propensity and reward models."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_timedelta64_dtype

from .._inputs.columns import MAX_LEVELS, as_numbers, check_observed, factorize
from .._inputs.messages import warn
from .._state import Floats

LEAST_LEVEL_ROWS = 5


def nuisance_features(
    contexts: pd.DataFrame, categorical: Collection[Hashable], weights: Floats
) -> Floats:
    """Standardised numbers and indicators. A gap counts as a level of its own."""
    columns: list[Floats] = []
    for name in contexts.columns:
        column = contexts[name]
        if is_datetime64_any_dtype(column) or is_timedelta64_dtype(column):
            column = (column - column.min()).dt.total_seconds()
        labelled = name in categorical or isinstance(column.dtype, pd.CategoricalDtype)
        numbers = None if labelled else as_numbers(column)
        if numbers is None:
            columns += _indicators(column, weights)
            continue
        if np.isinf(numbers).any():
            check_observed(column, False)
        gaps = np.isnan(numbers)
        if gaps.any() and not gaps.all():
            numbers[gaps] = np.average(numbers[~gaps], weights=weights[~gaps])
            columns.append(gaps.astype(float))
        columns.append(numbers)
    scaled = [_standardised(column, weights) for column in columns if np.ptp(column) > 0]
    return np.array(scaled).reshape(len(scaled), len(weights)).T


def _indicators(column: pd.Series, weights: Floats) -> list[Floats]:
    """One for each level but the commonest. Levels as rare as identifiers get none."""
    try:
        codes = factorize(column, column.name)[0] + 1
    except TypeError:  # lists and the like
        codes = factorize(column.astype(str), column.name)[0] + 1
    sizes = np.bincount(codes, weights)
    kept = sizes >= LEAST_LEVEL_ROWS
    if kept.sum() > MAX_LEVELS:
        warn(
            f"Column {column.name!r} has {kept.sum()} repeated levels, so the estimate adjusts "
            f"only for those with over {1 / MAX_LEVELS:.0%} of the rows. Merge its levels, or "
            "leave it out of the contexts if it is an identifier."
        )
        kept = sizes > weights.sum() / MAX_LEVELS
    # Spelling must not decide between levels that are equally common.
    if not sizes[~kept].any() and (kept.sum() < 3 or np.isclose(sizes, sizes.max()).sum() == 1):
        kept[sizes.argmax()] = False
    return [(codes == level).astype(float) for level in np.flatnonzero(kept)]


def _standardised(column: Floats, weights: Floats) -> Floats:
    # Dividing by the span first keeps the squares of huge and tiny units in range.
    column = (column - column.min()) / np.ptp(column)
    column -= weights @ column / weights.sum()
    return column / np.sqrt(weights @ column**2 / weights.sum())
