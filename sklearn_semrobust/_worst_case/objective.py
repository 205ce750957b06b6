"""A policy's mean reward as a function of the SEM's coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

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
    # A search changes few coefficients at a time, so the last results are often still good.
    last: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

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

    def thinned(self, size: int, near: Sequence[Floats]) -> "Objective":
        """The objective on a sample of the rows, favouring those that the given SEMs weigh most."""
        if len(self.population) <= size:
            return self
        emphasis = np.sqrt(sum(self.state(model).weights ** 2 for model in near))
        return replace(self, population=self.population.thinned(size, emphasis / emphasis.sum()))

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
        parts, population = self.layout.split(model.copy()), self.population
        realised = self.last["realised"] = self.contexts.realise(
            parts, population.features, population.noise, self.last.get("realised")
        )
        weights = self.population.mass * np.maximum(realised.likelihood, 1e-250)
        return State(parts, realised, weights / weights.sum(), float(weights.sum()))

    def choices(self, state: State) -> Floats:
        if not self.responsive:
            return self.population.choices[self.actions]
        features = state.realised.features
        if self.last.get("acted on") is not features:
            choices = self._act(self.population.rows, features)
            self.last.update({"choices": choices, "acted on": features})
        return self.last["choices"]

    def expected(self, state: State) -> Floats:
        features = state.realised.features
        terms = b"".join(state.parts[index].tobytes() for index in self.rewards.order)
        if self.last.get("rewarded") is not features or self.last["terms"] != terms:
            expected = self.rewards.expected(state.parts, features, self.noise, self.actions)
            self.last.update(expected=expected, rewarded=features, terms=terms)
        return self.last["expected"]

    def value(self, model: Floats) -> float:
        state = self.state(model)
        return float(state.weights @ self.row_values(self.choices(state), self.expected(state)))

    def row_values(self, choices: Floats, expected: Floats) -> Floats:
        return np.einsum("an,an->n", choices, expected)

    def value_and_gradient(self, model: Floats, *, respond: bool = True) -> tuple[float, Floats]:
        """Unless told to `respond`, the gradient holds the policy's choices fixed."""
        state = self.state(model)
        choices, features = self.choices(state), state.realised.features
        gradient = np.zeros(len(model))
        by_part = self.layout.split(gradient)
        expected, by_feature = self.rewards.add_gradient(
            by_part, state.parts, features, self.noise, self.actions, choices * state.weights
        )
        if self.responsive and respond:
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
