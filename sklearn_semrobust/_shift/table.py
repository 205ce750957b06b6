"""The distinct rows that inform one mechanism."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._rows import group_identical
from .._state import Floats, Ints, Sample, Schema
from .basis import Input
from .projection import chunks


@dataclass(frozen=True)
class Table:
    """Distinct rows sorted by environment, each with the `point` at which its inputs stand.

    `environment` counts only the environments that have rows; `present` has their codes.
    """

    target: Floats
    weights: Floats
    environment: Ints
    point: Ints
    present: Ints
    inputs: tuple[Input, ...]
    n_points: int

    def by_point(self, values: Floats | float) -> Floats:
        return np.bincount(self.point, self.weights * values)

    def by_environment(self, values: Floats | float) -> Floats:
        return np.bincount(self.environment, self.weights * values)

    def mean(self, values: Floats) -> float:
        return float(self.weights @ values / self.weights.sum())

    def runs(self) -> Iterator[tuple[slice, list[tuple[int, slice]]]]:
        """Chunks of rows, each with its environments and their places within the chunk."""
        for rows in chunks(len(self.point)):
            found, starts = np.unique(self.environment[rows], return_index=True)
            places = map(slice, starts, [*starts[1:], None])
            yield rows, list(zip(found, places, strict=True))


def mechanism_table(schema: Schema, sample: Sample, index: int, rows: Ints) -> Table:
    variable = schema.variables[index]
    columns = [sample.codes[:, parent][rows] for parent in variable.parents]
    discrete = [schema.variables[parent].discrete for parent in variable.parents]
    if variable.intervened:
        columns.append(sample.actions[rows].astype(float))
        discrete.append(True)
    target, environment = sample.codes[:, index][rows], sample.environments[rows]
    first, group = group_identical([environment.astype(float), target, *columns], len(rows))
    weights = np.bincount(group, _as_counts(sample.weights[rows], environment))
    order = np.argsort(environment[first], kind="stable")
    first, weights = first[order], weights[order]
    present, environment = np.unique(environment[first], return_inverse=True)

    columns = [column[first] for column in columns]
    representative, point = group_identical(columns, len(first))
    mass = np.bincount(point, weights)
    inputs = tuple(
        Input(column[representative], mass, discrete=flag, is_action=at == len(variable.parents))
        for at, (column, flag) in enumerate(zip(columns, discrete, strict=True))
        if np.ptp(column[representative]) > 0
    )
    return Table(target[first], weights, environment, point, present, inputs, len(mass))


def _as_counts(weights: Floats, environment: Ints) -> Floats:
    """Whole weights count rows. Others are scaled to each environment's effective sample size.

    Read as counts, weights that sum to 1 would hide every shift.
    """
    if (weights == np.round(weights)).all():
        return weights
    weights = weights / np.bincount(environment, weights)[environment]
    return weights / np.bincount(environment, weights**2)[environment]
