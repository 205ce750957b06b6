"""Linear and multinomial regressions in cells of environment by action.

Coefficients have the axes (environment, action, output x term), the terms being the intercept and
the slopes. Parents are centred at their pooled means.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._rows.grouping import group_identical, look_distinct, observed_rows, stable_order
from .._state import Floats, Ints, Sample, Schema
from .batches import Batch, batches_of

# Wide enough to leave an identified coefficient alone; it keeps a separated one finite.
SEPARATION_PRIOR_SD = 30.0
RANK_TOLERANCE = 1e-11
LARGEST_EXPONENT = 600
MAX_NEWTON_STEPS = 200
LONGEST_NEWTON_STEP = 2.0
ALWAYS_MERGED = 10_000


@dataclass(frozen=True)
class Cells:
    """The rows of one mechanism, sorted by cell, and merged if many are identical.

    `rows` are the sample's rows that inform it, and `group` is the merged row of each.
    `offset` is a part of the predictor that has no coefficient.
    """

    design: Floats
    target: Floats
    weights: Floats
    cell: Ints
    shape: tuple[int, int]
    rows: Ints
    group: Ints
    offset: Floats | float = 0.0

    @cached_property
    def counts(self) -> Floats:
        return self.total(np.ones(len(self.cell)))

    @cached_property
    def batches(self) -> list[Batch]:
        offset = np.broadcast_to(self.offset, self.target.shape)
        return batches_of(self.cell, self.design, self.target, self.weights, offset)

    def total(self, values: Floats) -> Floats:
        """The weighted sum of `values` in each cell."""
        size = self.shape[0] * self.shape[1]
        return np.bincount(self.cell, self.weights * values, size).reshape(self.shape)

    def slices(self) -> Iterator[tuple[tuple[int, int], slice]]:
        sizes = np.bincount(self.cell)
        stops = np.cumsum(sizes)
        for cell in np.flatnonzero(sizes).tolist():
            yield divmod(cell, self.shape[1]), slice(stops[cell] - sizes[cell], stops[cell])

    def predict(self, coefficients: Floats) -> Floats:
        """The linear predictor, as rows by outputs."""
        slopes, result = self.by_cell(coefficients), np.empty(self.target.shape)
        for batch in self.batches:
            result[batch.rows] = batch.predict(slopes).swapaxes(1, 2)
        return result

    def by_cell(self, coefficients: Floats) -> Floats:
        """Give coefficients the axes (cell, output, term)."""
        coefficients = np.broadcast_to(coefficients, (*self.shape, coefficients.shape[-1]))
        n_cells = self.shape[0] * self.shape[1]
        return coefficients.reshape(n_cells, self.target.shape[1], self.design.shape[1])

    @cached_property
    def _linear_moments(self) -> tuple[Floats, Floats]:
        n_cells, size = self.shape[0] * self.shape[1], self.design.shape[1]
        gram, moment = np.zeros((n_cells, size, size)), np.zeros((n_cells, size))
        for batch in self.batches:
            weighted = batch.design * batch.weights
            gram[batch.cells] += weighted @ batch.design.swapaxes(1, 2)
            moment[batch.cells] += apply(weighted, batch.target[:, 0] - batch.offset[:, 0])
        return gram.reshape(*self.shape, size, size), moment.reshape(*self.shape, size)


def parent_means(schema: Schema, index: int) -> Floats:
    parents = schema.variables[index].parents
    return np.array([mean for p in parents for mean in schema.variables[p].feature_means], float)


def mechanism_cells(
    schema: Schema,
    sample: Sample,
    index: int,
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
        target=variable.features(columns[0][kept]),
        weights=np.bincount(group, sample.weights[used]),
        cell=cell[first],
        shape=(n_environments, n_actions),
        rows=rows,
        group=group,
        offset=0.0 if offsets is None else offsets[kept],
    )


def _merged_by_cell(cell: Ints, columns: list[Floats]) -> tuple[Ints, Ints]:
    """As `group_identical`, sorted by cell. A long table with few repeats is not worth merging."""
    if len(cell) > ALWAYS_MERGED and look_distinct([cell, *columns], len(cell)):
        first = group = np.arange(len(cell))
    else:
        first, group = group_identical([cell, *columns], len(cell))
    order = stable_order(cell[first])
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return first[order], place[group]


def level_probabilities(log_odds: Floats) -> Floats:
    """Probabilities of all levels, the reference first, from log-odds along the first axis."""
    scores = np.empty((len(log_odds) + 1, *log_odds.shape[1:]))
    if log_odds.max(initial=0) < LARGEST_EXPONENT:
        scores[0] = 1
        np.exp(log_odds, out=scores[1:])
    else:
        scores[0], scores[1:] = 0, log_odds
        np.exp(scores - scores.max(axis=0), out=scores)
    scores /= scores.sum(axis=0)
    return scores


def linear_moments(cells: Cells) -> tuple[Floats, Floats]:
    """X'X and X'y of each cell. They are computed once, so callers must not change them."""
    return cells._linear_moments


def logistic_moments(cells: Cells, coefficients: Floats) -> tuple[Floats, Floats]:
    """The counterparts of `linear_moments` for the likelihood's quadratic approximation."""
    slopes = cells.by_cell(coefficients)
    n_cells, n_outputs, n_terms = slopes.shape
    size, outputs = n_outputs * n_terms, np.arange(n_outputs)
    precision, score = np.zeros((n_cells, size, size)), np.zeros(slopes.shape)
    for batch in cells.batches:
        design, count = batch.design.swapaxes(1, 2), len(batch.cells)
        chances = level_probabilities(batch.predict(slopes).swapaxes(0, 1)).swapaxes(0, 1)
        reference, chances = chances[:, :1], chances[:, 1:]
        score[batch.cells] += ((batch.target - chances) * batch.weights) @ design
        if n_outputs == 1:
            precision[batch.cells] += batch.design * (batch.weights * chances * reference) @ design
            continue
        spread = (chances[:, :, None] * batch.design[:, None]).reshape(count, size, len(design[0]))
        weighted = spread * batch.weights
        part = -(weighted @ spread.swapaxes(1, 2))
        own = (weighted @ design).reshape(count, n_outputs, n_terms, n_terms)
        blocks = part.reshape(count, n_outputs, n_terms, n_outputs, n_terms)
        blocks[:, outputs, :, outputs] += own.swapaxes(0, 1)
        precision[batch.cells] += part
    precision = precision.reshape(*cells.shape, size, size)
    return precision, score.reshape(*cells.shape, size) + apply(precision, coefficients)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def newton(start: Floats, target_of: Callable[[Floats], Floats], tolerance: float) -> Floats:
    """Iterate to a fixed point. Steps are capped, and damped in cells where they oscillate."""
    current, previous = start, np.zeros_like(start)
    damping = np.ones((*start.shape[:-1], 1))
    for _ in range(MAX_NEWTON_STEPS):
        step = target_of(current) - current
        length = np.abs(step).max(axis=-1, keepdims=True, initial=0.0)
        if length.max() < tolerance:
            return current + step
        overshot = (step * previous).sum(-1) < -0.5 * (previous**2).sum(-1)
        damping = np.where(overshot[..., None], damping / 2, np.minimum(damping * 1.5, 1))
        # A steep mechanism may grow in proportion to its size.
        cap = LONGEST_NEWTON_STEP + np.abs(current).max(axis=-1, keepdims=True) / 4
        current, previous = current + damping * step / np.maximum(length / cap, 1), step
    return current


def fit_separately(cells: Cells, anchor: Floats, *, discrete: bool) -> tuple[Floats, Floats]:
    """Fit each cell alone, taking from `anchor` whatever its rows leave open.

    Returns the coefficients, and their covariance for noise of unit scale.
    """
    anchor = np.broadcast_to(anchor, (*cells.shape, anchor.shape[-1]))
    if not discrete:
        gram, moment = linear_moments(cells)
        inverse = np.linalg.pinv(gram, rcond=RANK_TOLERANCE, hermitian=True)
        return anchor + apply(inverse, moment - apply(gram, anchor)), inverse
    ridge = np.eye(anchor.shape[-1]) / SEPARATION_PRIOR_SD**2

    def target_of(coefficients: Floats) -> Floats:
        precision, moment = logistic_moments(cells, coefficients)
        return apply(np.linalg.inv(precision + ridge), moment + apply(ridge, anchor))

    coefficients = newton(anchor, target_of, tolerance=1e-8)
    return coefficients, np.linalg.inv(logistic_moments(cells, coefficients)[0] + ridge)


def fit_pooled(cells: Cells, *, discrete: bool) -> tuple[Floats, Floats]:
    """`fit_separately`, with slopes that the rows leave open set to zero."""
    anchor = np.zeros((*cells.shape, cells.target.shape[1] * cells.design.shape[1]))
    if not discrete:
        anchor[..., 0] = cells.total(cells.target[:, 0]) / np.maximum(cells.counts, 1e-300)
    return fit_separately(cells, anchor, discrete=discrete)
