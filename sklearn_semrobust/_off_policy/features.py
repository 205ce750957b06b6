"""Turning contexts of any kind into numbers, for the propensity and reward models."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_timedelta64_dtype

from .._inputs.columns import MAX_LEVELS, as_numbers, check_observed, factorize, positions_of
from .._inputs.messages import warn
from .._state import Floats

LEAST_LEVEL_ROWS = 5


@dataclass(frozen=True)
class Coding:
    """One column's features: indicators of `levels`, or else of its gaps and then its numbers.

    Those are measured from `origin` if they are times, and a gap counts as `fill`. `units` has the
    position, the location and the scale of each feature that varies. None is the level of gaps.
    """

    name: Hashable
    levels: tuple[Hashable, ...] | None = None
    origin: object = None
    fill: float = 0.0
    units: tuple[tuple[int, float, float], ...] = ()

    def raw(self, column: pd.Series) -> list[Floats]:
        if self.levels is not None:
            codes = positions_of(_hashable(column), self.levels)
            if None in self.levels:
                codes[column.isna().to_numpy()] = self.levels.index(None)
            return [(codes == code) * 1.0 for code in range(len(self.levels))]
        numbers = _numbers(column, self.origin)
        assert numbers is not None
        return [np.isnan(numbers) * 1.0, np.where(np.isnan(numbers), self.fill, numbers)]


def nuisance_codings(
    contexts: pd.DataFrame, categorical: Collection[Hashable], weights: Floats
) -> tuple[Coding, ...]:
    """Standardised numbers and indicators. A gap counts as a level of its own."""
    codings = []
    for name, column in contexts.items():
        timed = is_datetime64_any_dtype(column) or is_timedelta64_dtype(column)
        origin = column.min() if timed else None
        labelled = name in categorical or isinstance(column.dtype, pd.CategoricalDtype)
        if (numbers := None if labelled else _numbers(column, origin)) is None:
            coding = Coding(name, _levels(column, weights))
        else:
            if np.isinf(numbers).any():
                check_observed(column, False)
            known = ~np.isnan(numbers)
            fill = np.average(numbers[known], weights=weights[known]) if known.any() else 0.0
            coding = Coding(name, None, origin, float(fill))
        varying = [(at, it) for at, it in enumerate(coding.raw(column)) if np.ptp(it) > 0]
        codings.append(
            replace(coding, units=tuple((at, *_units(it, weights)) for at, it in varying))
        )
    return tuple(codings)


def nuisance_features(contexts: pd.DataFrame, codings: tuple[Coding, ...]) -> Floats:
    columns = []
    for coding in codings:
        raw = coding.raw(contexts[coding.name])
        columns += [(raw[at] - location) / scale for at, location, scale in coding.units]
    return np.array(columns).reshape(len(columns), len(contexts)).T


def _numbers(column: pd.Series, origin: object) -> Floats | None:
    return as_numbers(column if origin is None else (column - origin).dt.total_seconds())


def _hashable(column: pd.Series) -> pd.Series:
    try:
        factorize(column if column.dtype == object else column.iloc[:1], None)
    except TypeError:  # lists and the like
        return column.astype(str)
    return column


def _levels(column: pd.Series, weights: Floats) -> tuple[Hashable, ...]:
    """Each but the commonest. Levels as rare as identifiers get no indicator."""
    codes, labels = factorize(_hashable(column), column.name)
    sizes = np.bincount(codes + 1, weights)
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
    return tuple(label for label, keep in zip((None, *labels), kept, strict=True) if keep)


def _units(column: Floats, weights: Floats) -> tuple[float, float]:
    # Dividing by the span first keeps the squares of huge and tiny units in range.
    low, span = column.min(), np.ptp(column)
    mean = np.average((column - low) / span, weights=weights)
    variance = np.average(((column - low) / span - mean) ** 2, weights=weights)
    return float(low + span * mean), float(span * np.sqrt(variance))
