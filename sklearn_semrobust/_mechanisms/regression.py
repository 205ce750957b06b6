"""Linear and multinomial regressions in cells of environment by action.

Coefficients have the axes (environment, action, output x term), the terms being the intercept and
the slopes. Parents are centred at their pooled means.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._rows import group_identical
from .._state import Floats, Ints, Sample, Schema

# Wide enough to leave an identified coefficient alone; it keeps a separated one finite.
SEPARATION_PRIOR_SD = 30.0
RANK_TOLERANCE = 1e-11
LARGEST_EXPONENT = 600
MAX_NEWTON_STEPS = 200
LONGEST_NEWTON_STEP = 2.0


@dataclass(frozen=True)
class Cells:
    """The distinct rows of one mechanism, sorted by cell.

    `rows` are the sample's rows that inform it, and `group` is the distinct row of each.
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

    @property
    def counts(self) -> Floats:
        return self.total(np.ones(len(self.cell)))

    def total(self, values: Floats) -> Floats:
        """The weighted sum of `values` in each cell."""
        size = self.shape[0] * self.shape[1]
        return np.bincount(self.cell, self.weights * values, size).reshape(self.shape)

    def slices(self) -> Iterator[tuple[tuple[int, int], slice]]:
        found, starts = np.unique(self.cell, return_index=True)
        for cell, start, stop in zip(found, starts, [*starts[1:], len(self.cell)], strict=True):
            yield divmod(int(cell), self.shape[1]), slice(start, stop)

    def predict(self, coefficients: Floats) -> Floats:
        """The linear predictor, as rows by outputs."""
        coefficients = np.broadcast_to(coefficients, (*self.shape, coefficients.shape[-1]))
        result = np.empty(self.target.shape)
        for cell, rows in self.slices():
            slopes = coefficients[cell].reshape(-1, self.design.shape[1])
            result[rows] = self.design[rows] @ slopes.T
        return result + self.offset


def observed_rows(schema: Schema, sample: Sample, index: int) -> Ints:
    """The rows in which a variable and all that it depends on are known."""
    variable = schema.variables[index]
    known = ~np.isnan(sample.codes[:, [index, *variable.parents]]).any(axis=1)
    return np.flatnonzero(known & (sample.actions >= 0) if variable.intervened else known)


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
    cell = np.zeros(len(rows), dtype=np.intp)
    if by_environment:
        cell += sample.environments[rows] * n_actions
    if variable.intervened:
        cell += sample.actions[rows]
    columns = [sample.codes[rows, column] for column in (index, *variable.parents)]
    columns += [] if offsets is None else list(offsets[rows].T)
    first, group = group_identical([cell.astype(float), *columns], len(rows))
    order = np.argsort(cell[first], kind="stable")
    first, group = first[order], np.argsort(order)[group]
    codes = sample.codes[rows[first]]
    centred = schema.features(codes, variable.parents) - parent_means(schema, index)
    return Cells(
        design=np.column_stack([np.ones(len(first)), centred]),
        target=variable.features(codes[:, index]),
        weights=np.bincount(group, sample.weights[rows]),
        cell=cell[first],
        shape=(n_environments, n_actions),
        rows=rows,
        group=group,
        offset=0.0 if offsets is None else offsets[rows[first]],
    )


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
    """X'X and X'y of each cell."""
    size = cells.design.shape[1]
    gram, moment = np.zeros((*cells.shape, size, size)), np.zeros((*cells.shape, size))
    target = cells.target - cells.offset
    for cell, rows in cells.slices():
        weighted = cells.design[rows].T * cells.weights[rows]
        gram[cell], moment[cell] = weighted @ cells.design[rows], weighted @ target[rows, 0]
    return gram, moment


def logistic_moments(cells: Cells, coefficients: Floats) -> tuple[Floats, Floats]:
    """The counterparts of `linear_moments` for the likelihood's quadratic approximation."""
    size, n_terms = coefficients.shape[-1], cells.design.shape[1]
    precision, score = np.zeros((*cells.shape, size, size)), np.zeros((*cells.shape, size))
    chances = level_probabilities(cells.predict(coefficients).T)[1:].T
    for cell, rows in cells.slices():
        design, weights, chance = cells.design[rows], cells.weights[rows, None], chances[rows]
        score[cell] = (((cells.target[rows] - chance) * weights).T @ design).ravel()
        spread = (chance[:, :, None] * design[:, None, :]).reshape(len(design), size)
        precision[cell] = -(spread * weights).T @ spread
        own = (spread * weights).T @ design
        for start in range(0, size, n_terms):
            block = slice(start, start + n_terms)
            precision[cell][block, block] += own[block]
    return precision, score + apply(precision, coefficients)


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
