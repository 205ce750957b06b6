"""The noise of a linear mechanism in each cell, by which its rows are weighed."""

import numpy as np
from scipy.special import chdtri

from .._regression.cells import Cells
from .._regression.fitting import fit_separately
from .._state import Floats
from .crossed import Posterior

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


class Noise:
    """Each cell's sum of squared residuals and its degrees of freedom, as a fit improves."""

    def __init__(self, cells: Cells, start: Floats) -> None:
        self.cells, gram = cells, cells.linear_moments[0]
        self.coefficients, inverse = fit_separately(cells, start)
        squares, freedom = misfit(cells, self.coefficients, gram, inverse)
        self.ceiling = _variance_ceiling(cells, squares, freedom)
        spare = freedom.sum()
        if spare < VARIANCE_PRIOR_ROWS and squares.sum() > SMALLEST_NOISE**2 * spare:
            squares, freedom = misfit(cells, start, gram, 0 * inverse)
        self.squares, self.freedom = squares, freedom

    def moments(self, *, varies: bool = True) -> tuple[Floats, Floats]:
        """The coefficients' precision and precision-weighted mean.

        Unless the mechanism `varies`, an action's rows weigh the same in every environment.
        """
        gram, moment = self.cells.linear_moments
        floor = np.maximum(SMALLEST_ERROR**2 * self.cells.counts, SMALLEST_NOISE**2)
        variance = np.minimum(_moderated_variance(self.squares, self.freedom), self.ceiling)
        variance = np.maximum(variance, floor)
        if not varies:
            variance = np.average(variance, axis=0, weights=self.cells.counts)
        return self.cells.blurred(gram / variance[..., None, None], moment / variance[..., None])

    def update(self, result: Posterior, precision: Floats) -> None:
        self.coefficients = result.mean
        self.squares, self.freedom = misfit(self.cells, result.mean, precision, result.covariance)

    @property
    def scales(self) -> Floats:
        return np.sqrt(self.squares / np.maximum(self.freedom, 1))

    @property
    def is_absent(self) -> bool:
        return bool(_moderated_variance(self.squares, self.freedom).max() <= SMALLEST_NOISE**2)

    def scale_moments(self) -> tuple[Floats, Floats]:
        """As `moments`, for the noise scale."""
        cells, variance = self.cells, _moderated_variance(self.squares, self.freedom)
        freedom = np.where(self.freedom > 0.5, self.freedom, 0)
        spare = np.maximum(freedom, 0.5)
        # The root of an unbiased variance is too small, by about this factor.
        observed = np.sqrt(self.squares / spare) * (1 + 1 / (4 * spare))
        fourth = cells.powers(self.coefficients, 2)
        kurtosis = max((fourth / variance**2).sum() / cells.counts.sum(), 3.0)
        precision = 4 * freedom / ((kurtosis - 1) * variance)
        precision /= 1 if cells.blur is None else cells.blur.noise
        return precision[..., None, None], (precision * observed)[..., None]


def misfit(
    cells: Cells, coefficients: Floats, precision: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """Each cell's sum of squared residuals and its degrees of freedom."""
    squares = cells.squares(coefficients)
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
