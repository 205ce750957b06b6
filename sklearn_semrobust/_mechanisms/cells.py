"""The rows of one mechanism, as a regression."""

from dataclasses import replace

import numpy as np

from .._families import family_of
from .._families.base import Family
from .._families.terms import parent_means
from .._inputs.gaps import gap_features
from .._numerics.regression.cells import Cells
from .._numerics.rows.grouping import (
    group_repeats,
    observed_rows,
    stable_order,
)
from .._state import Bools, Floats, Ints, Sample, Schema

# Gaps that always go together are held to one slope as firmly as by this many rows.
SHARED_GAP_ROWS = 50


def mechanism_cells(
    schema: Schema,
    sample: Sample,
    index: int,
    family: Family,
    *,
    by_environment: bool,
    offsets: Floats | None = None,
    curves: Floats | None = None,
) -> Cells:
    """What follows the action is fitted to the `balanced` rows, so the logger confounds nothing.

    `offsets` are added to the predictor, and `curves` are further regressors.
    """
    variable = schema.variables[index]
    sample = sample if variable.context else sample.balanced()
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
    curves = np.empty((len(sample.weights), 0)) if curves is None else curves
    columns += [*curves.T] if offsets is None else [*offsets.T]
    first, group = _merged_by_cell(cell, [column[used] for column in columns])
    kept, means = rows[first], parent_means(schema, index)
    # Filled in place, a term at a time, since this is the largest array of a fit.
    design, start = np.ones((1 + len(means) + curves.shape[1], len(kept))), 1
    for parent in variable.parents:
        features = schema.variables[parent].features(sample.codes[:, parent][kept])
        design[start : start + features.shape[1]] = features.T
        start += features.shape[1]
    design[1:start] -= means[:, None]
    design[start:] = curves[kept].T
    weights, each = np.bincount(group, sample.weights[used]), sample.unit_weights
    if each is not None:
        each = np.bincount(group, (sample.weights * each)[used]) / weights
    return Cells(
        design=design.T,
        target=family.target(columns[0][kept]),
        weights=weights,
        cell=cell[first],
        shape=(n_environments, n_actions),
        rows=rows,
        group=group,
        offset=0.0 if offsets is None else offsets[kept],
        curvature=None if family.is_linear else family.curvature,
        unit_weights=each,
        dispersion=family.dispersion,
    )


def with_gap_penalty(cells: Cells, schema: Schema, index: int) -> Cells:
    variable = schema.variables[index]
    if (gaps := np.r_[False, gap_features(schema, variable.parents)]).sum() < 2:
        return cells
    gaps = np.pad(gaps, (0, cells.design.shape[1] - len(gaps)))
    penalty = _gap_penalty(cells.products.sum(axis=(0, 1))[:-1, :-1], gaps)
    return replace(cells, penalty=penalty / family_of(variable).unit ** 2 / cells.shape[0])


def _gap_penalty(gram: Floats, gaps: Bools) -> Floats:
    """Draw the slopes of gaps together as far as they are correlated (Tutz and Ulbricht, 2009).

    The few rows that lack one column and not the other would give them large opposite slopes,
    which no longer cancel once their rates shift apart.
    """
    products = (gram - np.outer(gram[0], gram[0]) / gram[0, 0])[np.ix_(gaps, gaps)]
    lengths = np.sqrt(np.maximum(np.diag(products), 1e-9))
    ties = np.maximum(products / np.outer(lengths, lengths), 0) ** 2
    penalty = np.zeros((len(gaps), len(gaps)))
    penalty[np.ix_(gaps, gaps)] = SHARED_GAP_ROWS * (np.diag(ties.sum(axis=1)) - ties)
    return penalty


def _merged_by_cell(cell: Ints, columns: list[Floats]) -> tuple[Ints, Ints]:
    """As `group_repeats`, sorted by cell."""
    first, group = group_repeats([cell, *columns], len(cell))
    order = stable_order(cell[first])
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return first[order], place[group]
