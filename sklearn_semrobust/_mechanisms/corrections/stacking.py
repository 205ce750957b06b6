"""The stacking weight of a model's out-of-fold predictions, beside a linear mechanism."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ..._families.multinomial import level_probabilities
from ..._numerics.regression.cells import Cells
from ..._numerics.regression.fitting import fit_pooled
from ..._state import Floats

# In coded variance. A smaller gain is rounding error.
SMALLEST_GAIN = 1e-14


@dataclass(frozen=True)
class Stack:
    """A weight, and under it each row's loss, residual and linear part."""

    weight: float
    losses: Floats
    residuals: Floats
    linear: Floats


def is_exact(cells: Cells) -> bool:
    """Whether a continuous variable leaves no model anything to gain."""
    errors = cells.target - cells.predict(fit_pooled(cells)[0])
    return bool(np.average(errors[:, 0] ** 2, weights=cells.weights) <= SMALLEST_GAIN)


def stack(cells: Cells, direction: Floats, *, evidence: float) -> Stack:
    """Minimise ``sum(w * loss(y, offset + weight * direction + x' beta[cell]))``.

    The weight lies from 0 to 1, each cell's beta is refitted, and the loss is the squared error or
    the log loss. The weight is zero unless the loss falls by `evidence` standard errors. Since the
    cells have their own terms, a model earns nothing for telling them apart by their parents.
    """

    def at(weight: float) -> Stack:
        moved = replace(cells, offset=cells.offset + weight * direction)
        predictor = moved.predict(fit_pooled(moved)[0])
        if not cells.is_linear:
            chances = level_probabilities(predictor.T).T
            residuals = cells.target - chances[:, 1:]
            observed = np.column_stack([1 - cells.target.sum(axis=1), cells.target])
            losses = -np.log(np.maximum((observed * chances).sum(axis=1), 1e-300))
        else:
            residuals = cells.target - predictor
            losses = residuals[:, 0] ** 2
        return Stack(weight, losses, residuals, predictor - moved.offset)

    def descent(result: Stack) -> float:
        return float(cells.weights @ (result.residuals * direction).sum(axis=1))

    without, best = at(0.0), at(1.0)
    if descent(without) <= 0:
        return without
    if descent(best) < 0:
        best = at(brentq(lambda weight: descent(at(weight)), 0, 1, xtol=1e-4))
    gains, shares = without.losses - best.losses, cells.weights / cells.weights.sum()
    gain = shares @ gains
    error = np.linalg.norm(shares * (gains - gain))
    return best if gain > max(evidence * error, SMALLEST_GAIN) else without
