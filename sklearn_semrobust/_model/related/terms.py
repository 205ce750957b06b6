"""The related terms and their priors, which read as those of `_model.terms`.

A term adds ``z[e]' xi[a]`` to an intercept. For each of its columns, or for each step of a walk,
the actions' effects have the covariance ``shared² 11' + diag(by_action²)``.

Levels drift far more often than treatment effects do. The chances were chosen on half of the real
experiments of `benchmarks.related`, and on simulated periods of other seeds than it reports.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._state import Attribute, Attributes, Description, Floats, Ints, Prior, Timeline


@dataclass(frozen=True)
class Slab(Prior):
    """It holds with this prior `chance`. Otherwise the term is needless, and next to nothing."""

    chance: float = 0.5


Priors = tuple[Prior, Prior]
GROUP = Slab(0.2), Slab(0.1)
# For all numbers together, each in its standard deviations over the environments. A spike would
# shrink the slope of one that matters, among few studies, too far.
NUMBERS = Prior(0.2), Prior(0.1, is_tied=True)
# Over the whole span of the logs.
DRIFT = Slab(0.2), Slab(0.1, chance=0.07)
TREND = CYCLE = Slab(0.1, chance=0.15), Slab(0.05, is_tied=True, chance=0.05)
STEP = Slab(0.5), Slab(0.2, is_tied=True)
WEEK, YEAR, MOST_HARMONICS = 7, 365.2425, 6
# In periods. Two forecasts share the steps of a walk between these, so far ones stay cheap.
HORIZONS = 20 * np.sinh(np.arange(400) / 20)


@dataclass(frozen=True)
class Row:
    """A term's columns in one environment, and any effect there that the logs do not hold.

    That is a sum of independent parts, with the `fresh` multiples of the term's covariance. All
    environments with the same `key` share them.
    """

    columns: Floats
    fresh: Floats = field(default_factory=lambda: np.zeros(0))
    key: Any = None


@dataclass(frozen=True, eq=False)
class Relation:
    """A term of the column `name`. Each environment has `values` at some `places` of its `size`.

    The terms of one `pool` have the same variance components.
    """

    name: Any
    pool: Any
    priors: Priors
    places: Ints
    values: Floats
    size: int

    @cached_property
    def design(self) -> sparse.csr_array:
        starts = np.arange(len(self.places) + 1) * self.places.shape[1]
        entries = self.values.ravel(), self.places.ravel(), starts
        return sparse.csr_array(entries, shape=(len(self.places), self.size))

    @property
    def structure(self) -> sparse.coo_array:
        """The prior precision of its columns, for a covariance of 1."""
        return sparse.eye_array(self.size).tocoo()

    def row(self, description: Description, time: float) -> Row | None:
        """In a new environment, or None if the description leaves it open."""
        return None


@dataclass(frozen=True, eq=False)
class Number(Relation):
    """The first column is ``(value - location) / scale``. Any second one marks the gaps."""

    location: float
    scale: float
    levels: tuple[Any, ...]

    def row(self, description: Description, time: float) -> Row | None:
        value = time if self.pool == "trend" else description.values.get(self.name)
        if self.levels and value in self.levels:
            value = self.levels.index(value)
        elif self.levels:
            if not all(isinstance(it, int | float) for it in (value, *self.levels)):
                return None
            value = (value - self.levels[0]) / (self.levels[1] - self.levels[0])
        if value is None:
            return None
        return Row(np.eye(self.size)[0] * (value - self.location) / self.scale)


@dataclass(frozen=True, eq=False)
class Group(Relation):
    levels: tuple[Any, ...]

    def row(self, description: Description, time: float) -> Row | None:
        label = time // 1 % WEEK if self.pool == "week" else description.values.get(self.name)
        if label is None:
            return None
        columns = np.array([it == label for it in self.levels], dtype=float)
        return Row(columns) if columns.any() else Row(columns, np.ones(1), label)


@dataclass(frozen=True, eq=False)
class Season(Relation):
    def row(self, description: Description, time: float) -> Row:
        return Row(_harmonics(np.array([time]), self.size // 2)[0])


@dataclass(frozen=True, eq=False)
class Steps(Relation):
    """A column is -1 before its one of the `times`. They came at this `rate` up to the `last`."""

    times: Floats
    rate: float
    last: float

    def row(self, description: Description, time: float) -> Row:
        return Row(-1.0 * (time < self.times))

    def expected(self, time: float) -> float:
        """How many more will have come by then."""
        return self.rate * max(time - self.last, 0)


@dataclass(frozen=True, eq=False)
class Walk(Relation):
    """Brownian motion, with a column for each of the logged `times`, and a variance of 1 a `step`.

    It ends near zero.
    """

    times: Floats
    step: float

    @property
    def variances(self) -> Floats:
        return np.r_[np.diff(self.times) / self.step, 1]

    @property
    def structure(self) -> sparse.coo_array:
        moves = sparse.eye_array(self.size, k=1) - sparse.eye_array(self.size)
        return (moves.T @ sparse.diags_array(1 / self.variances) @ moves).tocoo()

    def row(self, description: Description, time: float) -> Row:
        position = float(np.interp(time, self.times, np.arange(self.size)))
        columns, share = (1 - np.abs(np.arange(self.size) - position)).clip(0), position % 1
        if share:  # a Brownian bridge
            return Row(columns, self.variances[[int(position)]] * share * (1 - share), time)
        beyond = (time - self.times[int(position)]) / self.step
        fresh = np.diff(np.minimum(HORIZONS, abs(beyond)))
        return Row(columns, fresh[fresh > 0], beyond > 0)


def relations_of(attributes: Attributes, steps: Sequence[float] = ()) -> list[Relation]:
    """A category of two levels is a number, and one with a level for each environment no term."""
    terms: list[Relation] = []
    for attribute in attributes.columns:
        name, levels = attribute.name, attribute.levels
        if len(levels) <= 2 * (name not in attributes.keys):
            terms.append(_number(attribute, "numbers", NUMBERS))
        elif len(levels) < len(attribute.values):
            terms.append(_group(name, ("group", name), GROUP, attribute.values, levels))
    return terms + ([] if attributes.time is None else _of_time(attributes.time, steps))


def _of_time(timeline: Timeline, steps: Sequence[float]) -> list[Relation]:
    name, values, step = timeline.name, timeline.values, timeline.step
    times, codes = np.unique(values, return_inverse=True)
    span, places = float(np.ptp(times)), codes[:, None]
    priors = scaled(DRIFT, np.sqrt(step / span))
    terms = [
        Walk(name, "drift", priors, places, 1.0 + 0 * places, len(times), times, step),
        _number(Attribute(name, values), "trend", TREND),
    ]
    if steps:
        before = dense(-1.0 * (values[:, None] < steps))
        rate = len(steps) / span
        terms.append(Steps(name, "steps", STEP, *before, np.array(steps), rate, times[-1]))
    # A cycle must have come round, or it could not be told from drift.
    days = values // 1 % WEEK
    if timeline.is_date and step < WEEK <= span and np.ptp(days):
        terms.append(_group(name, "week", CYCLE, days, tuple(range(WEEK))))
    if timeline.is_date and span >= YEAR and (count := int(YEAR / step / 2 + 0.1)):
        columns = _harmonics(values, min(count, MOST_HARMONICS))
        terms.append(Season(name, "year", CYCLE, *dense(columns)))
    return terms


def dense(columns: Floats) -> tuple[Ints, Floats, int]:
    return np.tile(np.arange(columns.shape[1]), (len(columns), 1)), columns, columns.shape[1]


def scaled(priors: Priors, factor: float) -> Priors:
    shared, by_action = (replace(it, scale=it.scale * factor) for it in priors)
    return shared, by_action


def _number(attribute: Attribute, pool: str, priors: Priors) -> Number:
    values, gaps = attribute.values, np.isnan(attribute.values)
    location, span = float(np.nanmean(values)), float(np.ptp(values[~gaps])) or 1.0
    scale = span * float(np.nanstd((values - location) / span)) or 1.0
    columns = np.column_stack([np.nan_to_num((values - location) / scale), gaps][: 1 + gaps.any()])
    return Number(attribute.name, pool, priors, *dense(columns), location, scale, attribute.levels)


def _group(
    name: Hashable, pool: Hashable, priors: Priors, codes: Floats, levels: tuple[Any, ...]
) -> Group:
    places = codes.astype(np.intp)[:, None]
    return Group(name, pool, priors, places, np.ones(places.shape), len(levels), levels)


def _harmonics(days: Floats, count: int) -> Floats:
    """The k-th has 1 / k of the first's amplitude, as in a walk that closes after a year."""
    orders = np.arange(1, count + 1)
    angles = 2 * np.pi * np.outer(days / YEAR, orders)
    return np.hstack([np.cos(angles) / orders, np.sin(angles) / orders])
