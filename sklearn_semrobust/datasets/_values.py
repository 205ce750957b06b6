"""A policy's true value in one environment of the benchmark, and its minimum over all."""

from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ._equations import (
    ACTION,
    AFTER_ACTION,
    CONTEXTS,
    Values,
    binary_states,
    variable_of,
)
from ._family import Family
from ._policies import Rule
from ._search import minimise

Environment = dict[str, float]
N_POINTS = 2**12
# Environments times rows in one pass; larger arrays fall out of the cache.
BATCH_CELLS = 2**15


@cache
def _normal_points() -> dict[str, np.ndarray]:
    """Sobol points and their mirror images, which make every mean exact."""
    half = qmc.Sobol(len(CONTEXTS), scramble=False).random(N_POINTS // 2) + 1 / N_POINTS
    return dict(zip(CONTEXTS, ndtri(np.vstack([half, 1 - half])).T, strict=True))


class Integrator:
    """Means over the contexts of a family's environments."""

    def __init__(self, family: Family) -> None:
        self.equations = family.equations
        self.lower, self.base, self.upper = (
            family.ranges[column].to_dict() for column in ("lower", "base", "upper")
        )
        self.free = [name for name in self.base if self.lower[name] < self.upper[name]]

    def contexts(self, environment: Values) -> tuple[Values, np.ndarray]:
        """Contexts and weights that stand for the environment's distribution."""
        if self.equations.variant == "binary":
            states = binary_states(CONTEXTS)
            return states, self.equations.probability(CONTEXTS, states, environment)
        contexts = self.equations.simulate(CONTEXTS, {}, environment, _normal_points())
        return contexts, np.full(N_POINTS, 1 / N_POINTS)

    def value(self, rule: Rule, environment: Values) -> float:
        cases, weights = self._cases(rule, environment)
        return (self.equations.expected_reward(cases, environment) @ weights).item()

    def minimum(self, rule: Rule) -> tuple[float, Environment]:
        """The lowest value over the ranges, and an environment that has it."""
        costly = [name for name in self.free if variable_of(name) in CONTEXTS]
        if self.equations.variant in ("linear", "noisy"):
            return self._linear_minimum(rule, costly)
        smooth = [name for name in self.free if name not in costly]

        @lru_cache(maxsize=64)
        def cases_at(shares: tuple[float, ...]) -> tuple[Values, np.ndarray]:
            return self._cases(rule, self._at(costly, np.array(shares)))

        def objective(points: np.ndarray) -> np.ndarray:
            values = np.empty(len(points))
            settings = points[:, : len(costly)]
            for setting in set(map(tuple, settings)):
                cases, weights = cases_at(setting)
                rows = np.flatnonzero((settings == setting).all(axis=1))
                for batch in np.array_split(rows, -(-len(rows) * len(weights) // BATCH_CELLS)):
                    environments = self._at(smooth, points[batch, len(costly) :].T[:, :, None])
                    values[batch] = self.equations.expected_reward(cases, environments) @ weights
            return values

        value, point = minimise(objective, len(costly), len(smooth))
        return value, self._at(costly + smooth, point)

    def _cases(self, rule: Rule, environment: Values) -> tuple[Values, np.ndarray]:
        """The pairs of context and action that occur, and their probabilities."""
        contexts, weights = self.contexts(environment)
        probabilities = rule(contexts)
        rows, actions = np.nonzero(probabilities > 0)
        cases = {name: contexts[name][rows] for name in CONTEXTS} | {ACTION: actions}
        return cases, weights[rows] * probabilities[rows, actions]

    def _at(self, names: list[str], shares: np.ndarray) -> Environment:
        """The base environment, with the named parameters a share of the way up their ranges."""
        return self.base | {
            name: (1 - share) * self.lower[name] + share * self.upper[name]
            for name, share in zip(names, shares, strict=True)
        }

    def _linear_minimum(self, rule: Rule, costly: list[str]) -> tuple[float, Environment]:
        """Search the contexts' parameters only.

        The value is linear in each other parameter, so its minimum is at one of their corners.
        """
        shifts = [name for name in self.free if variable_of(name) == "X5"]
        shift_corners = _corners(len(shifts))
        shifted = self._at(shifts, shift_corners[:, :, None])
        later, later_corners, (constant, per_x0, per_x5) = self._reward_planes

        def worst_corner(point: np.ndarray) -> tuple[float, np.ndarray]:
            cases, weights = self._cases(rule, self._at(costly, point))
            x5 = np.atleast_1d(self.equations.simulate(["X5"], cases, shifted, {})["X5"] @ weights)
            worst_shift = np.where(per_x5 > 0, x5.argmin(), x5.argmax())
            values = constant + per_x0 * (cases["X0"] @ weights) + per_x5 * x5[worst_shift]
            worst = values.argmin()
            corner = np.append(shift_corners[:, worst_shift[worst]], later_corners[:, worst])
            return values[worst], corner

        value, point = minimise(
            lambda points: np.array([worst_corner(point)[0] for point in points]), len(costly), 0
        )
        return value, self._at(costly + shifts + later, np.append(point, worst_corner(point)[1]))

    @cached_property
    def _reward_planes(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The mean reward as a plane over X0 and X5, at each corner of the later parameters."""
        variables = AFTER_ACTION[1:]
        names = [n for n in self.free if variable_of(n) in variables and not n.endswith(":sd")]
        corners = _corners(len(names))
        probes = {"X0": np.array([[0.0], [1.0], [0.0]]), "X5": np.array([[0.0], [0.0], [1.0]])}
        planes = self.equations.simulate(variables, probes, self._at(names, corners), {})["Y"]
        planes[1:] -= planes[0]
        return names, corners, planes


def _corners(n_dimensions: int) -> np.ndarray:
    """The corners of the unit cube, one per column."""
    return (np.arange(2**n_dimensions) >> np.arange(n_dimensions)[:, None] & 1).astype(bool)
