"""A policy's mean reward as a function of the SEM's coefficients.

The value is an average over the logged rows, so it is deterministic.

- Contexts that do not shift keep their logged values, and with them any dependence that the graph
  omits. A continuous context that shifts is computed again from the row's own residual.
- A discrete context that shifts reweights the rows by a likelihood ratio against the logged mixture
  of environments. Where it is cheap, other rows also stand in for combinations of levels with under
  50 logged rows. These lose any dependence that the graph omits, and a warning says if that can
  matter.
- Discrete mediators are summed over their levels, up to 1,024 joint levels. A continuous mediator
  that feeds a discrete variable keeps the row's own residual. A row without one, as at a site that
  has not acted, gets a quantile of the others'.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._state import Bools, Floats, Ints, UncertainSEM
from .contexts import ContextModel, Realised
from .correcting import NUDGE, nudges
from .layout import Layout, picked, stacked
from .population import Population, logged_population, mean_row, means_by_action
from .rewards import Noise, RewardModel
from .variables import reward_model

# The step, as a share of an interval, for gradients through the hull's stacked models.
DIFFERENCE_STEP = 0.01


@dataclass(frozen=True)
class Policy:
    """A policy as the search sees it.

    `act` takes rows of the sample and the stacked features of the contexts in `reads`, and returns
    probabilities as actions by rows. None keeps the logged actions. `also_distinct` codes the
    columns outside the graph that it may read. What `is_logging` is only a model of the logs.
    """

    act: Callable[[Ints, Floats], Floats] | None
    reads: tuple[int, ...] = ()
    also_distinct: Sequence[Floats] = field(default=())
    is_logging: bool = False

    @property
    def can_be_followed(self) -> bool:
        return self.act is not None and not self.is_logging


@dataclass(frozen=True)
class State:
    """The population under one SEM. `coverage` is its total weight before it is scaled to 1."""

    parts: list[Floats]
    realised: Realised
    weights: Floats
    coverage: float


@dataclass
class Last:
    """A search changes few coefficients at a time, so the last results are often still good."""

    realised: Realised | None = None
    # Each with the features, and any coefficients, that gave it.
    choices: tuple[Floats, Floats] | None = None
    expected: tuple[Floats, Floats, bytes] | None = None


@dataclass(frozen=True)
class Objective:
    """The mean reward, less that of the `reference` if there is one, in the outcome's coded units.

    `responsive` are the moving continuous contexts that either policy reads. Without any, the
    choices are fixed and stand in the population. `actions` are those that can count.
    """

    layout: Layout
    contexts: ContextModel
    rewards: RewardModel
    population: Population
    policy: Policy
    responsive: tuple[int, ...]
    actions: Ints
    reference: Policy | None = None
    last: Last = field(default_factory=Last, init=False, repr=False)

    @classmethod
    def of(cls, sem: UncertainSEM, policy: Policy, reference: Policy | None = None) -> "Objective":
        return cls.blank(sem, policy, reference).under(policy)

    @classmethod
    def blank(cls, sem: UncertainSEM, policy: Policy, reference: Policy | None) -> "Objective":
        """The rows and equations that `policy` needs, before any action is chosen."""
        both = [policy] if reference is None else [policy, reference]
        contexts = ContextModel(sem, tuple(index for each in both for index in each.reads))
        rewards, actions = reward_model(sem), np.arange(sem.schema.n_actions)
        distinct = [column for each in both for column in each.also_distinct]
        reads = {index for each in both for index in each.reads}
        corrected = any(sem.fits[index].curve for index in contexts.moving)
        nonlinear = bool(corrected or contexts.reweighted or rewards.nonlinear)
        means_suffice = not (nonlinear or reads or distinct)
        if means_suffice and (len(actions) == 1 or all(each.act for each in both)):
            population = mean_row(contexts)
        else:
            searched = nonlinear or not reads.isdisjoint(contexts.recomputed)
            population = logged_population(contexts, rewards.noisy, distinct, searched=searched)
            population = means_by_action(population) if means_suffice else population
        return cls(Layout(sem), contexts, rewards, population, policy, (), actions, reference)

    def under(self, policy: Policy) -> "Objective":
        """The objective of another policy, which reads no further contexts."""
        if policy.act is None and self.reference is None:
            return replace(self, policy=policy)
        reads = (*policy.reads, *(self.reference.reads if self.reference else ()))
        responsive = tuple(i for i in dict.fromkeys(reads) if i in self.contexts.recomputed)
        actions = np.arange(self.contexts.sem.schema.n_actions)
        result = replace(self, policy=policy, responsive=responsive, actions=actions)
        if responsive and policy is not self.reference:
            return result
        choices = result._act(self.population.features)
        taken = np.flatnonzero(choices.any(axis=1)) if choices.any() else actions[:1]
        population = replace(self.population, choices=choices)
        return replace(result, population=population, responsive=(), actions=taken)

    def thinned(self, size: int, near: Sequence[Floats]) -> "Objective":
        """The objective on a sample of the rows, favouring those that the given SEMs weigh most."""
        if len(self.population) <= size:
            return self
        emphasis = np.sqrt(sum(self.state(model).weights ** 2 for model in near))
        return replace(self, population=self.population.thinned(size, emphasis / emphasis.sum()))

    @property
    def sem(self) -> UncertainSEM:
        return self.contexts.sem

    @property
    def noise(self) -> Noise:
        return self.population.noise

    @property
    def corrected(self) -> list[int]:
        """The variables whose nonlinear corrections bear on the value."""
        moving = [i for i in self.contexts.moving if i in self.contexts.corrector.indices]
        return moving + self.rewards.corrected

    @property
    def modelled(self) -> list[int]:
        """The variables whose equations bear on the value."""
        return [*self.contexts.moving, *self.rewards.order]

    @property
    def nonlinear(self) -> list[int]:
        """Those of them that are not linear."""
        return [*self.contexts.reweighted, *self.rewards.nonlinear, *self.corrected]

    @property
    def free(self) -> Bools:
        """The uncertain coefficients that can change the value."""
        free = self.layout.mask(self.modelled)
        parts = self.layout.split(free)
        for index in self.rewards.order:
            parts[index][..., -1] = index in self.rewards.noisy
            if self.rewards.variables[index].intervened:
                parts[index][~np.isin(np.arange(len(parts[index])), self.actions)] = False
        return free & (self.layout.upper > self.layout.lower)

    def state(self, model: Floats) -> State:
        parts, population = self.layout.split(self.layout.resolve(model)), self.population
        realised = self.last.realised = self.contexts.realise(
            parts, population.features, population.noise, self.last.realised
        )
        weights = self.population.mass * self.likelihood(realised)
        return State(parts, realised, weights / weights.sum(), float(weights.sum()))

    def likelihood(self, realised: Realised) -> Floats:
        """What multiplies each row's mass."""
        return np.maximum(realised.likelihood, 1e-250)

    def choices(self, state: State) -> Floats:
        if not self.responsive:
            return self.population.choices[self.actions]
        return self.recalled(self._act, state.realised.features)

    def recalled(self, act: Callable[[Floats], Floats], features: Floats) -> Floats:
        if self.last.choices is None or self.last.choices[1] is not features:
            self.last.choices = act(features), features
        return self.last.choices[0]

    def choices_of(self, policy: Policy, features: Floats) -> Floats:
        """`features` may hold the population several times over."""
        repeats = features.shape[1] // len(self.population)
        if policy.act is None:
            return np.tile(self.population.logged, repeats)
        read = picked(self.contexts.as_seen(features), stacked(self.contexts.rows, policy.reads))
        return policy.act(np.tile(self.population.rows, repeats), read)

    def expected(self, state: State) -> Floats:
        features = state.realised.features
        read = [*self.rewards.order, -1] if self.rewards.corrected else self.rewards.order
        terms = b"".join(state.parts[index].tobytes() for index in read)
        last = self.last.expected
        if last is None or last[1] is not features or last[2] != terms:
            expected = self.rewards.expected(state.parts, features, self.noise, self.actions)
            last = self.last.expected = expected, features, terms
        return last[0]

    def less_reference(self, state: State, earnings: Floats) -> Floats:
        """What each action earns in the state's rows, beyond any reference."""
        if self.reference is None:
            return earnings
        choices = self.choices_of(self.reference, state.realised.features)
        return earnings - (choices * earnings).sum(axis=0)

    def value(self, model: Floats) -> float:
        state = self.state(model)
        return float(state.weights @ self.row_values(self.choices(state), self.expected(state)))

    def values(self, models: Floats) -> Floats:
        """`value` for many SEMs, which stand in the rows."""
        population, values = self.population, []
        step = self.rewards.batch_size(len(population), self.actions, drawn=False)
        for some in np.split(models, range(step, len(models), step)):
            parts, count = self.layout.split(some), len(some)
            noise = {index: np.tile(own, count) for index, own in population.noise.items()}
            realised = self.contexts.realise(parts, np.tile(population.features, count), noise)
            if self.responsive:
                choices = self._act(realised.features)
            else:
                choices = np.tile(population.choices[self.actions], count)
            expected = self.rewards.expected(parts, realised.features, noise, self.actions)
            weights = population.mass * self.likelihood(realised).reshape(count, -1)
            earned = self.row_values(choices, expected).reshape(count, -1)
            values.append(np.average(earned, axis=1, weights=weights))
        return np.concatenate(values)

    def row_values(self, choices: Floats, expected: Floats) -> Floats:
        return np.einsum("an,an->n", choices, expected)

    def value_and_gradient(self, model: Floats, *, respond: bool = True) -> tuple[float, Floats]:
        """Unless told to `respond`, the gradient holds the choices and any curves fixed."""
        if any(not self.sem.fits[index].n_curves for index in self.corrected):
            return self.value(model), self._differences(model)
        state = self.state(model)
        choices, features = self.choices(state), state.realised.features
        gradient = np.zeros(len(model))
        by_part = self.layout.split(gradient)
        expected, by_feature = self.rewards.add_gradient(
            by_part,
            state.parts,
            features,
            self.noise,
            self.actions,
            choices * state.weights,
            self.contexts.recomputed if respond else (),
        )
        if self.responsive and respond:
            self._add_response(by_feature, state, expected)
        values = self.row_values(choices, expected)
        value = float(state.weights @ values)
        by_log_weight = state.weights * (values - value)
        self.contexts.add_gradient(
            by_part, state.parts, state.realised, self.population.noise, by_feature, by_log_weight
        )
        tied = self.layout.tied
        np.add.at(gradient, self.layout.anchors[tied], gradient[tied])
        return value, gradient

    def _differences(self, model: Floats) -> Floats:
        gradient = np.zeros(len(model))
        for position in np.flatnonzero(self.free):
            step = np.zeros(len(model))
            step[position] = DIFFERENCE_STEP * (self.layout.upper - self.layout.lower)[position]
            change = self.value(model + step) - self.value(model - step)
            gradient[position] = change / (2 * step[position])
        return gradient

    def _act(self, features: Floats) -> Floats:
        choices = self.choices_of(self.policy, features)
        if self.reference is None:
            return choices
        return choices - self.choices_of(self.reference, features)

    def _add_response(self, by_feature: Floats, state: State, expected: Floats) -> None:
        """Estimate what is lost or gained as rows cross the policy's boundaries.

        Each row is nudged in its own random direction, so one call serves all the contexts.
        """
        moved, size = stacked(self.contexts.rows, self.responsive), len(self.population)
        signs = nudges(len(moved), size)
        features = np.tile(state.realised.features, 2)
        features[moved] += NUDGE * np.hstack([signs, -signs])
        choices = self._act(features)
        change = self.row_values(choices[:, :size] - choices[:, size:], expected)
        by_feature[moved] += state.weights * change * signs / (2 * NUDGE)


def constant_policy(probabilities: Floats) -> Policy:
    column = probabilities[:, None]
    return Policy(lambda rows, features: np.broadcast_to(column, (len(column), len(rows))))
