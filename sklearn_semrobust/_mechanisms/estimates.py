"""Each cell's coefficients and noise scale: read from the multilevel model, or fitted apart."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._families.base import Family
from .._model.effects import diagonals
from .._model.fitting import ModelFit
from .._model.likelihood.expansion import MOST_VARIANCE
from .._model.likelihood.noise import misfit
from .._model.terms import WIDE
from .._numerics.regression.cells import Cells
from .._numerics.regression.fitting import fit_pooled, fit_separately
from .._numerics.regression.likelihood import fisher_information
from .._numerics.regression.newton import newton
from .._state import Floats

# An action's intervals widen by this many times its standard error in excess of the best-known
# action's, so that chance in a small sample seldom makes it look the safer one.
EXCESS_ERROR_MARGIN = 2.0


@dataclass(frozen=True)
class CellEstimates:
    """`coefficients` and `noise` by (environment, action), and the `typical` ones by action.

    `covariance` and `noise_error` are each cell's posterior ones, and `own_covariance` the part
    that it shares with no other. `action_covariance` is that of one fit to all the rows of each
    action, of which the posterior mean keeps the share `kept`.
    """

    coefficients: Floats
    noise: Floats
    typical: Floats
    typical_noise: Floats
    covariance: Floats
    own_covariance: Floats
    action_covariance: Floats
    noise_error: Floats
    kept: Floats | float = 1.0

    def margin(self, recentre: Floats, n_terms: int, *, varies: bool, shrinks: bool) -> Floats:
        """How far the box and the hull, which hold no error of estimation, widen each interval.

        - Shrinkage narrows a rare action's intervals most, and less data must never make it look
          safer. If the mechanism is stable, that goes only for what was shrunk of its intercept.
        - The best of n - 1 rivals is too high by about its posterior standard deviation times the
          normal quantile of ``1 - 1 / (n - 1)``: the winner's curse. If the mechanism varies, its
          intercept's interval holds that error already.
        """
        errors = standard_errors(recentre @ self.action_covariance @ recentre.T)
        n_actions, excess = len(errors), EXCESS_ERROR_MARGIN * (errors - errors.min(axis=0))
        shrunk = (np.arange(errors.shape[1]) % n_terms == 0) * (shrinks and n_actions > 2)
        curse = ndtri(1 - 1 / max(n_actions - 1, 2)) * np.sqrt(self.kept)
        curse = curse * standard_errors(self.action_covariance)
        return excess if varies else shrunk * (curse + (1 - self.kept) * excess)


def standard_errors(covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(diagonals(covariance), 0))


def posterior_estimates(
    family: Family, fit: ModelFit, scales: ModelFit | None = None
) -> CellEstimates:
    """`scales` is the fit of the noise scales, if there is noise."""
    posterior, cells = fit.posterior, fit.cells
    size, noise = posterior.mean.shape[1], np.zeros(cells.mean.shape[:2])
    typical_noise, noise_error = noise[0], noise
    if scales is not None:
        noise, typical_noise = (
            np.maximum(it[..., 0], 0) for it in (scales.cells.mean, scales.posterior.mean)
        )
        noise_error = standard_errors(scales.cells.covariance)[..., 0]
    precision = (posterior.own or posterior.likelihood).precision.sum(axis=0)
    by_action = np.linalg.inv(precision + np.eye(size) / WIDE.scale**2)
    between = fit.effects.variances.action[:, :size]
    return CellEstimates(
        _without_chance_slopes(fit),
        noise,
        _nominal(family, fit),
        typical_noise,
        fit.covariance,
        cells.own_covariance,
        by_action,
        noise_error,
        between / (between + diagonals(by_action)),
    )


def _nominal(family: Family, fit: ModelFit) -> Floats:
    """The mean coefficients, with the intercepts moved together to give the environments' mean.

    Behind a link g, the move c solves ``sum over actions of g⁻¹(mean + c) = the same sum of
    E g⁻¹(intercept)``, averaged over the logged environments.
    """
    posterior, nominal = fit.posterior, fit.posterior.mean.copy()
    if family.is_linear or not posterior.varies:
        return nominal
    places, told = (
        posterior.terms[0].coefficients,
        posterior.likelihood.precision.any(axis=(1, 2, 3)),
    )
    own, variances = (
        it[told][..., places].T for it in (fit.cells.mean, diagonals(fit.cells.covariance))
    )
    wanted = family.curvature(own + family.skew(own) * np.minimum(variances, MOST_VARIANCE))[
        0
    ].mean(axis=(1, 2))

    def target_of(move: Floats) -> Floats:
        means, slopes = family.curvature((nominal[:, places] + move).T)
        ones = np.ones((1, 1, len(nominal)))
        slope = fisher_information(ones, ones, slopes[None], ones[0, 0] / len(nominal))[0]
        return move + np.linalg.solve(
            slope + 1e-12 * np.eye(len(move)), wanted - means.mean(axis=1)
        )

    nominal[:, places] += newton(np.zeros(len(places)), target_of, 1e-9)
    return nominal


def _without_chance_slopes(fit: ModelFit) -> Floats:
    """Each slope's deviations from its mean, times ``max(0, 1 - 1 / t²)``.

    t is the largest of them over its posterior standard deviation. The posterior never says that a
    slope is the same everywhere, and a box adds up the widths of all. That error is at most what
    it is with the other coefficients known, or collinear slopes would all seem idle.
    """
    posterior, cells = fit.posterior, fit.cells
    if posterior.own is None:
        return cells.mean
    deviations = cells.mean - posterior.mean
    precision = np.maximum(
        1 / (diagonals(cells.covariance) + 1e-300), diagonals(posterior.own.precision)
    )
    kept = 1 - 1 / np.maximum((deviations**2 * precision).max(axis=0), 1)
    kept[:, posterior.terms[0].coefficients] = 1
    return posterior.mean + kept * deviations


def separate_estimates(
    cells: Cells, pooled: CellEstimates | None, on_failure: Callable[[], None]
) -> CellEstimates:
    """Unpooled fits, which take from the `pooled` one whatever their rows leave open.

    The noise scale is NaN in a cell with no rows to spare for it.
    """
    coefficients, covariance = (
        fit_pooled(cells, on_failure)
        if pooled is None
        else fit_separately(cells, pooled.coefficients, on_failure)
    )
    noise, sizes = np.zeros(cells.shape), cells.counts.sum(axis=1, keepdims=True)
    if cells.is_linear:
        squares, freedom = misfit(cells, coefficients, cells.normal_equations[0], covariance)
        noise = np.where(freedom > 0.5, np.sqrt(squares / np.maximum(freedom, 0.5)), np.nan)
    nothing, shares = np.zeros_like(covariance), sizes * ~np.isnan(noise)
    variance = (shares * np.nan_to_num(noise) ** 2).sum(axis=0) / (shares.sum(axis=0) + 1e-300)
    typical_noise = np.sqrt(variance)
    if pooled is None:
        noise, typical = np.nan_to_num(noise), coefficients[0]
    else:
        typical_noise = np.where(shares.any(axis=0), typical_noise, pooled.typical_noise)
        typical = typical_coefficients(cells, coefficients)
    return CellEstimates(
        coefficients, noise, typical, typical_noise, nothing, nothing, nothing[0], 0 * cells.counts
    )


def typical_coefficients(cells: Cells, coefficients: Floats) -> Floats:
    """Separate fits' mean, with the intercepts moved together to match the pooled mean.

    One fit to all rows would confound the slopes and the actions with the environments.
    """
    sizes = cells.counts.sum(axis=1)
    if not cells.counts[sizes > 0].all():
        coefficients = _with_lacking_cells(cells, coefficients)
    mean = np.average(coefficients, axis=0, weights=sizes)
    if cells.is_linear:
        sums = cells.products[..., 0, :]
        mean[:, 0] += (sums[..., -1] - (sums[..., :-1] * mean).sum(axis=-1)).sum() / sizes.sum()
        return mean

    def target_of(shift: Floats) -> Floats:
        def sums_of(part: Cells) -> tuple[Floats, Floats]:
            assert part.curvature is not None
            means, variances = part.curvature((part.predict(mean) + shift).T)
            ones = np.ones((1, 1, len(part.weights)))
            slope = fisher_information(ones, ones, variances[None], part.weights)[0]
            return slope, part.weights @ (part.target - means.T)

        slope, score = (it / sizes.sum() for it in cells.summed(sums_of))
        return shift + np.linalg.solve(slope + 1e-12 * np.eye(len(shift)), score)

    mean[:, :: cells.design.shape[1]] += newton(np.zeros(cells.target.shape[1]), target_of, 1e-9)
    return mean


def _with_lacking_cells(cells: Cells, coefficients: Floats) -> Floats:
    """Fill in, for separate fits, the actions that an environment lacks.

    Each gets its mean slopes, and an intercept that differs from the others' as it does elsewhere.
    An action would otherwise be credited with the base rates of the environments that have it.
    """
    counts, intercepts = cells.counts[..., None], slice(None, None, cells.design.shape[1])
    sizes, own = np.maximum(counts.sum(axis=1), 1e-300), coefficients[..., intercepts]
    shares = cells.counts / sizes
    system = np.diag(cells.counts.sum(axis=0)) - cells.counts.T @ shares
    mean = (counts * coefficients).sum(axis=0) / counts.sum(axis=0)
    left = own - mean[:, intercepts]
    levels = (counts * left).sum(axis=1) / sizes
    changes = np.linalg.lstsq(system, (counts * (left - levels[:, None])).sum(axis=0), rcond=1e-9)[
        0
    ]
    filled = np.tile(mean, (len(own), 1, 1))
    filled[..., intercepts] += changes + (levels - shares @ changes)[:, None]
    return np.where(counts > 0, coefficients, filled)
