"""A mechanism's coefficients and noise scale in each environment."""

from dataclasses import dataclass

import numpy as np

from .._state import Bools, Floats
from .crossed import Posterior, diagonals
from .noise import NORMAL_EVENTS, NORMAL_ROWS, Noise, misfit
from .pooling import (
    PRIOR_SD,
    SMALLEST_VARIANCE,
    discount_slopes,
    outlier_variances,
    pool,
    posterior,
    starting_variances,
)
from .regression import Cells, fit_pooled, fit_separately, linear_moments, logistic_moments, newton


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

    @classmethod
    def of(cls, result: Posterior, precision: Floats, noise: Posterior | Floats) -> "CellEstimates":
        """The `noise` scale is either pooled too, or known."""
        prior = np.eye(precision.shape[-1]) / PRIOR_SD**2
        if isinstance(noise, Posterior):
            scale = np.maximum(noise.mean[..., 0], 0)
            error = np.sqrt(np.maximum(noise.covariance[..., 0, 0], 0))
        else:
            scale, error = noise, np.zeros_like(noise)
        by_action = np.linalg.inv(precision.sum(axis=0) + prior)
        return cls(result.mean, result.covariance, by_action, scale, error, result.own_covariance)


def separate_estimates(cells: Cells, anchor: Floats | None, *, discrete: bool) -> CellEstimates:
    """Unpooled fits. The noise scale is NaN in a cell with no rows to spare for it."""
    if anchor is None:
        coefficients, covariance = fit_pooled(cells, discrete=discrete)
    else:
        coefficients, covariance = fit_separately(cells, anchor, discrete=discrete)
    noise = np.zeros(cells.shape)
    if not discrete:
        squares, freedom = misfit(cells, coefficients, linear_moments(cells)[0], covariance)
        noise = np.where(freedom > 0.5, np.sqrt(squares / np.maximum(freedom, 0.5)), np.nan)
    nothing = np.zeros_like(covariance)
    return CellEstimates(coefficients, nothing, nothing[0], noise, np.zeros(cells.shape), nothing)


def linked_coefficients(cells: Cells, start: Floats, design: Floats, *, discrete: bool) -> Floats:
    """Each cell's coefficients, where the environments differ by nothing but their links."""
    variances = np.outer([SMALLEST_VARIANCE, 0], np.ones(start.shape[-1]))
    if not discrete:
        return posterior(*Noise(cells, start).moments(varies=False), variances, design=design).mean

    def target_of(coefficients: Floats) -> Floats:
        return posterior(*logistic_moments(cells, coefficients), variances, design=design).mean

    return newton(logistic_start(cells, start), target_of, tolerance=1e-6)


def logistic_start(cells: Cells, start: Floats) -> Floats:
    """Starting from a separated fit, where the likelihood is flat, would make Newton overshoot."""
    start = start / np.maximum(np.abs(start).max(axis=-1, keepdims=True) / PRIOR_SD, 1)
    return np.broadcast_to(start, (*cells.shape, start.shape[-1]))


def pooled_logistic_estimates(cells: Cells, start: Floats, design: Floats) -> CellEstimates:
    variances = starting_variances(start.shape[-1], cells.shape[1])
    held: Bools | bool = False

    def target_of(coefficients: Floats) -> Floats:
        nonlocal variances
        result, variances = pool(*logistic_moments(cells, coefficients), variances, 3, held, design)
        return result.mean

    start = newton(logistic_start(cells, start), target_of, tolerance=1e-3)
    precision, moment = logistic_moments(cells, start)
    if cells.design.shape[1] > 1:
        variances, held = discount_slopes(precision, variances, cells.design.shape[1])
        precision, moment = logistic_moments(cells, newton(start, target_of, tolerance=1e-3))
    result = posterior(precision, moment, variances, design=design)
    extra = outlier_variances(result, diagonals(precision) / NORMAL_EVENTS)
    if any(map(np.any, extra)):

        def with_outliers(coefficients: Floats) -> Floats:
            return posterior(*logistic_moments(cells, coefficients), variances, extra, design).mean

        precision, moment = logistic_moments(cells, newton(result.mean, with_outliers, 1e-3))
        result = posterior(precision, moment, variances, extra, design)
    return CellEstimates.of(result, precision, np.zeros(cells.shape))


def pooled_linear_estimates(cells: Cells, start: Floats, design: Floats) -> CellEstimates:
    noise, variances = Noise(cells, start), starting_variances(start.shape[-1], cells.shape[1])
    for _ in range(3):
        precision, moment = noise.moments()
        result, variances = pool(precision, moment, variances, 40, design=design)
        noise.update(result, precision)
    variances, held = discount_slopes(precision, variances, cells.design.shape[1])
    result, variances = pool(precision, moment, variances, 40, held, design)
    extra = outlier_variances(result, diagonals(linear_moments(cells)[0]) / NORMAL_ROWS)
    result = posterior(precision, moment, variances, extra, design)
    noise.update(result, precision)
    if (moments := noise.scale_moments()) is None:
        return CellEstimates.of(result, precision, noise.scales)
    scales = pool(*moments, starting_variances(1, cells.shape[1]), 100)[0]
    return CellEstimates.of(result, precision, scales)
