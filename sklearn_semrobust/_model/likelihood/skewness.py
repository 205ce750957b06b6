"""What a normal distribution owes to skewed rewards, and to skewed environments behind a link."""

import numpy as np
from scipy.special import ndtri

from ..._numerics.regression.cells import Cells
from ..._state import Floats
from ..effects import Effects

# The widening is exact for this quantile.
Z = float(ndtri(0.9))
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(20)


def skew_variances(cells: Cells, coefficients: Floats) -> Floats:
    """What to add to the variance of each action's intercept, in a linear mechanism.

    A sample that lacks the rare large values has both the wrong mean and a small variance. So one
    more is allowed for, as in the exact interval of a Poisson count, and in `policy_value`.
    With residuals r, a large value is ``sum(r³) / sum(r²)``. It moves the mean by g standard
    errors, where g is the mean's skewness. The quantile z then lies at ``|g| + z * sqrt(1 + g²)``.
    """

    def sums_of(part: Cells) -> tuple[Floats, Floats]:
        each = 1 if part.unit_weights is None else part.unit_weights
        errors = (part.target - part.predict(coefficients))[:, 0]
        squares = each * errors**2
        return part.total(squares), part.total(squares * each * errors)

    second, third = (it.sum(axis=0) for it in cells.summed(sums_of))
    skewness = np.abs(third) / np.maximum(second, 1e-100) ** 1.5
    widening = skewness / Z + np.hypot(1, skewness)
    variances = np.zeros(coefficients.shape[1:])
    variances[:, 0] = second / cells.counts.sum(axis=0) ** 2 * (widening**2 - 1)
    return variances


def mean_differences(cells: Cells, mean: Floats, effects: Effects) -> Floats:
    """Moves of the actions' intercepts, after which their means differ as in the logs.

    Behind a link g, a normal distribution with the variance of the logged deviations d has another
    mean than they have, unless they are normal. Newton's step toward their mean (Duan's smearing
    estimate) is ``(mean of g⁻¹(m + d) - E g⁻¹(m + sd(d) z)) / E slope``. Only its differences
    between the actions are taken, since the common part would move every quantile.
    """
    moves = np.zeros(mean.shape)
    if cells.curvature is None or cells.target.shape[1] != 1:
        return moves
    deviations = effects.mean[cells.counts.any(axis=1), :, 0]
    deviations = deviations - deviations.mean(axis=0)
    logged = cells.curvature((mean[:, 0] + deviations)[None])[0][0].mean(axis=0)
    normal = cells.curvature((mean[:, 0] + np.outer(NODES, deviations.std(axis=0)))[None])
    expected, slopes = (WEIGHTS @ it[0] / WEIGHTS.sum() for it in normal)
    steps = (logged - expected) / np.maximum(slopes, 1e-12)
    moves[:, 0] = steps - steps.mean()
    return moves
