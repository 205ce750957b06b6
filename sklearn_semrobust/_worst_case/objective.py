"""A policy's mean reward as a function of the SEM's coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._state import Bools, Floats, Ints, UncertainSEM
from .contexts import ContextModel, Realised
from .layout import Layout, stacked
from .population import Population, logged_population
from .rewards import Noise, RewardModel

# How far contexts are nudged, in standard deviations, to see how the policy's choices respond.
NUDGE = 0.1


@dataclass(frozen=True)
class Policy:
    """A policy as the search sees it.

    `act` takes rows of the sample and the stacked features of the contexts in `reads`, and returns
    probabilities as actions by rows. None keeps the logged actions. `also_distinct` codes the
    columns outside the graph that it may read.
    """

    act: Callable[[Ints, Floats], Floats] | None
    reads: tuple[int, ...] = ()
    also_distinct: Sequence[Floats] = field(default=())


@dataclass(frozen=True)
class State:
    """The population under one SEM. `coverage` is its total weight before it is scaled to 1."""

    parts: list[Floats]
    realised: Realised
    weights: Floats
    coverage: float


@dataclass(frozen=True)
class Objective:
    """The mean reward, in the outcome's coded units.

    `responsive` are the moving continuous contexts that the policy reads. Without any, its choices
    are fixed and stand in the population. `actions` are those that it may take.
    """

    layout: Layout
    contexts: ContextModel
    rewards: RewardModel
    population: Population
    policy: Policy
    responsive: tuple[int, ...]
    actions: Ints

    @classmethod
    def of(cls, sem: UncertainSEM, policy: Policy) -> "Objective":
        contexts, rewards = ContextModel(sem, policy.reads), RewardModel(sem)
        population = logged_population(contexts, rewards.noisy, policy.also_distinct)
        actions = np.arange(sem.schema.n_actions)
        logging = cls(Layout(sem), contexts, rewards, population, policy, (), actions)
        return logging if policy.act is None else logging.under(policy)

    def under(self, policy: Policy) -> "Objective":
        """The objective of another policy, which reads no further contexts."""
        responsive = tuple(index for index in policy.reads if index in self.contexts.recomputed)
        actions = np.arange(self.contexts.sem.schema.n_actions)
        result = replace(self, policy=policy, responsive=responsive, actions=actions)
        if responsive:
            return result
        choices = result._act(self.population.rows, self.population.features)
        population = replace(self.population, choices=choices)
        return replace(result, population=population, actions=np.flatnonzero(choices.any(axis=1)))

    def thinned(self, size: int) -> "Objective":
        return replace(self, population=self.population.thinned(size))

    @property
    def noise(self) -> Noise:
        return self.population.noise

    @property
    def free(self) -> Bools:
        """The uncertain coefficients that can change the value."""
        free = self.layout.mask([*self.contexts.moving, *self.rewards.order])
        parts = self.layout.split(free)
        for index in self.rewards.order:
            parts[index][..., -1] = index in self.rewards.noisy
            if self.rewards.variables[index].intervened:
                parts[index][~np.isin(np.arange(len(parts[index])), self.actions)] = False
        return free & (self.layout.upper > self.layout.lower)

    def state(self, model: Floats) -> State:
        parts = self.layout.split(model)
        realised = self.contexts.realise(parts, self.population.features, self.population.noise)
        weights = self.population.mass * np.maximum(realised.likelihood, 1e-250)
        return State(parts, realised, weights / weights.sum(), float(weights.sum()))

    def choices(self, state: State) -> Floats:
        if self.responsive:
            return self._act(self.population.rows, state.realised.features)
        return self.population.choices[self.actions]

    def expected(self, state: State) -> Floats:
        return self.rewards.expected(state.parts, state.realised.features, self.noise, self.actions)

    def value(self, model: Floats) -> float:
        state = self.state(model)
        return float(state.weights @ self.row_values(self.choices(state), self.expected(state)))

    def row_values(self, choices: Floats, expected: Floats) -> Floats:
        return np.einsum("an,an->n", choices, expected)

    def value_and_gradient(self, model: Floats) -> tuple[float, Floats]:
        state = self.state(model)
        choices, features = self.choices(state), state.realised.features
        gradient = np.zeros(len(model))
        by_part = self.layout.split(gradient)
        expected, by_feature = self.rewards.add_gradient(
            by_part, state.parts, features, self.noise, self.actions, choices * state.weights
        )
        if self.responsive:
            self._add_response(by_feature, state, expected)
        values = self.row_values(choices, expected)
        value = float(state.weights @ values)
        by_log_weight = state.weights * (values - value)
        self.contexts.add_gradient(
            by_part, state.parts, state.realised, self.population.noise, by_feature, by_log_weight
        )
        return value, gradient

    def _act(self, rows: Ints, features: Floats) -> Floats:
        assert self.policy.act is not None
        return self.policy.act(rows, features[stacked(self.contexts.rows, self.policy.reads)])

    def _add_response(self, by_feature: Floats, state: State, expected: Floats) -> None:
        """Estimate what is lost or gained as rows cross the policy's boundaries.

        Each row is nudged in its own random direction, so one call serves all the contexts.
        """
        moved, size = stacked(self.contexts.rows, self.responsive), len(self.population)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(moved), size))
        features = np.tile(state.realised.features, 2)
        features[moved] += NUDGE * np.hstack([signs, -signs])
        choices = self._act(np.tile(self.population.rows, 2), features)
        change = self.row_values(choices[:, :size] - choices[:, size:], expected)
        by_feature[moved] += state.weights * change * signs / (2 * NUDGE)
