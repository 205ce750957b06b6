"""The rows of one mechanism, as a regression."""

import numpy as np

from .._families.base import Family
from .._regression.cells import Cells
from .._rows.grouping import (
    group_repeats,
    observed_rows,
    stable_order,
)
from .._state import Floats, Ints, Sample, Schema


def parent_means(schema: Schema, index: int) -> Floats:
    parents = schema.variables[index].parents
    return np.array([mean for p in parents for mean in schema.variables[p].feature_means], float)


def mechanism_cells(
    schema: Schema,
    sample: Sample,
    index: int,
    family: Family,
    *,
    by_environment: bool,
    offsets: Floats | None = None,
) -> Cells:
    variable = schema.variables[index]
    rows = observed_rows(schema, sample, index)
    n_actions = schema.n_actions if variable.intervened else 1
    n_environments = max(len(schema.environments), 1) if by_environment else 1
    used = slice(None) if len(rows) == len(sample.weights) else rows  # a slice copies nothing
    cell = np.zeros(len(rows), dtype=np.intp)
    if by_environment:
        cell += sample.environments[used] * n_actions
    if variable.intervened:
        cell += sample.actions[used]
    columns = [sample.codes[:, column] for column in (index, *variable.parents)]
    columns += [] if sample.clusters is None else [sample.clusters]
    columns += [] if offsets is None else list(offsets.T)
    first, group = _merged_by_cell(cell, [column[used] for column in columns])
    kept, means = rows[first], parent_means(schema, index)
    # Filled in place, a term at a time, since this is the largest array of a fit.
    design, start = np.ones((1 + len(means), len(kept))), 1
    for parent in variable.parents:
        features = schema.variables[parent].features(sample.codes[:, parent][kept])
        design[start : start + features.shape[1]] = features.T
        start += features.shape[1]
    design[1:] -= means[:, None]
    return Cells(
        design=design.T,
        target=family.target(columns[0][kept]),
        weights=np.bincount(group, sample.weights[used]),
        cell=cell[first],
        shape=(n_environments, n_actions),
        rows=rows,
        group=group,
        offset=0.0 if offsets is None else offsets[kept],
        curvature=None if family.is_linear else family.curvature,
    )


def _merged_by_cell(cell: Ints, columns: list[Floats]) -> tuple[Ints, Ints]:
    """As `group_repeats`, sorted by cell."""
    first, group = group_repeats([cell, *columns], len(cell))
    order = stable_order(cell[first])
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return first[order], place[group]
