"""A global search over the unit cube, for objectives that take many points at once."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.optimize import minimize

Objective = Callable[[np.ndarray], np.ndarray]
N_SCREENED = 1024
N_COSTLY_SETTINGS = 32
N_STARTS = 6
MAX_SWEEPS = 4
TOLERANCE = 1e-7


def minimise(objective: Objective, n_costly: int, n_smooth: int) -> tuple[float, np.ndarray]:
    """The lowest value found, and its point.

    The first `n_costly` coordinates are dear to change and may make the objective jump. In the
    other `n_smooth` it is cheap and differentiable.
    """
    if n_costly + n_smooth == 0:
        return float(objective(np.empty((1, 0)))[0]), np.empty(0)
    rng = np.random.default_rng(0)
    points = _spread(N_COSTLY_SETTINGS, n_costly, rng)
    if n_smooth:
        costly = points[np.arange(N_SCREENED) % len(points)]
        points = np.hstack([costly, rng.permutation(_spread(N_SCREENED, n_smooth, rng))])
    points = np.unique(points, axis=0)
    values = objective(points)

    found = []
    for start in np.argsort(values)[:N_STARTS]:
        value, point = _descend(objective, values[start], points[start], n_costly, 1.0)
        found.append(_polish(objective, value, point, n_costly))
    value, point = min(found, key=lambda result: result[0])
    for radius in (1 / 4, 1 / 16, 1 / 64):
        value, point = _descend(objective, value, point, n_costly, radius)
    return _polish(objective, value, point, n_costly)


def _spread(n_points: int, n_dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """Half corners (all of them, if they fit) and half inner points."""
    points = rng.random((n_points, n_dimensions))
    if 2**n_dimensions <= n_points // 2:
        points[: 2**n_dimensions] = list(product((0.0, 1.0), repeat=n_dimensions))
    else:
        points[: n_points // 2] = points[: n_points // 2].round()
    return points


def _descend(
    objective: Objective, value: float, point: np.ndarray, n_costly: int, radius: float
) -> tuple[float, np.ndarray]:
    """Move one coordinate at a time to the best point of a grid that reaches `radius` away."""
    for _ in range(MAX_SWEEPS):
        before = value
        for axis in range(len(point)):
            steps = np.linspace(-radius, radius, 5 if axis < n_costly else 9)
            line = np.setdiff1d(np.clip(point[axis] + steps, 0, 1), point[axis])
            trials = np.tile(point, (len(line), 1))
            trials[:, axis] = line
            values = objective(trials)
            if values.min() < value:
                value, point = values.min(), trials[values.argmin()]
        if value > before - TOLERANCE:
            break
    return float(value), point


def _polish(
    objective: Objective, value: float, point: np.ndarray, n_costly: int
) -> tuple[float, np.ndarray]:
    """Follow the gradient in the smooth coordinates, along valleys that no axis follows."""
    n_smooth, step = len(point) - n_costly, 1e-7
    if n_smooth == 0:
        return value, point

    def with_gradient(smooth: np.ndarray) -> tuple[float, np.ndarray]:
        trials = np.tile(np.append(point[:n_costly], smooth), (n_smooth + 1, 1))
        trials[1:, n_costly:] += step * np.eye(n_smooth)
        values = objective(trials)
        return values[0], (values[1:] - values[0]) / step

    result = minimize(
        with_gradient,
        point[n_costly:],
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, 1)] * n_smooth,
        options={"maxfun": 40},
    )
    if result.fun < value:
        return float(result.fun), np.append(point[:n_costly], result.x)
    return value, point
