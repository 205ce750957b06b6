"""Local search for the lowest value in the box, from several starts."""

import time
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from .._state import Floats, Ints
from .objective import Objective

IMPROVEMENT = 1e-10
MOST_SCANNED = 200
GRID = np.linspace(0, 1, 9)


class Search:
    """Moves in the unit cube of an objective's free coefficients.

    Past `deadline`, every move returns the best point that it has.
    """

    def __init__(self, objective: Objective, deadline: float) -> None:
        self.objective, self.deadline = objective, deadline
        self.free = np.flatnonzero(objective.free)
        self.lower = objective.layout.lower[self.free]
        self.upper = objective.layout.upper[self.free]
        schema = objective.contexts.sem.schema
        steering = objective.layout.mask(schema.with_ancestors(list(objective.responsive)))
        # These move rows across the policy's boundaries, where gradients are only estimates.
        self.rough = steering[self.free]

    @property
    def expired(self) -> bool:
        return time.monotonic() > self.deadline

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

    def descend(self, start: Floats, *, hold_rough: bool = False) -> tuple[float, Floats]:
        """Jump to the corner that the gradient points at while that helps, then run L-BFGS-B."""
        best_value, best = np.inf, start
        moving = ~self.rough if hold_rough else np.ones(len(start), dtype=bool)

        def visit(point: Floats) -> tuple[float, Floats]:
            nonlocal best_value, best
            value, gradient = self.objective.value_and_gradient(self.model(point))
            if value < best_value:
                best_value, best = value, point.copy()
            if self.expired:
                raise TimeoutError
            return value, gradient[self.free] * (self.upper - self.lower) * moving

        try:
            value, gradient = visit(start)
            steepness = np.abs(gradient).max(initial=0.0)
            while True:
                corner = np.where(gradient == 0, best, gradient < 0)
                if (corner == best).all():
                    return best_value, best
                previous, (value, gradient) = value, visit(corner)
                if value > previous - IMPROVEMENT:
                    break
            smooth = hold_rough or not self.rough.any()
            minimize(
                lambda point: tuple(part / steepness for part in visit(point)),
                best,
                jac=True,
                method="L-BFGS-B",
                bounds=[(0, 1)] * len(start),
                options={"maxfun": 150 if smooth else 25, "maxls": 20 if smooth else 4}
                | {"ftol": 1e-9, "gtol": 1e-5},
            )
        except TimeoutError:
            pass
        return best_value, best

    def scan(self, value: float, point: Floats) -> tuple[float, Floats]:
        """Try each coefficient at its ends, since both can be local minima, and rough ones between."""
        widest = np.argsort(self.lower - self.upper, kind="stable")[:MOST_SCANNED]
        for coordinate in widest:
            levels = GRID if self.rough[coordinate] else GRID[[0, -1]]
            value, point = self._try(value, point, coordinate, levels)
        return value, point

    def refine(self, value: float, point: Floats) -> tuple[float, Floats]:
        """Narrow in on the rough coefficients by values alone."""
        rough: Ints = np.flatnonzero(self.rough)[:MOST_SCANNED]
        for step in GRID[1] / np.array([1, 3, 9]):
            moved = []
            for coordinate in rough:
                levels = np.clip(point[coordinate] + np.array([-step, step]), 0, 1)
                value, point = self._try(value, point, coordinate, levels)
                moved.append(0 < point[coordinate] < 1)
            rough = rough[np.array(moved, dtype=bool)]
        return value, point

    def explore(self, starts: Sequence[Floats], n_kept: int) -> list[tuple[float, Floats]]:
        """Descend from every start, and improve the best few distinct ends by scans."""
        ends: list[tuple[float, Floats]] = []
        for value, point in sorted(map(self.descend, starts), key=lambda end: end[0]):
            if len(ends) < n_kept and all(abs(value - other) > 1e-7 for other, _ in ends):
                ends.append((value, point))
        return sorted((self._settle(*end) for end in ends), key=lambda end: end[0])

    def _settle(self, value: float, point: Floats) -> tuple[float, Floats]:
        for _ in range(4):
            scanned, moved = self.scan(value, point)
            if scanned > value - 1e-6:
                return scanned, moved
            value, point = self.descend(moved)
        return value, point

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
