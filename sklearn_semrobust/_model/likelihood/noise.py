"""The residual variance of a linear mechanism, by which its rows are weighted.

A cell of environment e and action a has the residual sum of squares RSS on df degrees of freedom.
Variances are moderated toward the level above, with ``n0 = VARIANCE_PRIOR_ROWS``::

    sigma²       = sum(RSS) / sum(df)
    sigma²[a]    = (sum over e of RSS[e, a] + n0 sigma²) / (sum over e of df[e, a] + n0)
    sigma²[e, a] = (RSS[e, a] + n0 sigma²[a]) / (df[e, a] + n0)

Rows are weighted by ``1 / sigma²[a]`` in every environment. A cell of skewed rewards has a small
variance just where it lacks the large ones, so weights from its own would pull the mean toward the
median. A cell's own variance bears only on what is said of its own environment.
"""

from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ..._numerics.regression.cells import Cells
from ..._numerics.regression.fitting import fit_separately
from ..._numerics.rows.weights import weighted_quantiles
from ..._state import Floats, Likelihood
from ..effects import Effects

SMALLEST_NOISE = 1e-4
# No cell's mean counts as better known than this. Pooling subtracts precisions from each other,
# and those of noise-free cells would leave nothing but rounding error.
SMALLEST_ERROR = 3e-4
# A cell's own variance outweighs its action's from this many rows on, and an action's all rows'.
VARIANCE_PRIOR_ROWS = 30.0
# Rows from which a cell's own statistics are about normal.
NORMAL_ROWS = 10
QUIET_LEVEL = 1e-4
# The rates at which Chernoff's bound is tried, for squares whose mean is 1.
TILTS = np.geomspace(0.01, 1000, 11)


class Noise:
    """Each cell's sum of squared residuals and its degrees of freedom, as a fit improves."""

    def __init__(self, cells: Cells, start: Floats) -> None:
        self.cells, gram = cells, cells.normal_equations[0]
        self.coefficients, inverse = fit_separately(cells, start)
        squares, freedom = misfit(cells, self.coefficients, gram, inverse)
        self.separate = self.coefficients, squares, freedom
        spare = freedom.sum()
        if spare < VARIANCE_PRIOR_ROWS and squares.sum() > SMALLEST_NOISE**2 * spare:
            squares, freedom = misfit(cells, start, gram, 0 * inverse)
        self.squares, self.freedom = squares, freedom

    def likelihood(self, factors: Floats | float = 1.0, *, varies: bool = True) -> Likelihood:
        """Each cell's precision ``X'WX / v`` and information vector ``X'Wy / v``.

        v is ``sigma²[a] * factors`` if the mechanism `varies`, and else the mean of
        ``sigma²[e, a]`` over the action's rows. Design effects then apply.
        """
        (gram, information), counts = self.cells.normal_equations, self.cells.counts
        floor = np.maximum(SMALLEST_ERROR**2 * counts, SMALLEST_NOISE**2)
        if varies:
            variance = np.maximum(_action_variance(self.squares, self.freedom) * factors, floor)
        else:  # not even the floor may then weigh the environments unequally
            variance = np.maximum(_moderated_variance(self.squares, self.freedom), floor)
            variance = np.average(variance, axis=0, weights=counts)
        scaled = gram / variance[..., None, None], information / variance[..., None]
        return Likelihood(*self.cells.with_design_effects(*scaled), self.cells.shared_error)

    def update(self, result: Effects, precision: Floats) -> None:
        self.coefficients = result.mean
        self.squares, self.freedom = misfit(self.cells, result.mean, precision, result.covariance)

    @cached_property
    def quietness(self) -> Floats:
        """An upper confidence limit, at most 1, of each cell's variance over its action's.

        By Chernoff's bound, the mean of n squared residuals s, drawn from the action's own, is
        below ``max over t of (log(level) / n - log E[exp(-t s)]) / t`` with a chance of at most
        `QUIET_LEVEL`, however skewed they are. The limit is ``RSS / (df sigma²[a])`` over that
        bound. Cells of few distinct values have no limit: where a reward is mostly zero, a cell
        without events is fitted exactly.
        """
        cells, (coefficients, squares, freedom) = self.cells, self.separate
        scale, spare = _action_variance(squares, freedom), np.maximum(freedom, 1)
        own = squares / spare / scale
        # Most fits have no cell that would be quiet even for normal noise, and are spared a pass.
        testable = (freedom >= NORMAL_ROWS) & (own * spare < chdtri(spare, 1 - QUIET_LEVEL))
        for cell, rows in cells.slices():
            if testable[cell]:
                testable[cell] = len(np.unique(cells.target[rows, 0])) >= NORMAL_ROWS
        if not testable.any():
            return np.ones(cells.shape)

        # A large reward moves its cell's mean, from which all the other rows would then seem far.
        errors, medians = (cells.target - cells.predict(coefficients))[:, 0], np.zeros(cells.shape)
        for cell, rows in cells.slices():
            medians[cell] = weighted_quantiles(errors[rows], cells.weights[rows], np.array(0.5))

        def sums_of(part: Cells) -> tuple[Floats]:
            errors = (part.target - part.predict(coefficients))[:, 0]
            nearer = np.minimum(errors**2, (errors - medians.ravel()[part.cell]) ** 2)
            relative = nearer / scale[part.cell % len(scale)]
            return (np.array([part.total(np.exp(-tilt * relative)) for tilt in TILTS]),)

        transform = cells.summed(sums_of)[0].sum(axis=1) / cells.counts.sum(axis=0)
        bounds = np.log(QUIET_LEVEL) / spare - np.log(transform + 1e-300)[:, None]
        least = (bounds / TILTS[:, None, None]).max(axis=0)
        return np.where(testable & (own < least), own / np.maximum(least, 1e-300), 1.0)

    @property
    def loudness(self) -> Floats:
        """The variance ratio ``max(sigma²[e, a] / sigma²[a], 1)``."""
        own = _moderated_variance(self.squares, self.freedom)
        return np.maximum(own / _action_variance(self.squares, self.freedom), 1)

    @property
    def scales(self) -> Floats:
        """Each cell's residual standard deviation, ``sqrt(RSS / df)``."""
        return np.sqrt(self.squares / np.maximum(self.freedom, 1))

    @property
    def is_absent(self) -> bool:
        return bool(_moderated_variance(self.squares, self.freedom).max() <= SMALLEST_NOISE**2)

    def scale_likelihood(self) -> Likelihood:
        """A normal likelihood for each cell's residual standard deviation.

        The estimate is ``sqrt(RSS / df) (1 + 1 / (4 df))``. By the delta method its variance is
        ``(kurtosis - 1) sigma²[e, a] / (4 df)``, times the design effects. All cells share the
        kurtosis, which is at least 3.
        """
        cells, variance = self.cells, _moderated_variance(self.squares, self.freedom)
        freedom = np.where(self.freedom > 0.5, self.freedom, 0)
        spare = np.maximum(freedom, 0.5)
        # The root of an unbiased variance is too small, by about this factor.
        observed = np.sqrt(self.squares / spare) * (1 + 1 / (4 * spare))
        fourth = cells.powers(self.coefficients, 2)
        kurtosis = max((fourth / variance**2).sum() / cells.counts.sum(), 3.0)
        precision = 4 * freedom / ((kurtosis - 1) * variance * np.maximum(cells.design_effect, 1))
        precision /= 1 if cells.cluster_errors is None else cells.cluster_errors.noise
        return Likelihood(precision[..., None, None], (precision * observed)[..., None])


def misfit(
    cells: Cells, coefficients: Floats, precision: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """Each cell's RSS, and its ``df = n - design_effect * trace(precision @ covariance)``."""
    squares = cells.squares(coefficients)
    spent = (precision * covariance.swapaxes(-1, -2)).sum(axis=(-1, -2)) * cells.design_effect
    return squares, np.maximum(cells.counts - spent, 0)


def _action_variance(squares: Floats, freedom: Floats) -> Floats:
    """``sigma²[a]``."""
    overall = squares.sum() / freedom.sum() if freedom.sum() > 0.5 else 1.0
    prior = VARIANCE_PRIOR_ROWS
    variance = (squares.sum(axis=0) + prior * overall) / (freedom.sum(axis=0) + prior)
    return np.maximum(variance, SMALLEST_NOISE**2)


def _moderated_variance(squares: Floats, freedom: Floats) -> Floats:
    """``sigma²[e, a]``."""
    prior = VARIANCE_PRIOR_ROWS
    variance = (squares + prior * _action_variance(squares, freedom)) / (freedom + prior)
    return np.maximum(variance, SMALLEST_NOISE**2)
