"""The worst case over the ellipsoid: in closed form where the value allows, else by search.

The radius is the t quantile of `percentile`, in one dimension.

- A value that is linear in the coefficients has an exact minimum in closed form.
- A quadratic one, as with one linear mediator or shifting continuous contexts, is a trust-region
  problem, whose dual proves it.
- Any other, as with discrete variables, gets descents from several starts. Its `lower_bound` is
  that of the enclosing box, which is loose.

Only for a linear value is that minimum the stated quantile. With four slopes and four contexts'
means that vary about zero, the ball of `percentile=80` reaches -0.8, and a tenth of the sites lie
below -2.4. A share that levels off errs the other way. So the SEM is then moved along its ray until
its value is the forecast's quantile, to within the draws' error. It may thus lie outside `bounds_`,
and `WorstCase.mechanisms` then shows wider intervals. `lower_bound` holds for the whole ellipsoid
either way.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from ..._model.joint import ellipsoid_boxes
from ..._numerics.rows.progress import tracked
from ..._numerics.solvers import Settings
from ..._numerics.solvers.quadratic import minimum_in_ball
from ..._state import Box, Floats, UncertainSEM, forecast_of
from ..._value.layout import Layout
from ..._value.objective import Objective
from ..._value.proofs.relaxation import relaxed_bound
from ..base import SEARCH_ROWS, Adversary, Minimum
from .ball import Coordinates, condensed, degree, unit
from .draws import N_DRAWS, t_quantiles, value_draws
from .ranges import Censor, value_limits

MOST_QUADRATIC = 600
N_LOW_DRAWS = 3
# The share of the draws below a minimum may miss the stated one by this part of it, and this many
# draws. So much can be their own error.
TOLERATED_SHARE, TOLERATED_DRAWS = 0.08, 2
# Given enough draws in the tail, the values may differ by this share of the reward's spread.
TOLERATED_GAP, ENOUGH_DRAWS = 0.02, 50
STRETCHES = (1.5, 2.5, 4.0)


class EllipsoidAdversary(Adversary):
    def __init__(self, sem: UncertainSEM, settings: Settings) -> None:
        super().__init__(sem, settings)
        self.coordinates = Coordinates(sem, settings.deadline)
        self.radius = self.coordinates.ellipsoid.radius(sem.percentile)
        self.censor = Censor(sem)

    def minimise(self, objective: Objective, hints: Sequence[Floats] = ()) -> Minimum:
        """Where the worst SEM breaks a stated range, the censored quantile takes its place."""
        found = self._minimise(objective, hints)
        floor = value_limits(objective)[0] if self.sem.ranges else -np.inf
        if found.value >= floor and np.allclose(self.censor(found.model), found.model, 0, 1e-7):
            return found
        few, (values, points) = condensed(objective), value_draws(objective, self.settings.seed)
        ellipsoid = self.coordinates.ellipsoid
        point = np.linalg.lstsq(ellipsoid.axes, found.model - ellipsoid.centre)[0]
        model = self._model(self._calibrated(few, point, values, points[values.argmin()]))
        value, boxes = max(objective.value(model), floor), self._boxes(model, point)
        return Minimum(
            model, value, min(max(found.bound, floor), value), found.timed_out, boxes, values
        )

    def _model(self, point: Floats) -> Floats:
        return self.censor(self.coordinates.model(point))

    def _boxes(self, model: Floats, point: Floats) -> tuple[Box, ...]:
        """The ellipsoid's, widened to hold a `model` that was made from this `point`."""
        reach = max(float(np.linalg.norm(point)), self.radius)
        boxes = ellipsoid_boxes(self.coordinates.ellipsoid, self.sem.fits, reach)
        return tuple(
            Box(np.minimum(box.lower, part), box.nominal, np.maximum(box.upper, part))
            for box, part in zip(boxes, Layout(self.sem).split(model), strict=True)
        )

    def _minimise(self, objective: Objective, hints: Sequence[Floats]) -> Minimum:
        nominal, order = objective.layout.nominal, degree(objective)
        if not order or not (objective.responsive or objective.population.choices.any()):
            value = objective.value(nominal)
            return Minimum(nominal, value, value, False)
        if order == 1:
            value, slope = self.coordinates.value_and_slope(objective, nominal)
            model = self.coordinates.model(-self.radius * unit(slope))
            lowest = objective.value(model)
            bound = value - self.radius * float(np.linalg.norm(slope))
            draws = value + np.linalg.norm(slope) * t_quantiles(self.coordinates.ellipsoid.freedom)
            return Minimum(model, lowest, min(bound, lowest), False, draws=draws)

        halfway = self.settings.deadline - min(self.settings.seconds_left, 1e9) / 2
        few = condensed(objective)
        values, points = value_draws(few, self.settings.seed, halfway)
        low = points[np.argsort(values)[:N_LOW_DRAWS]]
        if order == 2 and few.free.sum() <= MOST_QUADRATIC:
            point, bound = self._quadratic(few)
        else:
            sample = few.thinned(10 * SEARCH_ROWS, [nominal])
            starts = [self.coordinates.downhill(sample, model) for model in (nominal, *hints)]
            point, is_late = (
                self._search(few, [*starts, *unit(low)]),
                self.settings.seconds_left < 0,
            )
            bound = value_limits(objective)[0] if is_late else relaxed_bound(objective)
        point = self._calibrated(few, point, values, low[0])
        model = self._model(point)
        boxes = self._boxes(model, point)
        value, late = (
            objective.value(model),
            self.settings.seconds_left < 0 or len(values) < N_DRAWS,
        )
        return Minimum(model, value, min(bound, value), late, boxes, values)

    def probe(self, objective: Objective, model: Floats) -> Floats:
        sample = condensed(objective).thinned(SEARCH_ROWS, [model])
        start = self.radius * self.coordinates.downhill(sample, model)
        return self._model(self.coordinates.descend(sample, start, self.radius)[1])

    def saddle_point(self, smooth: Objective, sharp: Objective) -> Floats:
        point = np.zeros(self.coordinates.size)
        closer = 2 if sharp.corrected else 5
        for objective, size in ((smooth, SEARCH_ROWS), (sharp, closer * SEARCH_ROWS)):
            sample = objective.thinned(size, [self.coordinates.model(point)])
            point = self.coordinates.descend(sample, point, self.radius)[1]
        return self._model(point)

    def _calibrated(
        self, objective: Objective, point: Floats, values: Floats, lowest: Floats
    ) -> Floats:
        """Move the minimum along its ray until it is the quantile that the percentile promises.

        Only for a linear value are the two the same. One that can fall in many ways at once has a
        lower quantile, and one that levels off, as shares do, a higher. `lowest` is a low draw.
        """

        def value(at: Floats) -> float:
            return objective.value(self._model(at))

        found, tail = value(point), 0.5 - self.sem.percentile / 200
        slack, forecast = (
            TOLERATED_SHARE * tail + TOLERATED_DRAWS / len(values),
            forecast_of(values),
        )
        goal = min(found, forecast.quantile(tail + slack))
        goal = max(goal, forecast.quantile(tail - slack)) if tail > slack else goal
        most = TOLERATED_GAP * np.nanstd(self.sem.sample.codes[:, self.sem.schema.outcome])
        if tail * len(values) >= ENOUGH_DRAWS:
            goal = float(
                np.clip(goal, forecast.quantile(tail) - most, forecast.quantile(tail) + most)
            )
        if goal == found:
            return point
        ends = [0 * point] if goal > found else [*np.outer(STRETCHES, point), lowest]
        for end in ends:
            if (value(end) - goal) * (found - goal) < 0:
                share = brentq(
                    lambda s, way: value(point + s * way) - goal, 0, 1, (end - point,), xtol=1e-6
                )
                return point + share * (end - point)
        return ends[0] if goal > found else min(point, *ends, key=value)

    def _search(self, objective: Objective, directions: list[Floats]) -> Floats:
        coordinates, points = self.coordinates, [np.zeros(self.coordinates.size)]
        sample = objective.thinned(SEARCH_ROWS, [objective.layout.nominal])
        for direction in tracked(directions, "Searches"):
            points.append(coordinates.descend(sample, self.radius * direction, self.radius)[1])
            if self.settings.seconds_left < 0:
                break
        point = min(points, key=lambda at: objective.value(coordinates.model(at)))
        # A curve is slow to ask, and the draws set the value in any case.
        if sample is objective or objective.corrected or self.settings.seconds_left < 0:
            return point
        closer = objective.thinned(10 * SEARCH_ROWS, [coordinates.model(point)])
        return coordinates.descend(closer, point, self.radius)[1]

    def _quadratic(self, objective: Objective) -> tuple[Floats, float]:
        """The minimum and its bound, where the value is quadratic in the coefficients."""
        centre, axes = self.coordinates.ellipsoid.centre, self.coordinates.ellipsoid.axes
        level, gradient = objective.value_and_gradient(centre)
        free = np.flatnonzero(objective.free)
        steps = centre + np.eye(len(centre))[free]
        hessian = np.array([objective.value_and_gradient(step)[1] - gradient for step in steps])
        basis, triangle = np.linalg.qr(axes[free].T)  # no other direction moves the value
        in_ball = triangle @ gradient[free], triangle @ hessian[:, free] @ triangle.T
        point, change = minimum_in_ball(*in_ball, self.radius)
        return basis @ point, level + change
