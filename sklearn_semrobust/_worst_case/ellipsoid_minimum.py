"""The worst case over the ellipsoid: in closed form for a linear or quadratic value, else by search."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from .._mechanisms.intervals import ellipsoid_boxes
from .._solvers import Settings
from .._state import Floats, UncertainSEM, forecast_of
from .ball import Coordinates, condensed, degree, unit
from .draws import value_draws
from .layout import Layout
from .minimum import SEARCH_ROWS, Minimum
from .objective import Objective
from .relaxation import relaxed_bound

MOST_QUADRATIC = 600
N_LOW_DRAWS = 3
# The ball grows once this many times the stated share of the draws lie below its minimum. Less
# than that may be the draws' own error.
TOLERATED_EXCESS = 1.05
GROWTH, MOST_GROWTHS = 1.3, 15
# From a radius to a minimum, its point and a proved bound.
Solver = Callable[[float], tuple[float, Floats, float]]


class EllipsoidAdversary:
    lowest_reward = -np.inf

    def __init__(self, sem: UncertainSEM, settings: Settings) -> None:
        self.sem, self.settings, self.coordinates = sem, settings, Coordinates(sem)
        self.radius = self.coordinates.ellipsoid.radius(sem.percentile)

    def has_choice(self, objective: Objective) -> bool:
        return bool(objective.free.any())

    def minimise(self, objective: Objective, hints: Sequence[Floats] = ()) -> Minimum:
        """A curved value can fall in many directions at once, which no one point of a ball shows.

        The ball then grows until its minimum is the quantile that the percentile promises.
        """
        nominal, order = objective.layout.nominal, degree(objective)
        if not order or not (objective.responsive or objective.population.choices.any()):
            value = objective.value(nominal)
            return Minimum(nominal, value, value, False)
        if order == 1:
            value, slope = self.coordinates.value_and_slope(objective, nominal)
            model = self.coordinates.model(-self.radius * unit(slope))
            lowest = objective.value(model)
            bound = value - self.radius * float(np.linalg.norm(slope))
            return Minimum(model, lowest, min(bound, lowest), False)

        few, radius = condensed(objective), self.radius
        values, points = value_draws(few, self.settings.seed)
        if order == 2 and self.coordinates.size <= MOST_QUADRATIC:
            solve = self._quadratic(few)
        else:
            starts = [self.coordinates.downhill(few, model) for model in (nominal, *hints)]
            solve = self._search(few, [*starts, *unit(points[np.argsort(values)[:N_LOW_DRAWS]])])
        goal = forecast_of(values).quantile(TOLERATED_EXCESS * (0.5 - self.sem.percentile / 200))
        value, point, bound = solve(radius)
        if value > goal + 1e-9:
            radius = _radius_for(solve, radius, goal)
            value, point, bound = solve(radius)
        model = min(self.coordinates.model(point), nominal, key=objective.value)
        value, sem = objective.value(model), self.sem
        boxes = tuple(ellipsoid_boxes(self.coordinates.ellipsoid, sem.fits, radius))
        if bound == -np.inf:
            bound = relaxed_bound(replace(objective, layout=Layout(replace(sem, boxes=boxes))))
        return Minimum(model, value, min(bound, value), self.settings.seconds_left < 0, boxes)

    def probe(self, objective: Objective, model: Floats) -> Floats:
        sample = condensed(objective).thinned(SEARCH_ROWS, [model])
        start = self.radius * self.coordinates.downhill(sample, model)
        return self.coordinates.model(self.coordinates.descend(sample, start, self.radius)[1])

    def saddle_point(self, smooth: Objective, sharp: Objective) -> Floats:
        point = np.zeros(self.coordinates.size)
        for objective, size in ((smooth, SEARCH_ROWS), (sharp, 5 * SEARCH_ROWS)):
            sample = objective.thinned(size, [self.coordinates.model(point)])
            point = self.coordinates.descend(sample, point, self.radius)[1]
        return self.coordinates.model(point)

    def opponent(self, objective: Objective, model: Floats, saddle: Floats) -> Floats:
        return model

    def _search(self, objective: Objective, directions: list[Floats]) -> Solver:
        """After the first call, only the best direction is followed."""
        coordinates, nominal = self.coordinates, objective.layout.nominal
        sample = objective.thinned(SEARCH_ROWS, [nominal])

        def solve(radius: float) -> tuple[float, Floats, float]:
            ends = []
            for direction in directions:
                point = coordinates.descend(sample, radius * direction, radius)[1]
                ends.append((objective.value(coordinates.model(point)), point))
                if self.settings.seconds_left < 0:
                    break
            value, point = min(ends, key=lambda end: end[0])
            if len(directions) > 1 and sample is not objective:
                closer = objective.thinned(10 * SEARCH_ROWS, [coordinates.model(point)])
                point = coordinates.descend(closer, point, radius)[1]
                value = objective.value(coordinates.model(point))
            directions[:] = [point / radius]
            return value, point, -np.inf

        return solve

    def _quadratic(self, objective: Objective) -> Solver:
        """The trust-region problem, whose dual has no gap."""
        centre, axes = self.coordinates.ellipsoid.centre, self.coordinates.ellipsoid.axes
        level, gradient = objective.value_and_gradient(centre)
        free = np.flatnonzero(objective.free)
        steps = centre + np.eye(len(centre))[free]
        hessian = np.array([objective.value_and_gradient(step)[1] - gradient for step in steps])
        curvatures, vectors = np.linalg.eigh(axes[free].T @ hessian[:, free] @ axes[free])
        slope = gradient @ axes @ vectors
        least = max(-curvatures[0], 0.0)
        gaps = curvatures + least
        # A slight tilt settles which way to go where the steepest valley is level.
        slope[0] += np.copysign(1e-10, slope[0])

        def solve(radius: float) -> tuple[float, Floats, float]:
            def excess(log_price: float) -> float:
                return float(np.linalg.norm(slope / (gaps + np.exp(log_price))) - radius)

            price = np.exp(brentq(excess, -60, 60) if excess(-60) > 0 else -60)
            point = vectors @ (-slope / (gaps + price))
            bound = level - (slope**2 / (gaps + price)).sum() / 2 - (least + price) * radius**2 / 2
            return objective.value(self.coordinates.model(point)), point, float(bound)

        return solve


def _radius_for(solve: Solver, radius: float, goal: float) -> float:
    """A radius whose minimum is `goal`, given one whose minimum lies above it."""
    inner, outer = radius, max(radius * GROWTH, 0.1)
    for _ in range(MOST_GROWTHS):
        if solve(outer)[0] <= goal:
            break
        inner, outer = outer, outer * GROWTH
    above, below = solve(inner)[0] - goal, solve(outer)[0] - goal
    if not above > 0 > below:
        return outer if above > 0 else inner
    # Over so short a stretch, the minimum falls about evenly.
    return inner + (outer - inner) * above / (above - below)
