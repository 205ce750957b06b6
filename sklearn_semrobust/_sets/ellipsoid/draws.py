"""A policy's value under draws from the law of an environment."""

import time
from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from ..._state import Floats
from ..._value.objective import Objective
from .ball import Coordinates, condensed, degree

N_DRAWS, FEWEST_DRAWS = 2000, 200
# Only the value's curvature is taken from these rows. A policy's boundaries need more of them.
SMOOTH_ROWS, ROUGH_ROWS = 400, 1000
N_EMPHASISED = 6


def value_draws(objective: Objective, seed: int, deadline: float = np.inf) -> tuple[Floats, Floats]:
    """The values, in the outcome's coded units, and the points that gave them.

    There are fewer once the `deadline` has passed.
    """
    objective, coordinates = condensed(objective), Coordinates(objective.sem)
    nominal, axes = objective.layout.nominal, coordinates.ellipsoid.axes
    value, gradient = objective.value_and_gradient(nominal, respond=False)
    rng, freedom = np.random.default_rng(seed), coordinates.ellipsoid.freedom
    points = _stratified(-coordinates.downhill(objective, nominal), freedom, rng)
    if degree(objective) <= 1:
        return value + points @ (gradient @ axes), points
    models = coordinates.model(points)
    size = ROUGH_ROWS if objective.responsive else SMOOTH_ROWS
    sample = objective.thinned(size, [nominal, *models[:N_EMPHASISED]])
    values = np.empty(0)
    for some in np.split(models, N_DRAWS // FEWEST_DRAWS):
        values = np.append(values, sample.values(some))
        if time.monotonic() > deadline:
            break
    models, points = models[: len(values)], points[: len(values)]
    if sample is not objective:
        level, slope = sample.value_and_gradient(nominal, respond=False)
        values = _within_range(
            objective, values + value - level + (models - nominal) @ (gradient - slope)
        )
    return values, points


@lru_cache
def t_quantiles(freedom: float) -> Floats:
    """Student's t at the middles of `N_DRAWS` equal strata. Callers must not change them."""
    lower = stdtrit(freedom, (np.arange(N_DRAWS // 2) + 0.5) / N_DRAWS)
    return np.r_[lower, -lower[::-1]]


def _stratified(direction: Floats, freedom: float, rng: np.random.Generator) -> Floats:
    """Draws from a spherical t that are evenly spread along `direction`, in opposite pairs.

    A value that is linear in the coefficients then has no Monte Carlo error to speak of.
    """
    half = N_DRAWS // 2
    along = t_quantiles(freedom)[:half]
    across = rng.standard_normal((half, len(direction)))
    across -= np.outer(across @ direction, direction)
    across *= np.sqrt((freedom + along**2) / rng.chisquare(freedom + 1, half))[:, None]
    points = np.outer(along, direction) + across
    return rng.permutation(np.vstack([points, -points]))


def _within_range(objective: Objective, values: Floats) -> Floats:
    """Far out, a linear correction could take a share below 0 or above 1."""
    low, high = objective.rewards.families[objective.rewards.outcome].reward_limits
    if objective.reference is not None:
        low, high = low - high, high - low
    return values if objective.sem.schema.costs else np.clip(values, low, high)
