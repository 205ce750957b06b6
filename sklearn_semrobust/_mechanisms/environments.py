"""A mechanism's coefficients and noise scale in each environment."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .._state import Bools, Floats
from .pooling import (
    PRIOR_SD,
    diagonals,
    discount_slopes,
    outlier_variances,
    pool,
    posterior,
    starting_variances,
)
from .regression import (
    Cells,
    fit_pooled,
    fit_separately,
    linear_moments,
    logistic_moments,
    newton,
)

SMALLEST_NOISE = 1e-4
# No cell's mean counts as better known than this. Pooling subtracts precisions from each other,
# and those of noise-free cells would leave nothing but rounding error.
SMALLEST_ERROR = 1e-3
# A cell's own variance outweighs its action's from this many rows on. Weighting small cells by
# their own would favour those that happen to be quiet, and so bias a skewed variable.
VARIANCE_PRIOR_ROWS = 30.0
# Rows, or expected events, from which a cell's own statistics are about normal.
NORMAL_ROWS, NORMAL_EVENTS = 10, 5
QUIET_LEVEL = 1e-4


@dataclass(frozen=True)
class CellEstimates:
    """Estimates by (environment, action).

    `covariance` and `noise_error` are what partial pooling leaves unknown of each cell.
    `action_covariance` is that of one fit to all the rows of each action, and `own_covariance` the
    part of a cell's doubt that it shares with no other.
    """

    coefficients: Floats
    covariance: Floats
    action_covariance: Floats
    noise: Floats
    noise_error: Floats
    own_covariance: Floats


def separate_estimates(cells: Cells, anchor: Floats | None, *, discrete: bool) -> CellEstimates:
    """Unpooled fits. The noise scale is NaN in a cell with no rows to spare for it."""
    if anchor is None:
        coefficients, covariance = fit_pooled(cells, discrete=discrete)
    else:
        coefficients, covariance = fit_separately(cells, anchor, discrete=discrete)
    noise = np.zeros(cells.shape)
    if not discrete:
        squares, freedom = _misfit(cells, coefficients, linear_moments(cells)[0], covariance)
        noise = np.where(freedom > 0.5, np.sqrt(squares / np.maximum(freedom, 0.5)), np.nan)
    nothing = np.zeros_like(covariance)
    return CellEstimates(coefficients, nothing, nothing[0], noise, np.zeros(cells.shape), nothing)


def pooled_logistic_estimates(cells: Cells, start: Floats) -> CellEstimates:
    variances = starting_variances(start.shape[-1], cells.shape[1])
    held: Bools | bool = False

    def target_of(coefficients: Floats) -> Floats:
        nonlocal variances
        result = pool(*logistic_moments(cells, coefficients), variances, rounds=3, held=held)
        variances = result.variances
        return result.mean

    # Starting from a separated fit, where the likelihood is flat, would make Newton overshoot.
    start = start / np.maximum(np.abs(start).max(axis=-1, keepdims=True) / PRIOR_SD, 1)
    start = np.broadcast_to(start, (*cells.shape, start.shape[-1]))
    start = newton(start, target_of, tolerance=1e-3)
    precision, moment = logistic_moments(cells, start)
    if cells.design.shape[1] > 1:
        variances, held = discount_slopes(precision, variances, cells.design.shape[1])
        precision, moment = logistic_moments(cells, newton(start, target_of, tolerance=1e-3))
    result = posterior(precision, moment, variances)
    extra = outlier_variances(result, diagonals(precision) / NORMAL_EVENTS)
    if any(map(np.any, extra)):

        def with_outliers(coefficients: Floats) -> Floats:
            return posterior(*logistic_moments(cells, coefficients), variances, extra).mean

        precision, moment = logistic_moments(cells, newton(result.mean, with_outliers, 1e-3))
        result = posterior(precision, moment, variances, extra)
    zeros = np.zeros(cells.shape)
    return CellEstimates(
        result.mean, result.covariance, _by_action(precision), zeros, zeros, result.own_covariance
    )


def pooled_linear_estimates(cells: Cells, start: Floats) -> CellEstimates:
    gram, moment = linear_moments(cells)
    coefficients, inverse = fit_separately(cells, start, discrete=False)
    squares, freedom = _misfit(cells, coefficients, gram, inverse)
    ceiling = _variance_ceiling(cells, squares, freedom)
    if freedom.sum() < VARIANCE_PRIOR_ROWS and squares.sum() > SMALLEST_NOISE**2 * freedom.sum():
        squares, freedom = _misfit(cells, start, gram, 0 * inverse)
    variances = starting_variances(start.shape[-1], cells.shape[1])
    floor = np.maximum(SMALLEST_ERROR**2 * cells.counts, SMALLEST_NOISE**2)
    for _ in range(3):
        noise_variance = np.minimum(_moderated_variance(squares, freedom), ceiling)
        noise_variance = np.maximum(noise_variance, floor)
        precision = gram / noise_variance[..., None, None]
        result = pool(precision, moment / noise_variance[..., None], variances, rounds=40)
        variances = result.variances
        squares, freedom = _misfit(cells, result.mean, precision, result.covariance)
    variances, held = discount_slopes(precision, variances, cells.design.shape[1])
    result = pool(precision, moment / noise_variance[..., None], variances, rounds=40, held=held)
    extra = outlier_variances(result, diagonals(gram) / NORMAL_ROWS)
    result = posterior(precision, moment / noise_variance[..., None], result.variances, extra)
    squares, freedom = _misfit(cells, result.mean, precision, result.covariance)
    noise, noise_error = _pooled_noise(cells, result.mean, squares, freedom)
    return CellEstimates(
        result.mean,
        result.covariance,
        _by_action(precision),
        noise,
        noise_error,
        result.own_covariance,
    )


def _misfit(
    cells: Cells, coefficients: Floats, precision: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """Each cell's sum of squared residuals and its degrees of freedom."""
    squares = cells.total((cells.target - cells.predict(coefficients))[:, 0] ** 2)
    spent = (precision * covariance.swapaxes(-1, -2)).sum(axis=(-1, -2))
    return squares, np.maximum(cells.counts - spent, 0)


def _moderated_variance(squares: Floats, freedom: Floats) -> Floats:
    overall = squares.sum() / freedom.sum() if freedom.sum() > 0.5 else 1.0
    prior = VARIANCE_PRIOR_ROWS
    by_action = (squares.sum(axis=0) + prior * overall) / (freedom.sum(axis=0) + prior)
    return np.maximum((squares + prior * by_action) / (freedom + prior), SMALLEST_NOISE**2)


def _variance_ceiling(cells: Cells, squares: Floats, freedom: Floats) -> Floats:
    """Upper confidence limits, so that a cell that is plainly quiet counts as precise.

    Cells of few distinct values have none: a reward that is mostly zero is often quiet by chance.
    """
    n_values = np.zeros(cells.shape)
    for cell, rows in cells.slices():
        values = cells.target[rows, 0]
        # Only whether there are `NORMAL_ROWS` matters, which a few rows usually settle.
        few = len(np.unique(values[: 10 * NORMAL_ROWS]))
        n_values[cell] = few if few >= NORMAL_ROWS else len(np.unique(values))
    limit = squares / chdtri(np.maximum(freedom, 1), 1 - QUIET_LEVEL)
    return np.where(np.minimum(n_values, freedom) >= NORMAL_ROWS, limit, np.inf)


def _pooled_noise(
    cells: Cells, coefficients: Floats, squares: Floats, freedom: Floats
) -> tuple[Floats, Floats]:
    variance = _moderated_variance(squares, freedom)
    if variance.max() <= SMALLEST_NOISE**2:
        return np.sqrt(squares / np.maximum(freedom, 1)), np.zeros(cells.shape)
    freedom = np.where(freedom > 0.5, freedom, 0)
    spare = np.maximum(freedom, 0.5)
    # The root of an unbiased variance is too small, by about this factor.
    observed = np.sqrt(squares / spare) * (1 + 1 / (4 * spare))
    fourth = cells.total(np.square((cells.target - cells.predict(coefficients))[:, 0] ** 2))
    kurtosis = max((fourth / variance**2).sum() / cells.counts.sum(), 3.0)
    precision = 4 * freedom / ((kurtosis - 1) * variance)
    result = pool(
        precision[..., None, None],
        (precision * observed)[..., None],
        starting_variances(1, cells.shape[1]),
        rounds=100,
    )
    error = np.sqrt(np.maximum(diagonals(result.covariance)[..., 0], 0))
    return np.maximum(result.mean[..., 0], 0), error


def _by_action(precision: Floats) -> Floats:
    return np.linalg.inv(precision.sum(axis=0) + np.eye(precision.shape[-1]) / PRIOR_SD**2)
