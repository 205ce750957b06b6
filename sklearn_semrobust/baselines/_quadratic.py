"""The minimum of g'x + x'Hx / 2, which need not be convex, over a ball or a box."""

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from .._state import Floats


def minimum_in_ball(gradient: Floats, hessian: Floats) -> float:
    """Over the unit ball, from the concave dual of the trust-region problem, which has no gap."""
    curvatures, axes = np.linalg.eigh(hessian)
    squares, least = (gradient @ axes) ** 2, max(-curvatures[0], 0.0)

    def loss(extra: float) -> float:
        return ((squares / (curvatures + least + extra)).sum() + least + extra) / 2

    # The multiplier exceeds `least` by at most the gradient's length.
    bounds = (1e-14, np.sqrt(squares.sum()) + 1e-13)
    return -float(minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-13}).fun)


def minimum_in_box(gradient: Floats, hessian: Floats, lower: Floats, upper: Floats) -> float:
    """The best of local searches from the corners that the slope and each curvature point at."""

    def loss(point: Floats) -> tuple[float, Floats]:
        bend = hessian @ point
        return point @ (gradient + bend / 2), gradient + bend

    axes = np.linalg.eigh(hessian)[1].T
    corners = [np.where(way < 0, lower, upper) for way in (-gradient, *axes, *-axes)]
    bounds = list(zip(lower, upper, strict=True))
    return min(
        float(minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-12).fun)
        for start in (np.zeros(len(gradient)), *corners)
    )
