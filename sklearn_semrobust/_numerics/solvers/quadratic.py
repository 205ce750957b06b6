"""The minimum of g'x + x'Hx / 2, which need not be convex, over a ball or a box."""

import numpy as np
from scipy.optimize import brentq, minimize

from ..._state import Floats


def minimum_in_box(gradient: Floats, hessian: Floats, lower: Floats, upper: Floats) -> float:
    """The best of local searches from the corners that the slope and each curvature point at."""

    def loss(point: Floats) -> tuple[float, Floats]:
        product = hessian @ point
        return point @ (gradient + product / 2), gradient + product

    axes = np.linalg.eigh(hessian)[1].T
    corners = [np.where(way < 0, lower, upper) for way in (-gradient, *axes, *-axes)]
    bounds = list(zip(lower, upper, strict=True))
    return min(
        float(minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-12).fun)
        for start in (np.zeros(len(gradient)), *corners)
    )


def minimum_in_ball(gradient: Floats, hessian: Floats, radius: float) -> tuple[Floats, float]:
    """The point, and the bound of the trust-region problem's dual, which has no gap."""
    curvatures, vectors = np.linalg.eigh(hessian)
    slope, least = gradient @ vectors, max(-curvatures[0], 0.0)
    gaps = curvatures + least
    # A slight tilt settles which way to go where the steepest valley is level.
    slope[0] += np.copysign(1e-10, slope[0])

    def excess(log_price: float) -> float:
        return float(np.linalg.norm(slope / (gaps + np.exp(log_price))) - radius)

    price = np.exp(brentq(excess, -60, 60) if excess(-60) > 0 else -60)
    drop = (slope**2 / (gaps + price)).sum() + (least + price) * radius**2
    return vectors @ (-slope / (gaps + price)), float(-drop / 2)
