"""A policy's value under draws from the posterior predictive distribution."""

import time
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit
from scipy.stats import qmc

from ..._model.blocks import flat_places
from ..._state import Ellipsoid, Floats, UncertainSEM
from ..._value.objective import Objective
from .ball import Coordinates, condensed, degree, unit
from .ranges import Censor, value_limits

N_DRAWS, FEWEST_DRAWS = 2000, 200
# Only the value's curvature is taken from these rows. A policy's boundaries need more of them.
SMOOTH_ROWS, ROUGH_ROWS = 400, 1000
N_EMPHASISED = 6


def value_draws(objective: Objective, seed: int, deadline: float = np.inf) -> tuple[Floats, Floats]:
    """Values in the outcome's coded units, at points that are evenly spread along their gradient.

    Also returns the points. There are fewer once the `deadline` has passed.
    """
    objective, coordinates = condensed(objective), Coordinates(objective.sem)
    direction = -coordinates.downhill(objective, objective.layout.nominal)
    points = _stratified(direction, coordinates.ellipsoid.freedom, np.random.default_rng(seed))
    values = _values_at(objective, points, deadline)
    return values, points[: len(values)]


def world_draws(objective: Objective, seed: int, count: int = 1) -> Floats:
    """The values in the worlds that all forecasts of a fit share.

    They are the means over a `count` of new environments that have the same description.
    """
    objective, coordinates = condensed(objective), Coordinates(objective.sem)
    copies: Iterator[Floats] = (_worlds(coordinates.ellipsoid, seed, it) for it in range(count))
    if count > 1:
        direction = coordinates.downhill(objective, objective.layout.nominal)
        copies = _uncorrelated(copies, coordinates.ellipsoid, direction)
    return np.mean([_values_at(objective, it, np.inf) for it in copies], axis=0)


def even_models(sem: UncertainSEM, indices: list[int], count: int, seed: int) -> Floats:
    """A few SEMs in opposite pairs, spread most evenly where the variables' actions differ."""
    coordinates, places = Coordinates(sem), flat_places(sem)
    axes = [coordinates.ellipsoid.axes[places[index][..., :-1]] for index in indices]
    contrasts = np.vstack([(it - it.mean(axis=0)).reshape(-1, coordinates.size) for it in axes])
    directions = np.linalg.eigh(contrasts.T @ contrasts)[1].T[::-1]
    ranks = (
        qmc.Sobol(coordinates.size, seed=seed).random(count // 2).argsort(axis=0).argsort(axis=0)
    )
    # A quarter of a stratum off its middle, so that the opposite points fall in between.
    points = stdtrit(coordinates.ellipsoid.freedom, (ranks + 0.25) / len(ranks)) @ directions
    return Censor(sem)(coordinates.model(np.vstack([points, -points])))


def world_models(sem: UncertainSEM, seed: int) -> Floats:
    """The SEMs of the worlds in `world_draws`, one in each row."""
    coordinates = Coordinates(sem)
    return Censor(sem)(coordinates.model(_worlds(coordinates.ellipsoid, seed, 0)))


def _uncorrelated(
    copies: Iterator[Floats], ellipsoid: Ellipsoid, direction: Floats
) -> Iterator[Floats]:
    """Their own scores along `direction` are made orthogonal, to each other and to the shared ones.

    Chance correlations over so few worlds would put the spread of their mean off by up to 5%.
    """
    own, stop = np.zeros(len(direction)), len(direction) - _n_related(ellipsoid)
    own[ellipsoid.n_shared : stop] = direction[ellipsoid.n_shared : stop]
    along, basis = unit(own), list[Floats]()
    for points in copies:
        if not basis:
            basis.append(unit(points @ (direction - own)))
        scores, earlier = points @ along, np.array(basis)
        rest = unit(scores - earlier @ scores @ earlier)
        if len(basis) < FEWEST_DRAWS:  # by then the shared error is most of the spread
            basis.append(rest)
        yield points + np.outer(np.linalg.norm(scores) * rest - scores, along)


def _n_related(ellipsoid: Ellipsoid) -> int:
    return sum(it[min(it)].shape[1] for it in ellipsoid.sources)


def _values_at(objective: Objective, points: Floats, deadline: float) -> Floats:
    coordinates, nominal = Coordinates(objective.sem), objective.layout.nominal
    value, gradient = objective.value_and_gradient(nominal, respond=False)
    if degree(objective) <= 1 and not objective.sem.ranges:
        return value + points @ (gradient @ coordinates.ellipsoid.axes)
    models = Censor(objective.sem)(coordinates.model(points))
    size = ROUGH_ROWS if objective.responsive else SMOOTH_ROWS
    sample = objective.thinned(size, [nominal, *models[:N_EMPHASISED]])
    values = np.empty(0)
    for some in np.split(models, N_DRAWS // FEWEST_DRAWS):
        values = np.append(values, sample.values(some))
        if time.monotonic() > deadline:
            break
    if sample is not objective:
        level, slope = sample.value_and_gradient(nominal, respond=False)
        values = values + value - level + (models[: len(values)] - nominal) @ (gradient - slope)
    # Far out, that linear correction could take a share below 0 or above 1.
    return np.clip(values, *value_limits(objective))


def _worlds(ellipsoid: Ellipsoid, seed: int, copy: int) -> Floats:
    """Quasi-random draws from a spherical t, in opposite pairs.

    All environments have the same scale, shared coordinates and sources in a world. Each one's own
    coordinates are dealt to the worlds in an order of its own.
    """
    related = [
        sum(_source(key, len(it), seed).T @ it for key, it in sources.items())
        for sources in ellipsoid.sources
    ]
    uniform = _uniform(1 + ellipsoid.axes.shape[1] - _n_related(ellipsoid), seed)
    normal, subject = ndtri(uniform[:, 1:]), ellipsoid.subject
    if subject.logged is not None or subject.identity or copy:
        entropy = [copy, subject.identity, 1] if subject.logged is None else [subject.logged]
        own = np.s_[:, ellipsoid.n_shared :]
        normal[own] = np.random.default_rng([seed, *entropy]).permutation(normal[own])
    normal = np.column_stack([normal, *related])
    points = normal * np.sqrt(ellipsoid.freedom / chdtri(ellipsoid.freedom, uniform[:, :1]))
    return np.vstack([points, -points])[np.random.default_rng(seed).permutation(N_DRAWS)]


@lru_cache(16)
def _source(key: tuple[int, ...], size: int, seed: int) -> Floats:
    """A longer one begins as a shorter one does. Callers must not change it."""
    return np.random.default_rng([seed, *key, 2]).standard_normal((size, N_DRAWS // 2))


@lru_cache(4)
def _uniform(size: int, seed: int) -> Floats:
    """Sobol's points, each moved to the middle of its stratum in every coordinate."""
    points = qmc.Sobol(size, seed=seed).random_base2(10)[: N_DRAWS // 2]
    return (points.argsort(axis=0).argsort(axis=0) + 0.5) / len(points)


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
