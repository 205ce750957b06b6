"""The curvature of a likelihood with a canonical link, which is all that Newton's method needs."""

from collections.abc import Callable

import numpy as np

from ..._state import Floats

# From the linear predictor, with outputs along its first axis, to the target's mean and variance.
# Several outputs are levels that exclude each other, and have their chances in place of variances.
Curvature = Callable[[Floats], tuple[Floats, Floats]]


def fisher_information(left: Floats, right: Floats, variances: Floats, weights: Floats) -> Floats:
    """Fisher's information between the coefficients of two designs, as outputs x terms each way.

    All arrays have the axes (cell, column, row).
    """
    (n_cells, n_outputs, n_rows), outputs = variances.shape, np.arange(variances.shape[1])
    if n_outputs == 1:
        return left * (weights * variances) @ right.mT

    def by_output(design: Floats) -> Floats:
        spread = variances[:, :, None] * design[:, None]
        return spread.reshape(n_cells, n_outputs * design.shape[1], n_rows)

    spread = by_output(right)
    weighted = (spread if left is right else by_output(left)) * weights
    result = -(weighted @ spread.mT)
    blocks = result.reshape(n_cells, n_outputs, left.shape[1], n_outputs, right.shape[1])
    own = (weighted @ right.mT).reshape(*blocks.shape[:3], right.shape[1])
    blocks[:, outputs, :, outputs] += own.swapaxes(0, 1)
    return result
