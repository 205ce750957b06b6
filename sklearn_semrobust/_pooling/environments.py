"""A mechanism's coefficients and noise scale in each environment.

These are the steps of `pooling="partial"`.

- A coefficient is the action's mean, plus an effect of the environment that all actions share, plus
  an effect of both. The variances are estimated by restricted maximum likelihood, and each fit is
  replaced by its posterior mean. Noisy fits shrink and precise ones stay. This also covers
  separation, collinear parents, and an action or level that an environment lacks.
- A slope's variance is multiplied by `max(0, 1 - (2 / z)²)`, where `z` is that variance over its
  standard error. Half of the slopes that never vary get a positive estimate, and a box adds up
  every such width.
- An effect far outside the common spread, at a family-wise level of 0.01, gets a variance of its
  own. A cell that is plainly quiet counts as precise, though not in the nominal model. Many like
  environments would otherwise shrink away the one that differs.
- A slope that an action's rows leave open takes the other actions' mean, with no interval. If its
  parent is a context, you get a warning. A dose that is zero under control must not make control
  look unsafe.
- The ends of the outcome's and the mediators' intercepts are quantiles of the posteriors' mixture,
  not of their means. Shrunken estimates lie closer together than the values that they estimate.
- An action's intervals widen by twice its standard error in excess of the best-known action's.
  Shrinkage narrows a rare action's intervals most, and less data must never make an action look
  safer.

The nominal model is the environments' row-weighted mean, with its intercepts set to match the
pooled mean. One fit to all rows would confound slopes and actions with environments.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._numerics.regression.cells import Cells
from .._numerics.regression.fitting import fit_pooled, fit_separately
from .._numerics.regression.newton import newton
from .._state import Bools, Floats, Law
from .crossed import Posterior, diagonals
from .links import link_design
from .noise import NORMAL_EVENTS, NORMAL_ROWS, Noise, misfit
from .shrinkage import shrink
from .variances import (
    PRIOR_SD,
    SMALLEST_VARIANCE,
    discount_slopes,
    outlier_variances,
    pool,
    posterior,
    starting_variances,
)


@dataclass(frozen=True)
class CellEstimates:
    """Estimates by (environment, action).

    `covariance` and `noise_error` are what partial pooling leaves unknown of each cell.
    `action_covariance` is that of one fit to all the rows of each action, and `own_covariance` the
    part of a cell's doubt that it shares with no other. `margin` is what shrinking the actions asks
    for. `sharpening` is the part of the `coefficients` that quiet cells' greater weight gives.
    """

    coefficients: Floats
    covariance: Floats
    action_covariance: Floats
    noise: Floats
    noise_error: Floats
    own_covariance: Floats
    margin: Floats | float = 0.0
    laws: tuple[Law, ...] = ()
    sharpening: Floats | float = 0.0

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


def separate_estimates(cells: Cells, anchor: Floats | None) -> CellEstimates:
    """Unpooled fits. The noise scale is NaN in a cell with no rows to spare for it."""
    coefficients, covariance = (
        fit_pooled(cells) if anchor is None else fit_separately(cells, anchor)
    )
    noise = np.zeros(cells.shape)
    if cells.is_linear:
        squares, freedom = misfit(cells, coefficients, cells.linear_moments[0], covariance)
        noise = np.where(freedom > 0.5, np.sqrt(squares / np.maximum(freedom, 0.5)), np.nan)
    nothing = np.zeros_like(covariance)
    return CellEstimates(coefficients, nothing, nothing[0], noise, np.zeros(cells.shape), nothing)


def common_estimates(cells: Cells, start: Floats, links: Floats, *, shrinks: bool) -> CellEstimates:
    """Where the environments differ by nothing but their `links`. Only the means are estimated."""
    variances = np.outer([SMALLEST_VARIANCE, 0], np.ones(start.shape[-1]))
    design, _, posterior_of = _solvers(cells, links)
    noise = Noise(cells, start) if cells.is_linear else None
    moments = None if noise is None else noise.moments(varies=False)
    mean, margin = None, np.zeros(start.shape[1:])
    if shrinks and not (noise and noise.is_absent):
        shrunk = shrink(cells, design, (variances[0], variances[1]), moments)
        mean = None if shrunk.posterior is None else shrunk.posterior.mean
        margin = shrunk.luck + shrunk.scarcity

    def target_of(coefficients: Floats) -> Floats:
        own = moments or cells.moments_at(coefficients)
        return posterior_of(*own, variances).mean

    if mean is None and links.size:
        mean = target_of(start) if noise else newton(tame_start(cells, start), target_of, 1e-6)
    unused = np.empty(0)
    return CellEstimates(
        start if mean is None else mean, unused, unused, unused, unused, unused, margin
    )


def _solvers(
    cells: Cells, links: Floats
) -> tuple[Floats, Callable[..., tuple[Posterior, Floats]], Callable[..., Posterior]]:
    """The links' design, and `pool` and `posterior` for these cells."""
    design, shared = (
        link_design(links, cells.target.shape[1], cells.design.shape[1]),
        cells.shared_error,
    )
    return (
        design,
        partial(pool, design=design, shared_error=shared),
        partial(posterior, design=design, shared_error=shared),
    )


def tame_start(cells: Cells, start: Floats) -> Floats:
    """Starting from a separated fit, where the likelihood is flat, would make Newton overshoot."""
    start = start / np.maximum(np.abs(start).max(axis=-1, keepdims=True) / PRIOR_SD, 1)
    return np.broadcast_to(start, (*cells.shape, start.shape[-1]))


def pooled_curved_estimates(
    cells: Cells, start: Floats, links: Floats, *, shrinks: bool
) -> CellEstimates:
    design, pool_of, posterior_of = _solvers(cells, links)
    variances = starting_variances(start.shape[-1], cells.shape[1])
    held: Bools | bool = False

    def target_of(coefficients: Floats) -> Floats:
        nonlocal variances
        result, variances = pool_of(*cells.moments_at(coefficients), variances, 3, held)
        return result.mean

    start = newton(tame_start(cells, start), target_of, tolerance=1e-3)
    precision, moment = cells.moments_at(start)
    if cells.design.shape[1] > 1:
        variances, held = discount_slopes(precision, variances, cells.design.shape[1])
        precision, moment = cells.moments_at(newton(start, target_of, tolerance=1e-3))
    result = posterior_of(precision, moment, variances)
    extra = outlier_variances(result, diagonals(precision) / NORMAL_EVENTS)
    if any(map(np.any, extra)):

        def with_outliers(coefficients: Floats) -> Floats:
            return posterior_of(*cells.moments_at(coefficients), variances, extra).mean

        precision, moment = cells.moments_at(newton(result.mean, with_outliers, 1e-3))
        result = posterior_of(precision, moment, variances, extra)
    margin: Floats | float = 0.0
    if shrinks:
        shrunk = shrink(cells, design, (variances[0] + extra[0], variances[1] + extra[1]), None)
        margin = shrunk.luck
        if shrunk.posterior is not None:
            result, precision = shrunk.posterior, shrunk.precision
    return replace(CellEstimates.of(result, precision, np.zeros(cells.shape)), margin=margin)


def pooled_linear_estimates(
    cells: Cells, start: Floats, links: Floats, *, shrinks: bool
) -> CellEstimates:
    design, pool_of, posterior_of = _solvers(cells, links)
    noise, variances = Noise(cells, start), starting_variances(start.shape[-1], cells.shape[1])
    for _ in range(3):
        precision, moment = noise.moments()
        result, variances = pool_of(precision, moment, variances, 40)
        noise.update(result, precision)
    variances, held = discount_slopes(precision, variances, cells.design.shape[1])
    result, variances = pool_of(precision, moment, variances, 40, held)
    # One large reward makes a cell both unusual and loud, and is no outlier by its own noise.
    own = posterior_of(*noise.moments(noise.quietness * noise.loudness), variances)
    extra = outlier_variances(own, diagonals(cells.linear_moments[0]) / NORMAL_ROWS)
    even, sharp = (precision, moment), noise.moments(noise.quietness)
    result = posterior_of(precision, moment, variances, extra)
    noise.update(result, precision)
    if noise.is_absent:
        return CellEstimates.of(result, precision, noise.scales)
    scales = pool(*noise.scale_moments(), starting_variances(1, cells.shape[1]), 100)[0]

    def estimates_from(moments: tuple[Floats, Floats]) -> CellEstimates:
        result = posterior_of(*moments, variances, extra)
        if not shrinks:
            return CellEstimates.of(result, moments[0], scales)
        shrunk = shrink(cells, design, (variances[0] + extra[0], variances[1] + extra[1]), moments)
        estimates = CellEstimates.of(shrunk.posterior or result, moments[0], scales)
        return replace(estimates, margin=shrunk.luck)

    estimates = estimates_from(even)
    if (noise.quietness == 1).all():
        return estimates
    sharper = estimates_from(sharp)
    return replace(sharper, sharpening=sharper.coefficients - estimates.coefficients)
