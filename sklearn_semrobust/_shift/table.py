"""The distinct rows that inform one mechanism."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics.regression.projection import Rows, chunks
from .._numerics.rows.grouping import group_repeats, stable_order
from .._state import Floats, Ints, Sample, Schema
from .basis import Input


@dataclass(frozen=True)
class Table:
    """Distinct rows sorted by environment, each with the `point` at which its inputs stand.

    `environment` counts only the environments that have rows; `present` has their codes. Points are
    numbered as they first appear, so that a pass over the rows reads memory in order.
    """

    target: Floats
    weights: Floats
    environment: Ints
    point: Ints
    present: Ints
    inputs: tuple[Input, ...]
    n_points: int
    clusters: Ints | None = None

    @property
    def rows_are_points(self) -> bool:
        return self.n_points == len(self.point)

    def by_row(self, values: Floats) -> Floats:
        """The values whose last axis is the points, at each row."""
        return values if self.rows_are_points else values.take(self.point, axis=-1)

    def by_point(self, values: Floats | float) -> Floats:
        """Weighted totals along the last axis."""
        if self.rows_are_points:
            return self.weights * values
        if self.n_points == 1 and np.ndim(values):
            return (values @ self.weights)[..., None]
        if isinstance(values, np.ndarray) and values.ndim > 1:
            return np.array([self.by_point(row) for row in values])
        return np.bincount(self.point, self.weights * values)

    def by_environment(self, values: Floats | float) -> Floats:
        return np.add.reduceat(self.weights * values, self.starts)

    @cached_property
    def starts(self) -> Ints:
        """Each environment's first row."""
        return np.searchsorted(self.environment, np.arange(len(self.present)))

    def mean(self, values: Floats) -> float:
        return float(self.weights @ values / self.weights.sum())

    @cached_property
    def runs(self) -> list[tuple[slice, Rows, list[tuple[int, slice]]]]:
        """Chunks of rows, each with its points, and its environments with their places in it."""
        runs = []
        for rows in chunks(len(self.point)):
            first, last = self.environment[rows][[0, -1]]
            starts = np.maximum(self.starts[first : last + 1] - rows.start, 0).tolist()
            places = list(enumerate(map(slice, starts, [*starts[1:], None]), first))
            runs.append((rows, rows if self.rows_are_points else self.point[rows], places))
        return runs


def mechanism_table(schema: Schema, sample: Sample, index: int, rows: Ints) -> Table:
    variable = schema.variables[index]
    columns = [sample.codes[:, parent][rows] for parent in variable.parents]
    discrete = [schema.variables[parent].discrete for parent in variable.parents]
    if variable.intervened:
        columns.append(sample.actions[rows].astype(float))
        discrete.append(True)
    target, environment = sample.codes[:, index][rows], sample.environments[rows]
    apart = [environment] if sample.clusters is None else [environment, sample.clusters[rows]]
    first, group = group_repeats([*apart, target, *columns], len(rows))
    weights = np.bincount(group, _counts_by_environment(sample, rows))
    order = stable_order(environment[first])
    first, weights = first[order], weights[order]
    sizes = np.bincount(environment[first])
    present = np.flatnonzero(sizes)
    environment = np.repeat(np.arange(len(present)), sizes[present])

    _keep_rows(columns, first)
    point = group_repeats(columns, len(first))[1]
    appearance = np.full(point.max() + 1, len(point))
    np.minimum.at(appearance, point, np.arange(len(point)))
    is_new = np.zeros(len(point), dtype=bool)
    is_new[appearance] = True
    point = (np.cumsum(is_new) - 1)[appearance][point]
    if not is_new.all():
        _keep_rows(columns, np.flatnonzero(is_new))
    mass = np.bincount(point, weights)
    inputs = tuple(
        Input(column, mass, discrete=flag, is_action=at == len(variable.parents))
        for at, (column, flag) in enumerate(zip(columns, discrete, strict=True))
        if np.ptp(column) > 0
    )
    clusters = None if sample.clusters is None else sample.clusters[rows[first]]
    return Table(target[first], weights, environment, point, present, inputs, len(mass), clusters)


def _keep_rows(columns: list[Floats], rows: Ints) -> None:
    """Replace the columns one by one, so that there are never two copies of all."""
    for position, column in enumerate(columns):
        columns[position] = column[rows]


def _counts_by_environment(sample: Sample, rows: Ints) -> Floats:
    """Relative weights are scaled to each environment's own effective sample size."""
    weights, environment = sample.weights[rows], sample.environments[rows]
    if sample.unit_weights is None:
        return weights
    squares = np.bincount(environment, weights * sample.unit_weights[rows])[environment]
    return weights * np.bincount(environment, weights)[environment] / squares
