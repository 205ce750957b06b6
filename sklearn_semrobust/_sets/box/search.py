"""Local search for the lowest value in the box, from several starts."""

import contextlib
import copy
import time
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.optimize import Bounds, minimize

from ..._state import Bools, Floats, Ints
from ..._value.objective import Objective

IMPROVEMENT = 1e-10
TOLERANCE = 1e-7
HASTY_TOLERANCE = 1e-5
MOST_SCANNED = 200
MOST_KICKED = 40
GRID_SIZES = (5, 65)
SCATTERED_POINTS = 16


class Search:
    """Moves in the unit cube of an objective's free coefficients.

    Past `deadline`, every move returns the best point that it has.
    """

    def __init__(self, objective: Objective, deadline: float) -> None:
        self.objective, self.deadline, self.tolerance = objective, deadline, TOLERANCE
        self.free = np.flatnonzero(objective.free)
        self.lower = objective.layout.lower[self.free]
        self.upper = objective.layout.upper[self.free]
        schema = objective.sem.schema
        read = schema.with_ancestors(list(objective.responsive))
        steering = objective.layout.mask(set(read) & set(objective.contexts.recomputed))
        # These move rows across the policy's boundaries, where gradients are only estimates.
        self.rough = steering[self.free]
        intercepts = np.zeros(len(steering), dtype=bool)
        for index, part in enumerate(objective.layout.split(intercepts)):
            part[..., 0] = index != schema.outcome
        self.upstream_intercepts = objective.layout.with_anchors(intercepts)[self.free]

    @property
    def expired(self) -> bool:
        return time.monotonic() > self.deadline

    @cached_property
    def grid_sizes(self) -> Ints:
        """Two ends, or for a rough coefficient enough points to move a context by half its spread.

        A coarser grid could step over a narrow region in which the policy does badly.
        """
        objective, layout = self.objective, self.objective.layout
        if not self.rough.any():
            return np.full(len(self.free), 2)
        quiet, spreads = layout.nominal.copy(), np.ones(len(layout.nominal))
        for index in objective.contexts.recomputed:
            layout.split(quiet)[index][..., -1] = layout.split(layout.lower)[index][..., -1]
        features = objective.state(quiet).realised.features
        for index in objective.contexts.recomputed:
            layout.split(spreads)[index][:] = features[objective.contexts.rows[index]].std()
        steps = 2 * (self.upper - self.lower) / np.maximum(spreads[self.free], 1e-9)
        return np.where(self.rough, np.clip(np.ceil(steps) + 1, *GRID_SIZES), 2).astype(np.intp)

    def inner_points(self, seed: int) -> list[Floats]:
        """Each environment's own SEM, and the nominal one with its rough coefficients scattered."""
        nominal = self.objective.layout.nominal
        points = [self.point(model) for model in self.objective.layout.of_environments()]
        count = SCATTERED_POINTS * min(int(self.rough.sum()), 4)
        draws = np.random.default_rng(seed).random((count, len(self.free)))
        return [*points, *np.where(self.rough, draws, self.point(nominal))]

    def model(self, point: Floats) -> Floats:
        model = self.objective.layout.nominal.copy()
        model[self.free] = np.clip(
            (1 - point) * self.lower + point * self.upper, self.lower, self.upper
        )
        return model

    def point(self, model: Floats) -> Floats:
        return np.clip((model[self.free] - self.lower) / (self.upper - self.lower), 0, 1)

    def value(self, point: Floats) -> float:
        return self.objective.value(self.model(point))

    def descend(self, start: Floats) -> tuple[float, Floats]:
        """Follow gradients. Rough coefficients get a few steps, since each one calls the policy."""
        value, point = self.plunge(start)
        if self.rough.any():
            _, moved = self._follow(point, self.rough)
            if (moved != point).any():
                return self._follow(moved, ~self.rough)
        return value, point

    def plunge(self, start: Floats) -> tuple[float, Floats]:
        """A cheaper descent, in which rough coefficients only jump to their ends."""
        if self.rough.any():
            _, start = self._follow(start, np.ones(len(start), dtype=bool), corners_only=True)
        return self._follow(start, ~self.rough)

    def scan(self, value: float, point: Floats) -> tuple[float, Floats]:
        """Try each coefficient at its ends, which can both be minima, and rough ones between."""
        widest = np.argsort(self.lower - self.upper, kind="stable")[:MOST_SCANNED]
        for coordinate in widest:
            levels = np.linspace(0, 1, self.grid_sizes[coordinate])
            value, point = self._try(value, point, coordinate, levels)
        return value, point

    def refine(self, value: float, point: Floats) -> tuple[float, Floats]:
        """Narrow in on the rough coefficients by values alone."""
        rough: Ints = np.flatnonzero(self.rough)[:MOST_SCANNED]
        for finer in (2, 5, 15):
            moved = []
            for coordinate in rough:
                step = 1 / (finer * (self.grid_sizes[coordinate] - 1))
                levels = np.clip(point[coordinate] + np.array([-step, step]), 0, 1)
                value, point = self._try(value, point, coordinate, levels)
                moved.append(0 < point[coordinate] < 1)
            rough = rough[np.array(moved, dtype=bool)]
        return value, point

    def sampled(self, size: int, near: Sequence[Floats]) -> "Search":
        """The search on a sample of the rows, which is most precise `near` the given points."""
        if len(self.objective.population) <= size:
            return self
        return Search(self.objective.thinned(size, [self.model(p) for p in near]), self.deadline)

    def hasty(self) -> "Search":
        """The search with descents that go only far enough to tell one basin from another."""
        result = copy.copy(self)
        result.tolerance = HASTY_TOLERANCE
        return result

    def random_corners(self, seed: int, n_pairs: int) -> list[Floats]:
        """Opposite pairs, so that every coefficient starts at both of its ends."""
        corners = np.random.default_rng(seed).integers(0, 2, (n_pairs, len(self.free)))
        return list(np.vstack([corners, 1 - corners]).astype(float))

    def settle(self, value: float, point: Floats) -> tuple[float, Floats]:
        """Alternate scans and descents until neither helps."""
        for _ in range(4):
            scanned, moved = self.scan(value, point)
            if scanned > value - 100 * TOLERANCE:
                return scanned, moved
            value, point = self.descend(moved)
        return value, point

    def kick(self, value: float, point: Floats) -> tuple[float, Floats]:
        """Flip each intercept and let the rest adapt.

        Making a group both common and badly off takes two changes, neither of which helps alone.
        """
        for coordinate in np.flatnonzero(self.upstream_intercepts)[:MOST_KICKED]:
            trial, others = point.copy(), ~self.rough
            trial[coordinate], others[coordinate] = point[coordinate] < 0.5, False
            trial_value, trial = self._follow(self._follow(trial, others)[1], ~self.rough)
            if trial_value < value - 10 * self.tolerance:
                value, point = self.descend(trial)
        return value, point

    def _follow(
        self, start: Floats, moving: Bools, *, corners_only: bool = False
    ) -> tuple[float, Floats]:
        """Jump to the corner that the gradient points at while that helps, then run L-BFGS-B."""
        best_value, best, slope = np.inf, start, np.zeros(len(start))
        rough = bool((moving & self.rough).any()) and not corners_only

        def visit(point: Floats) -> tuple[float, Floats]:
            nonlocal best_value, best, slope
            if best_value < np.inf and (point == best).all():
                return best_value, slope
            value, gradient = self.objective.value_and_gradient(self.model(point), respond=rough)
            gradient = gradient[self.free] * (self.upper - self.lower) * moving
            if value < best_value:
                best_value, best, slope = value, point.copy(), gradient
            if self.expired:
                raise TimeoutError
            return value, gradient

        with contextlib.suppress(TimeoutError):
            visit(start)
            previous = np.inf
            while best_value < previous - IMPROVEMENT:
                previous = best_value
                visit(np.where(slope == 0, best, slope < 0))
            pull = np.abs(slope[np.where(slope < 0, best < 1, best > 0)]).max(initial=0.0)
            if pull > IMPROVEMENT and not corners_only:
                # L-BFGS-B's first step is the gradient itself, so it must be of the cube's size.
                minimize(
                    lambda point: tuple(part / pull for part in visit(point)),
                    best,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=Bounds(0, 1),
                    options={"maxfun": 8 if rough else 200, "maxls": 3 if rough else 20}
                    | {
                        "ftol": self.tolerance / max(pull, abs(best_value)),
                        "gtol": self.tolerance / pull,
                    },
                )
        return best_value, best

    def _try(
        self, value: float, point: Floats, coordinate: int, levels: Floats
    ) -> tuple[float, Floats]:
        for level in levels[levels != point[coordinate]]:
            if self.expired:
                break
            trial = point.copy()
            trial[coordinate] = level
            if (trial_value := self.value(trial)) < value - IMPROVEMENT:
                value, point = trial_value, trial
        return value, point
