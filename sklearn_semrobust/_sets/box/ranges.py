"""Keeping the variables' means inside their stated ranges.

An SEM is admitted if each such variable's mean lies in its range under every constant action. This
does not depend on the policy. The mean reward of the policy at hand must keep its range as well,
unless it is net of costs or of a reference's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from ..._inputs.messages import listing
from ..._numerics.solvers import Settings
from ..._state import Floats, UncertainSEM
from ..._value.layout import Layout, last_admitted
from ..._value.objective import Objective
from ..base import Minimum
from ..means import means_of
from .minimum import minimise
from .search import Search

TOLERANCE = 1e-7
BISECTIONS = 30
RANDOM_PAIRS = 2


@dataclass(frozen=True)
class Limit:
    """Requires `sign * (mean - end)` not to be negative."""

    variable: int
    mean: Objective
    sign: float
    end: float

    def slack(self, model: Floats) -> float:
        return self.sign * (self.mean.value(model) - self.end)

    def gradient(self, model: Floats) -> Floats:
        return self.sign * self.mean.value_and_gradient(model)[1]


class Ranges:
    def __init__(self, sem: UncertainSEM, settings: Settings) -> None:
        self.sem, self.settings, self.layout = sem, settings, Layout(sem)
        self.lowest_reward = sem.ranges.get(sem.schema.outcome, (-np.inf, np.inf))[0]
        if sem.schema.costs or sem.anchors is not None:
            self.lowest_reward = -np.inf
        self.limits = [
            Limit(index, mean, sign, end)
            for index, ends in sem.ranges.items()
            if np.isfinite(ends).any()
            for mean in means_of(sem, index)
            for sign, end in zip((1, -1), ends, strict=True)
            if np.isfinite(end)
        ]

    def minimise(self, objective: Objective, hints: Sequence[Floats] = ()) -> Minimum:
        """The box's bound still holds, since ranges only take SEMs away."""
        found = minimise(objective, self.settings, hints)
        if _keeps(self._limits_for(objective), found.model):
            return found
        search = Search(objective, self.settings.deadline)
        corners = map(search.model, search.random_corners(self.settings.seed, RANDOM_PAIRS))
        model = self._lowest_admitted(objective, [found.model, *hints, *corners])
        value = objective.value(model)
        bound = min(max(found.bound, self.lowest_reward), value)
        return Minimum(model, value, bound, search.expired)

    def admit(self, objective: Objective, model: Floats) -> Floats:
        """`model` if it keeps the ranges, and else a low SEM near it that does."""
        kept = _keeps(self._limits_for(objective), model)
        return model if kept else self._lowest_admitted(objective, [model])

    def _lowest_admitted(self, objective: Objective, starts: list[Floats]) -> Floats:
        limits = self._limits_for(objective)
        anchor = self._find_admitted(limits)
        if anchor is None:
            raise ValueError(self._conflict(limits))
        best = min(anchor, _pull_in(limits, anchor, starts[0]), key=objective.value)
        for start in [*starts, anchor]:
            at_the_floor = objective.value(best) <= self.lowest_reward + TOLERANCE
            if at_the_floor or self.settings.seconds_left < 0:
                break
            end = _pull_in(limits, anchor, self._solve(objective, limits, start))
            best = min(best, end, key=objective.value)
        return best

    def _conflict(self, limits: list[Limit]) -> str:
        """Drop each range in turn, and keep those without which an SEM can be found."""
        needed = sorted({limit.variable for limit in limits})
        for index in list(needed):
            others = [k for k in limits if k.variable in needed and k.variable != index]
            if self._find_admitted(others) is None:
                needed.remove(index)
        return (
            "The problem is infeasible: no SEM was found within the bounds that keeps the means "
            f"inside the ranges of {listing(self.sem.schema.names[index] for index in needed)}. "
            "Widen them in value_ranges."
        )

    def _limits_for(self, objective: Objective) -> list[Limit]:
        if self.lowest_reward == -np.inf:
            return self.limits
        return [*self.limits, Limit(self.sem.schema.outcome, objective, 1, self.lowest_reward)]

    def _find_admitted(self, limits: list[Limit]) -> Floats | None:
        """The nominal SEM if it keeps the limits, and else any other that does."""
        layout, rng = self.layout, np.random.default_rng(self.settings.seed)
        for start in [layout.nominal, *(rng.uniform(layout.lower, layout.upper) for _ in range(4))]:
            if _keeps(limits, start) or _keeps(limits, start := self._solve(None, limits, start)):
                return start
        return None

    def _solve(self, objective: Objective | None, limits: list[Limit], start: Floats) -> Floats:
        """A local minimum by SLSQP. With no objective, the nearest admitted SEM."""
        means = [limit.mean for limit in limits] + ([] if objective is None else [objective])
        free = np.flatnonzero(np.any([mean.free for mean in means], axis=0))
        if not len(free):
            return start
        lower, width = self.layout.lower[free], (self.layout.upper - self.layout.lower)[free]
        first = (start[free] - lower) / width

        def model(point: Floats) -> Floats:
            result = start.copy()
            result[free] = lower + width * np.clip(point, 0, 1)
            return result

        def cost(point: Floats) -> tuple[float, Floats]:
            if objective is None:
                return float((point - first) @ (point - first)) / 2, point - first
            value, gradient = objective.value_and_gradient(model(point))
            return value, gradient[free] * width

        constraint = {
            "type": "ineq",
            "fun": lambda point: [limit.slack(model(point)) for limit in limits],
            "jac": lambda point: [limit.gradient(model(point))[free] * width for limit in limits],
        }
        options = {"maxiter": 60, "ftol": TOLERANCE / 100}
        found = minimize(
            cost,
            first,
            jac=True,
            method="SLSQP",
            bounds=Bounds(0, 1),
            constraints=constraint,
            options=options,
        )
        return model(np.nan_to_num(found.x))


def _pull_in(limits: list[Limit], inside: Floats, outside: Floats) -> Floats:
    """The admitted SEM that is nearest to `outside` on the line from `inside`."""
    if _keeps(limits, outside):
        return outside
    return last_admitted(lambda model: _keeps(limits, model), inside, outside, BISECTIONS)


def _keeps(limits: list[Limit], model: Floats) -> bool:
    return all(limit.slack(model) >= -TOLERANCE for limit in limits)
