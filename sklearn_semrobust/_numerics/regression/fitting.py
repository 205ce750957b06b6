"""Fitting each cell by maximum likelihood.

scikit-learn and statsmodels fit one regression to a call, where a mechanism may have thousands of
cells. Pooling also needs each cell's X'WX and X'Wy, which neither gives.
"""

from collections.abc import Callable

import numpy as np

from ..._state import Floats
from .cells import Cells, apply
from .newton import newton

# Wide enough to leave an identified coefficient alone; it keeps a separated one finite.
SEPARATION_PRIOR_SD = 30.0
RANK_TOLERANCE = 1e-11


def fit_separately(
    cells: Cells, anchor: Floats, on_failure: Callable[[], None] = lambda: None
) -> tuple[Floats, Floats]:
    """Fit each cell alone, taking from `anchor` whatever its rows leave open.

    Returns the coefficients, and their covariance for noise of unit scale.
    """
    anchor = np.broadcast_to(anchor, (*cells.shape, anchor.shape[-1]))
    if cells.is_linear:
        gram, information = cells.normal_equations
        inverse = np.linalg.pinv(gram, rcond=RANK_TOLERANCE, hermitian=True)
        return anchor + apply(inverse, information - apply(gram, anchor)), inverse
    ridge = np.eye(anchor.shape[-1]) / SEPARATION_PRIOR_SD**2

    def target_of(coefficients: Floats) -> Floats:
        precision, information = cells.normal_equations_at(coefficients)
        return apply(np.linalg.inv(precision + ridge), information + apply(ridge, anchor))

    coefficients = newton(anchor, target_of, 1e-8, on_failure)
    return coefficients, np.linalg.inv(cells.normal_equations_at(coefficients)[0] + ridge)


def fit_pooled(
    cells: Cells, on_failure: Callable[[], None] = lambda: None
) -> tuple[Floats, Floats]:
    """`fit_separately`, with slopes that the rows leave open set to zero."""
    anchor = np.zeros((*cells.shape, cells.target.shape[1] * cells.design.shape[1]))
    if cells.is_linear:
        anchor[..., 0] = cells.products[..., 0, -1] / np.maximum(cells.counts, 1e-300)
    return fit_separately(cells, anchor, on_failure)
