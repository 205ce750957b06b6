"""An amount that is zero or more, whose mean is the exponential of its predictor.

The quasi-likelihood solves ``sum(w * x * (y - mean)) = 0`` within a cell of environment and action.
Between cells the variance is ``phi * mean ** power``.

The rules for users are in doc/api_inputs.rst.
"""

from collections.abc import Callable

import numpy as np

from .._numerics.regression.cells import Cells
from .._numerics.regression.dispersion import Dispersion
from .._numerics.regression.fitting import fit_pooled
from .._state import Floats
from .base import Family
from .poisson import Poisson

# The power has the mean and the variance of a uniform prior from 1 to 2.
PRIOR_POWER, PRIOR_VARIANCE = 1.5, 1 / 12
SMALLEST_DISPERSION = 1e-8


class Tweedie(Poisson):
    """It shares a count's mean, but has no levels to sum over.

    Its `shape` is the power, and then each action's dispersion about the cells' own fits.
    """

    is_mean_only = True
    in_units = Family.in_units

    @classmethod
    def objection(cls, numbers: Floats) -> str | None:
        if (numbers < 0).any():
            return f"{numbers.min():g} is negative"
        return None if numbers.any() else "it is never above zero"

    def target(self, codes: Floats) -> Floats:
        # Rounding must not turn a zero into a positive amount.
        return (self.in_units(codes)[:, None] / self.variable.location).round(12)

    def curvature(self, predictor: Floats) -> tuple[Floats, Floats]:
        mean = self.mean_parameter(predictor) / self.variable.location
        return mean, mean

    @property
    def dispersion(self) -> Dispersion | None:
        return Dispersion(self.shape[0], np.array(self.shape[1:])) if self.shape else None

    def fit_shape(self, cells_of: Callable[[], Cells]) -> tuple[float, ...]:
        """The power is the slope of the cells' log variances on their log means (Taylor's law)."""
        cells = cells_of()
        coefficients, covariance = fit_pooled(cells)
        precision, _, squares = cells.summed(lambda part: part.slopes_at(coefficients))
        (positive,) = cells.summed(lambda part: (part.total(part.target[:, 0] > 0),))
        freedom = cells.counts - (precision * covariance).sum(axis=(2, 3))
        used = (freedom > 0.5) & (positive > 0) & (squares > 0)
        if not used.any():
            return PRIOR_POWER, *[SMALLEST_DISPERSION] * cells.shape[1]
        means = np.where(used, precision[..., 0, 0], 1) / np.where(used, cells.counts, 1)
        variances = np.where(used, squares, 1) / np.where(used, freedom, 1)
        power = _power(np.log(means), np.log(variances), used)
        freedom = freedom * used
        pearson, events = (freedom * variances / means**power).sum(axis=0), positive.sum(axis=0)
        # One large amount sets its cell's mean too, so the mean's square is taken without bias.
        square = np.maximum(means**2 - variances / np.maximum(cells.counts, 1), 0)
        expected = (freedom * means ** (2 - power) * square ** (power - 1)).sum(axis=0)
        by_moments = (freedom * variances).sum(axis=0) / np.where(expected > 1e-9, expected, np.inf)
        own = np.maximum(pearson / np.maximum(freedom.sum(axis=0), 1e-300), by_moments)
        # An action with next to no positive amounts borrows the others' dispersion.
        least = (events * own + pearson.sum() / freedom.sum()) / (events + 1)
        return power, *np.maximum(least, SMALLEST_DISPERSION).tolist()


def _power(log_means: Floats, log_variances: Floats, used: Floats) -> float:
    """The posterior mean of one slope, with an intercept for each action."""
    count = np.maximum(used.sum(axis=0), 1)
    x, y = ((it - it.sum(axis=0) / count) * used for it in (log_means, log_variances))
    y = y - PRIOR_POWER * x
    noise = (y**2).sum() / max((count - 1).sum(), 1) + 1e-12
    return float(
        np.clip(PRIOR_POWER + (x * y).sum() / ((x**2).sum() + noise / PRIOR_VARIANCE), 1, 2)
    )
