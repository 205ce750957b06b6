"""The ellipsoid as a ball: an objective in coordinates in which the distribution is spherical."""

import time
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ..._families import family_of
from ..._numerics.rows.grouping import group_identical
from ..._state import Ellipsoid, Floats, UncertainSEM
from ..._value.layout import Layout
from ..._value.objective import Objective

MOST_STEPS = 100
# Where rows cross a policy's boundaries, the value has steps that no gradient sees.
MOST_ROUGH_STEPS = 25


class Coordinates:
    """From points to SEMs, one or many, and from gradients back."""

    def __init__(self, sem: UncertainSEM, deadline: float = np.inf) -> None:
        """After the `deadline`, a descent takes one step."""
        assert sem.ellipsoid is not None
        self.ellipsoid: Ellipsoid = sem.ellipsoid
        self.size, self.deadline = sem.ellipsoid.axes.shape[1], deadline
        self.floor = np.full(len(sem.ellipsoid.centre), -np.inf)
        for part in Layout(sem).split(self.floor):
            part[..., -1] = 0

    def model(self, point: Floats) -> Floats:
        return np.maximum(self.ellipsoid.centre + point @ self.ellipsoid.axes.T, self.floor)

    def value_and_slope(self, objective: Objective, model: Floats) -> tuple[float, Floats]:
        value, gradient = objective.value_and_gradient(model)
        return value, (gradient * (model > self.floor)) @ self.ellipsoid.axes

    def downhill(self, objective: Objective, model: Floats) -> Floats:
        """The direction in which the value falls fastest at `model`, or zeros."""
        return -unit(self.value_and_slope(objective, model)[1])

    def descend(self, objective: Objective, start: Floats, radius: float) -> tuple[float, Floats]:
        """A local minimum within `radius`. A sine folds all of space into the ball."""
        first, slope = self.value_and_slope(objective, self.model(start))
        best, scale = (first, start), radius * float(np.linalg.norm(slope)) + 1e-9

        def folded(angles: Floats) -> tuple[float, Floats]:
            nonlocal best
            length, direction = float(np.linalg.norm(angles)), unit(angles)
            point = radius * np.sin(length) * direction
            value, slope = self.value_and_slope(objective, self.model(point))
            best = (value, point) if value < best[0] else best
            along = (slope @ direction) * direction
            slope = np.cos(length) * along + np.sinc(length / np.pi) * (slope - along)
            return (value - first) / scale, radius * slope / scale

        # Just inside the surface, where the fold would hide a way inward.
        angles = unit(start) * min(np.arcsin(min(np.linalg.norm(start) / radius, 1)), 1.5)
        steps = MOST_ROUGH_STEPS if objective.responsive else MOST_STEPS
        options = {"maxfun": steps, "maxls": 8, "ftol": 1e-8, "gtol": 1e-4}
        minimize(folded, angles, jac=True, method="L-BFGS-B", options=options, callback=self._stop)
        return best

    def _stop(self, _: Floats) -> None:
        if time.monotonic() > self.deadline:
            raise StopIteration


def unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def condensed(objective: Objective) -> Objective:
    """The same function on fewer rows: those that differ only in linear terms become their mean."""
    contexts, population = objective.contexts, objective.population
    if objective.responsive or len(population) == 1:
        return objective
    curved = objective.sem.schema.with_ancestors(objective.nonlinear)
    keys = [*population.choices[objective.actions]]
    for index in curved:
        if index in population.noise:
            keys.append(population.noise[index])
        elif index in contexts.rows:
            keys.extend(population.features[contexts.rows[index]])
    first, group = group_identical(keys, len(population))
    if len(first) > len(population) / 2:
        return objective
    mass = np.bincount(group, population.mass)

    def mean(values: Floats) -> Floats:
        return np.bincount(group, population.mass * values) / mass

    merged = replace(
        population.take(first),
        features=np.reshape(list(map(mean, population.features)), (-1, len(first))),
        noise={index: mean(noise) for index, noise in population.noise.items()},
        prominence=np.bincount(group, population.prominence),
        mass=mass,
    )
    return replace(objective, population=merged)


def degree(objective: Objective) -> float:
    """That of the value as a polynomial in the free coefficients, or infinity if it is none."""
    free, curved = objective.layout.split(objective.free), objective.nonlinear
    schema, degrees = objective.sem.schema, dict[int, float]()
    for index in sorted(objective.modelled):
        variable, own = schema.variables[index], float(free[index].any())
        owners = schema.owners(variable.parents, objective.sem.fits[index].n_curves)
        for parent in variable.parents:
            multiplied = free[index][..., 1:-1][..., owners == parent].any()
            own = max(own, degrees.get(parent, 0.0) + multiplied)
        # A curve is one more regressor for as long as its parents stay where they are.
        is_fixed = not any(degrees.get(it, 0.0) for it in variable.parents)
        is_straight = index not in curved or (is_fixed and family_of(variable).is_linear)
        if own and (not is_straight or index in objective.responsive):
            return np.inf
        degrees[index] = own
    return max(degrees.get(index, 0.0) for index in (schema.outcome, *schema.cost_columns))
