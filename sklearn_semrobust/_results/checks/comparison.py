"""One answer, with the model-free figures for the same question."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._off_policy.confounding import NEGLIGIBLE, critical_z
from ..._off_policy.estimators import quotient
from ..._options.fitted import Seen
from ..._state import Bools, Floats, Ints, UncertainSEM
from ..._state.summaries import figure
from ..._value.objective import Policy
from .scores import Scores, Value

# In a forecast's standard deviations: ndtr(ndtri(0.1) + 0.25) is 0.15.
MATERIAL_SHIFT = 0.25


@dataclass(frozen=True)
class Answer:
    """A policy's value, less any `reference`'s, in the outcome's coded units.

    It is about the logged `environment`, or a new one. It `is_forecast`, or else a worst case, and
    `draws` are from its forecast if it has one. `floor` is a value that no logged environment
    should be below. A `learned` policy was chosen on these rows, so they flatter it, and only a
    model that is higher still is at fault. If the new environment `is_described`, or is a period,
    it need not resemble the logged ones. It may be about `selected` rows of the sample only, and
    be one of several `looks` at the logs, which share the level of the tests.
    """

    policy: Policy
    reference: Policy | None
    spread: float
    environment: int | None = None
    draws: Floats | None = None
    floor: float = -np.inf
    learned: bool = False
    is_forecast: bool = False
    is_described: bool = False
    selected: Bools | None = None
    looks: int = 1


class Comparison:
    """`own` is the policy's `Value`, and `value` that less the reference's."""

    def __init__(self, sem: UncertainSEM, seen: Seen, answer: Answer, scores: Scores) -> None:
        self.sem, self.seen, self.answer, self.scores = sem, seen, answer, scores
        self.rounds, self.outcome = self.scores.rounds, sem.schema.variables[sem.schema.outcome]
        self.sizes = self.rounds.total()
        # Rewards that are all alike have no spread, and then their range stands in for it.
        self.negligible = NEGLIGIBLE * (float(self.rounds.reward.std()) or 1.0)
        self.value = self.own = self.scores.value_of(sem, answer.policy)
        if answer.reference is not None:
            self.value = self.own - self.scores.value_of(sem, answer.reference)

    @property
    def spans_environments(self) -> bool:
        """Whether several have a value of the same policy. Each may have had its own logger."""
        policies = filter(None, (self.answer.policy, self.answer.reference))
        is_same = self.rounds.n_actions == 1 or all(it.can_be_followed for it in policies)
        return bool(is_same and np.count_nonzero(self.sizes) > 1)

    def objects(self, modelled: float, gap: float, error: float, spread: float) -> bool:
        """Whether the logs' `gap` from the model's value is plain, and matters beside `spread`."""
        matters = max(MATERIAL_SHIFT * spread, self.negligible)
        if self.answer.reference is not None:
            matters = min(matters, max(abs(modelled) / 2, self.negligible / 10))
        plain = critical_z(self.answer.looks) * error
        return (-gap if self.answer.learned else abs(gap)) > max(plain, matters)

    def gap(self, value: Value, weights: Floats) -> tuple[float, float, float]:
        """Over environments of these `weights`: the model's value, the logs' less it, its error."""
        rounds, shares = self.rounds, weights / max(weights.sum(), 1e-300)
        stakes = value.stakes * shares[rounds.environment]
        return (
            float(shares @ quotient(rounds.total(value.modelled), self.sizes)),
            float(rounds.weights @ (stakes * self.scores.residuals)),
            float(np.sqrt(self.scores.variances(rounds.pooled(), stakes)[0])),
        )

    @cached_property
    def by_environment(self) -> tuple[Ints, Floats, Floats]:
        """Those whose rewards bear on the answer, their model-free values, and their errors."""
        return self.in_each(self.value)

    def in_each(self, value: Value) -> tuple[Ints, Floats, Floats]:
        """As `by_environment`, for another value."""
        rounds = self.rounds
        modelled = quotient(rounds.total(value.modelled), self.sizes)
        of_contexts = rounds.variances(value.modelled - modelled[rounds.environment])
        variances = self.scores.variances(rounds, value.stakes) + quotient(
            of_contexts, self.sizes**2
        )
        values = modelled + rounds.total(value.stakes * self.scores.residuals)
        told = np.flatnonzero(rounds.total(np.abs(value.stakes)) > 0)
        return told, values[told], np.sqrt(variances[told] + self.negligible**2)

    @property
    def subject(self) -> str:
        kinds, schema = ["mean reward", "gain over the reference"], self.sem.schema
        if schema.outcome != self.seen.schema.outcome:
            kinds = [f"{it} {self.outcome.name!r}" for it in ("mean of", "effect on")]
        where = "" if self.answer.selected is None else " in the subgroup"
        return kinds[self.answer.reference is not None] + where

    def length(self, coded: float) -> str:
        return figure(float(f"{self.outcome.scale * coded:.3g}"), 0)

    def shown(self, coded: float) -> str:
        if self.answer.reference is None:
            return figure(self.sem.schema.as_reward(coded), self.outcome.scale)
        return self.signed(coded)

    def signed(self, coded: float) -> str:
        return "+" * bool(coded > 0) + self.length(coded)
