"""A policy's value in a mixture of graphs, each with its own SEM and confounding.

A flat vector has each graph's share w, then each one's bias b, and then each one's coefficients::

    value = sum over the graphs g of w[g] (V_g(coefficients[g]) + exposure_g · b[g])

The nominal one has equal shares and no bias. The value is linear in w, so a worst case is one
graph's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._state import Floats, Ints, UncertainSEM
from ..contexts import ContextModel, Realised
from ..layout import Layout, feature_rows, flatten, stacked
from ..objective import Objective, Policy, State
from ..population import Population
from ..rewards import Noise, RewardModel
from .confounding import is_logger
from .joined import JoinedSEM


class MixedLayout(Layout):
    """`split` and `apart` give the shares, the biases, and then each graph's own flat vector."""

    def __init__(self, sem: JoinedSEM) -> None:
        self.sem, self.each = sem, [Layout(it.sem) for it in sem.members]
        schema, count = sem.schema, len(self.each)
        self.bias_shape = count, schema.n_actions, 1 + len(schema.owners(schema.contexts))
        shares, nominals = np.full(count, 1 / count), [it.nominal for it in self.each]
        self.nominal = flatten([shares, np.zeros(self.bias_shape), *nominals])

    def apart(self, model: Floats) -> list[Floats]:
        return self._cut(model, [len(it.nominal) for it in self.each])

    def split(self, vector: Floats) -> list[Floats]:
        return self._cut(vector, [it.starts[-1] for it in self.each])

    def resolve(self, model: Floats) -> Floats:
        shares, biases, *own = self.apart(model)
        return flatten([shares, biases, *map(Layout.resolve, self.each, own)])

    def only(self, graph: int, model: Floats) -> Floats:
        """`model`, with the whole share on one graph."""
        return np.r_[np.arange(len(self.each)) == graph, model[len(self.each) :]]

    def replaced(self, model: Floats, graph: int, own: Floats, bias: Floats | None) -> Floats:
        """`model`, with one graph's coefficients and bias exchanged."""
        _, biases, *models = self.apart(model := model.copy())
        models[graph][:], biases[graph] = own, 0
        if bias is not None:
            biases[graph, :, : bias.shape[1]] = bias
        return model

    @property
    def nominals(self) -> list[Floats]:
        return [self.only(graph, self.nominal) for graph in range(len(self.each))]

    def kind(self, model: Floats) -> bytes:
        shares, _, *own = self.split(model)
        return shares.tobytes() + b"".join(map(Layout.kind, self.each, own))

    def _cut(self, model: Floats, sizes: Sequence[int]) -> list[Floats]:
        stops = np.cumsum([len(sizes), np.prod(self.bias_shape), *sizes[:-1]])
        shares, biases, *own = np.split(model, stops)
        return [shares, biases.reshape(self.bias_shape), *own]


class MixedRewards(RewardModel):
    """The mean of the graphs' expected rewards, on rows that have all their contexts."""

    def __init__(self, sem: JoinedSEM) -> None:
        super().__init__(sem)
        self.members, rows = sem.members, feature_rows(sem.schema, self.contexts)
        self.each = [RewardModel(it.sem) for it in self.members]
        self.layouts = [Layout(it.sem) for it in self.members]
        self.rows = [
            stacked(rows, it.common(own.contexts))
            for it, own in zip(self.members, self.each, strict=True)
        ]

    def expected(
        self, parts: list[Floats], features: Floats, noise: Noise, actions: Ints
    ) -> Floats:
        shares, _, *models = parts
        total = self.bias(parts, features)[actions]
        for graph in np.flatnonzero(shares).tolist():
            own, read = self.layouts[graph].split(models[graph]), features[self.rows[graph]]
            total += shares[graph] * self.each[graph].expected(own, read, None, actions)
        return total

    def bias(self, parts: list[Floats], features: Floats) -> Floats:
        (shares, biases, *_), total = parts, np.zeros((parts[1].shape[1], features.shape[1]))
        for graph in np.flatnonzero(shares * biases.any(axis=(1, 2))).tolist():
            own, rows = shares[graph] * biases[graph], self.rows[graph]
            total += own[:, :1] + own[:, 1 : 1 + len(rows)] @ features[rows]
        return total


@dataclass(frozen=True)
class MixedObjective(Objective):
    """Its rows are those of each graph's `blanks` in turn, weighted by that graph's share."""

    layout: MixedLayout
    rewards: MixedRewards
    blanks: tuple[Objective, ...] = ()

    @classmethod
    def blank(cls, sem: UncertainSEM, policy: Policy, reference: Policy | None) -> "Objective":
        assert isinstance(sem, JoinedSEM)
        contexts = ContextModel(sem, (*policy.reads, *(reference.reads if reference else ())))
        reader = Policy(None, tuple(contexts.indices), policy.also_distinct)
        blanks = tuple(
            Objective.blank(it.sem, it.reader(reader), reference and it.policy(reference))
            for it in sem.members
        )
        rows, actions = _side_by_side(sem, contexts, blanks), np.arange(sem.schema.n_actions)
        parts = MixedLayout(sem), contexts, MixedRewards(sem), rows
        return cls(*parts, policy, (), actions, reference, blanks)

    @cached_property
    def parts(self) -> list[Objective]:
        """The policy's objective in each graph."""
        parts = []
        for member, blank in zip(self.rewards.members, self.blanks, strict=True):
            reference = self.reference and member.policy(self.reference)
            is_same = reference is not None and self.policy is self.reference
            policy = reference if reference and is_same else member.policy(self.policy)
            parts.append(replace(blank, reference=reference).under(policy))
        return parts

    def under(self, policy: Policy) -> "Objective":
        return replace(self, policy=policy)

    def thinned(self, size: int, near: Sequence[Floats]) -> "Objective":
        worlds, blanks = [self.layout.apart(model) for model in near], []
        for graph, blank in enumerate(self.blanks):
            share = max(1 / len(self.blanks), *(it[0][graph] for it in worlds))
            own = [it[2 + graph] for it in worlds if it[0][graph]] or [blank.layout.nominal]
            blanks.append(blank.thinned(int(size * share), own))
        if all(new is old for new, old in zip(blanks, self.blanks, strict=True)):
            return self
        population = _side_by_side(self.sem, self.contexts, blanks)
        return replace(self, population=population, blanks=tuple(blanks))

    def state(self, model: Floats) -> State:
        shares, _, *models = self.layout.apart(model)
        features, weights = self.population.features.copy(), np.zeros(len(self.population))
        stops = np.cumsum([0, *(len(it.population) for it in self.blanks)])
        for graph in np.flatnonzero(shares).tolist():
            blank, own = self.blanks[graph], slice(*stops[graph : graph + 2])
            state, rows = blank.state(models[graph]), blank.population.rows
            weights[own] = shares[graph] * state.weights
            features[:, own] = self.rewards.members[graph].features(
                self.contexts.indices, rows, state.realised.features, blank.contexts.rows
            )
        parts = self.layout.split(self.layout.resolve(model))
        return State(parts, Realised(parts, features, {}, {}), weights, 1.0)

    def expected(self, state: State) -> Floats:
        return self.rewards.expected(state.parts, state.realised.features, None, self.actions)

    def less_reference(self, state: State, earnings: Floats) -> Floats:
        earnings = super().less_reference(state, earnings)
        if self.reference is None or not is_logger(self.reference):
            return earnings
        bias = self.rewards.bias(state.parts, state.realised.features)
        return earnings + (self.population.logged * bias).sum(axis=0)

    def value(self, model: Floats) -> float:
        (shares, biases, *models), total = self.layout.apart(model), 0.0
        for graph in np.flatnonzero(shares).tolist():
            part, confounding = self.parts[graph], self.rewards.members[graph].confounding
            value = part.value(models[graph])
            if confounding is not None and biases[graph].any():
                exposure = confounding.exposure(part, part.state(models[graph]))
                value += np.sum(exposure * biases[graph, :, : exposure.shape[1]])
            total += shares[graph] * value
        return float(total)


def blank_objective(sem: UncertainSEM, policy: Policy, reference: Policy | None) -> Objective:
    return (MixedObjective if isinstance(sem, JoinedSEM) else Objective).blank(
        sem, policy, reference
    )


def parts_of(objective: Objective) -> list[Objective]:
    return objective.parts if isinstance(objective, MixedObjective) else [objective]


def _side_by_side(
    sem: UncertainSEM, contexts: ContextModel, blanks: Sequence[Objective]
) -> Population:
    assert isinstance(sem, JoinedSEM)
    each = [it.population for it in blanks]
    features = [
        member.features(contexts.indices, own.rows, own.features, blank.contexts.rows)
        for member, blank, own in zip(sem.members, blanks, each, strict=True)
    ]
    names = ("rows", "logged", "choices", "prominence", "mass", "borrowed")
    joined: dict[str, Any] = {name: np.hstack([getattr(it, name) for it in each]) for name in names}
    return Population(features=np.hstack(features), noise={}, complete=False, **joined)
