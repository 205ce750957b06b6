"""The mean reward to second order in shifts of the mechanisms, and each environment's shifts.

A continuous variable is normal and shifts its mean. A discrete one has a shift d for each level
after the first, which multiplies its probabilities by 1 + d'(level - chances). To first order that
adds d to the log-odds, but it is linear, so the expansion holds up where a level's share moves far.
"""

from dataclasses import dataclass

import numpy as np

from .._families import family_of
from .._mechanisms.cells import mechanism_cells
from .._numerics.regression.cells import Cells, apply
from .._numerics.regression.fitting import fit_pooled
from .._numerics.regression.projection import least_squares
from .._numerics.rows.clusters import design_effects, label_of
from .._off_policy.estimators import quotient
from .._state import Bools, Floats, Sample, Schema

# In standardised units. A mechanism without noise has no density to differentiate.
LEAST_VARIANCE = 1e-16
# About the number of rows of a level that an environment is expected to have.
LEAST_INFORMATION = 0.05


@dataclass(frozen=True)
class Expansion:
    """`shifts` is environments by parameters. `noiseless` variables have no parameter."""

    gradient: Floats
    hessian: Floats
    shifts: Floats
    noiseless: list[int]


@dataclass(frozen=True)
class _Mechanism:
    """The log-likelihood's `scores` in the rows with a reward, and the environments' `shifts`."""

    scores: Floats
    shifts: Floats


def expand(
    schema: Schema, sample: Sample, observed: Bools, reward: Floats, uncertain: list[int]
) -> Expansion:
    """Differentiate the likelihood ratio around the pooled rows that have a `reward`."""
    pooled = sample.take(observed)
    mass = pooled.weights / pooled.weights.sum()
    continuous = [index for index, variable in enumerate(schema.variables) if not variable.discrete]
    wanted = sorted({*uncertain, *continuous})
    fits = {index: _fit(schema, sample, pooled, observed, index) for index in wanted}
    noisy = {index: fit for index, fit in fits.items() if fit is not None}
    effects = _linear_effects({index: fit.scores for index, fit in noisy.items()}, reward, mass)
    # What is linear in a normal score has no curvature, and would only add noise to its estimate.
    linear = [index for index in noisy if index in continuous and index != schema.outcome]
    curved = reward - sum(effects[index] for index in linear)
    mechanisms = {index: fit for index, fit in noisy.items() if index in uncertain}
    scores = np.hstack([np.empty((len(mass), 0)), *(m.scores for m in mechanisms.values())])
    gradient, hessian = np.zeros(scores.shape[1]), np.zeros((scores.shape[1],) * 2)
    stop = 0
    for index, mechanism in mechanisms.items():
        start, stop = stop, stop + mechanism.scores.shape[1]
        # A score has mean zero given all earlier variables, so what they explain is only noise.
        weighted = mass * _unexplained(schema, pooled, index, curved)
        gradient[start:stop] = mass * effects[index] @ mechanism.scores
        block = (mechanism.scores.T * weighted) @ scores[:, :stop]
        if schema.variables[index].discrete:
            block[:, start:] = 0
        elif index == schema.outcome:
            block[:] = 0  # its shift adds to the reward, whatever else shifts
        hessian[start:stop, :stop], hessian[:stop, start:stop] = block, block.T
    none = np.empty((max(len(schema.environments), 1), 0))
    shifts = np.hstack([none, *(mechanism.shifts for mechanism in mechanisms.values())])
    return Expansion(gradient, hessian, shifts, [i for i in uncertain if i not in mechanisms])


def _linear_effects(scores: dict[int, Floats], reward: Floats, mass: Floats) -> dict[int, Floats]:
    """Each variable's part in the reward's regression on all the scores.

    In theory scores are uncorrelated, but pooling environments ties them together. Plain
    covariances would then credit every mechanism with the shifts of all the others.
    """
    design = np.hstack([np.empty((len(mass), 0)), *scores.values()])
    slopes = least_squares(design, reward, mass)
    ends = np.cumsum([block.shape[1] for block in scores.values()])
    return {
        index: block @ slopes[end - block.shape[1] : end]
        for (index, block), end in zip(scores.items(), ends, strict=True)
    }


def _unexplained(schema: Schema, pooled: Sample, index: int, reward: Floats) -> Floats:
    """The residuals of a regression on a variable's parents and the environments' levels."""
    columns = np.column_stack(
        [schema.features(pooled.codes, schema.variables[index].parents), reward]
    )
    sizes = np.bincount(pooled.environments, pooled.weights)
    for column in columns.T:
        totals = np.bincount(pooled.environments, pooled.weights * column)
        column -= quotient(totals, sizes)[pooled.environments]
    parents, reward = columns[:, :-1], columns[:, -1]
    return reward - parents @ least_squares(parents, reward, pooled.weights)


def _fit(
    schema: Schema, sample: Sample, pooled: Sample, observed: Bools, index: int
) -> _Mechanism | None:
    variable = schema.variables[index]
    if variable.width == 0:
        return None
    family = family_of(variable)
    reference = mechanism_cells(schema, pooled, index, family, by_environment=False)
    coefficients = fit_pooled(reference)[0]
    cells = mechanism_cells(schema, sample, index, family, by_environment=True)
    residuals = cells.target - family.curvature(cells.predict(coefficients).T)[0].T
    # A row that does not show the variable has no score.
    by_row = np.zeros((len(observed), variable.width))
    by_row[cells.rows] = residuals[cells.group]
    clusters = (
        None if sample.clusters is None else label_of(cells.group, sample.clusters[cells.rows])
    )
    effects, found = (
        np.ones((cells.shape[0], 1)),
        design_effects(residuals, cells.weights, clusters, cells.cell // cells.shape[1]),
    )
    effects[: len(found), 0] = found
    if variable.discrete:
        return _Mechanism(by_row[observed], _level_shifts(cells, coefficients, effects))
    shown = cells.rows[observed[cells.rows]]
    variance = np.average(by_row[shown, 0] ** 2, weights=sample.weights[shown])
    if variance < LEAST_VARIANCE:
        return None
    sizes, totals = cells.counts.sum(axis=1)[:, None], _totals(cells, residuals)
    means = quotient(totals, sizes)
    squares = max((_totals(cells, residuals**2) - totals * means).sum(), 0)
    within = squares / sizes.sum() + LEAST_VARIANCE
    return _Mechanism(by_row[observed] / variance, _shrunk(means, sizes / within / effects))


def _totals(cells: Cells, values: Floats) -> Floats:
    """Weighted sums, as environments by the columns of `values`."""
    return np.column_stack([cells.total(column).sum(axis=1) for column in values.T])


def _level_shifts(cells: Cells, coefficients: Floats, effects: Floats) -> Floats:
    """Each environment's intercept shifts, by one step of Fisher scoring, ``I^-1 U``, shrunk.

    Its variance is the diagonal of ``I^-1`` times the design effect.
    """
    precision, information = cells.normal_equations_at(coefficients)
    intercepts = slice(None, None, cells.design.shape[1])
    fisher = precision.sum(axis=1)[:, intercepts, intercepts]
    scores = (information - apply(precision, coefficients)).sum(axis=1)[:, intercepts]
    # A level that the pooled rows lack cannot be reached by reweighting them.
    informed = np.diagonal(fisher, axis1=1, axis2=2) > LEAST_INFORMATION
    fisher *= informed[:, :, None] & informed[:, None, :]
    inverse = np.linalg.pinv(fisher, rcond=1e-10, hermitian=True)
    variances = np.diagonal(inverse, axis1=1, axis2=2) * informed
    shifts = apply(inverse, scores)
    return _shrunk(shifts, quotient(np.ones(shifts.shape), variances * effects))


def _shrunk(shifts: Floats, precisions: Floats) -> Floats:
    """Empirical Bayes, or the smallest environments' noise would set the range.

    A shift d of precision p becomes ``d p tau² / (1 + p tau²)``. Over k environments, the method
    of moments gives ``tau² = max(sum(p d²) - (k - 1), 0) / sum(p)``.
    """
    excess = (precisions * shifts**2).sum(axis=0) - ((precisions > 0).sum(axis=0) - 1)
    signal = precisions * quotient(excess, precisions.sum(axis=0)).clip(0)
    return shifts * signal / (signal + 1)
