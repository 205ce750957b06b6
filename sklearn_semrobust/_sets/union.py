"""The union of several graphs' sets, each with any confounding, as the learner sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.solvers import Settings
from .._state import Description, Floats, Ints, UncertainSEM
from .._value.doubt.joined import JoinedSEM
from .._value.doubt.mixture import MixedLayout, parts_of
from .._value.objective import Objective, Policy
from .._value.rewards import RewardModel
from .base import Adversary, Minimum, SetOptions, UncertaintySet
from .confounded import Confounded


@dataclass(frozen=True)
class UnionSet(UncertaintySet):
    """It is made for one learner from sets that are fitted, so it is neither fitted nor resized."""

    sem: JoinedSEM
    view: Callable[[UncertainSEM], UncertaintySet]

    @property
    def each(self) -> list[UncertaintySet]:
        return [self.view(it.sem) for it in self.sem.members]

    @property
    def holds_error(self) -> bool:  # type: ignore[override]
        return self.view(self.sem.graphs[0]).holds_error

    @property
    def has_vertices(self) -> bool:  # type: ignore[override]
        return len(self.each) > 1 or self.each[0].has_vertices

    @property
    def target(self) -> Description:
        return self.each[0].target

    def adversary(self, settings: Settings) -> Adversary:
        pairs = zip(self.each, self.sem.members, strict=True)
        each = [Confounded(own.adversary(settings), it.confounding) for own, it in pairs]
        return UnionAdversary(self.sem, settings, each)

    def compared_with(self, reference: Policy | None) -> UncertainSEM:
        pairs = zip(self.each, self.sem.members, strict=True)
        graphs = (own.compared_with(reference and it.policy(reference)) for own, it in pairs)
        return replace(self.sem, graphs=tuple(graphs))

    def needed_advantage(self, base: Objective, hedged: Objective, plain: Objective) -> float:
        if hedged.value(base.layout.nominal) >= plain.value(base.layout.nominal):
            return 0.0
        each = zip(self.each, parts_of(plain), parts_of(hedged), strict=True)
        return max(own.needed_advantage(usual, other, usual) for own, usual, other in each)

    @classmethod
    def check(cls, options: SetOptions) -> None:
        raise NotImplementedError

    def at_percentile(self, percentile: float) -> UncertainSEM:
        raise NotImplementedError

    def row_ranges(self, rewards: RewardModel, features: Floats, actions: Ints) -> Floats:
        raise NotImplementedError


class UnionAdversary(Adversary):
    def __init__(self, sem: JoinedSEM, settings: Settings, each: list[Confounded]) -> None:
        super().__init__(sem, settings)
        self.layout, self.each = MixedLayout(sem), each
        self.lowest_reward = min(it.adversary.lowest_reward for it in each)

    def has_choice(self, objective: Objective) -> bool:
        return True

    def minimise(self, objective: Objective, hints: Sequence[Floats] = ()) -> Minimum:
        starts = [self.layout.apart(hint)[2:] for hint in hints]
        each = [
            own.minimise(part, [it[graph] for it in starts])
            for graph, (own, part) in enumerate(zip(self.each, parts_of(objective), strict=True))
        ]
        return lowest_minimum(self.layout, each)

    def probe(self, objective: Objective, model: Floats) -> Floats:
        each = map(Confounded.probe, self.each, parts_of(objective), self.layout.apart(model)[2:])
        return lowest_minimum(self.layout, list(each)).model

    def saddle_point(self, smooth: Objective, sharp: Objective) -> Floats:
        raise NotImplementedError("Each graph has its own.")

    def opponent(self, objective: Objective, model: Floats, saddle: Floats) -> Floats:
        (shares, biases, *own), (_, usual, *harsh) = map(self.layout.apart, (model, saddle))
        graph = int(shares.argmax())
        part, adversary = parts_of(objective)[graph], self.each[graph].adversary
        bias = np.where(biases[graph].any(axis=1, keepdims=True), biases[graph], usual[graph])
        found = adversary.opponent(part, own[graph], harsh[graph])
        return self.layout.replaced(model, graph, found, bias)


def lowest_minimum(layout: MixedLayout, each: Sequence[Minimum]) -> Minimum:
    """From each graph's own."""
    model, values = layout.nominal, [it.value for it in each]
    for graph, it in enumerate(each):
        model = layout.replaced(model, graph, it.model, it.bias)
    bound, late = min(it.bound for it in each), any(it.timed_out for it in each)
    model = layout.only(int(np.argmin(values)), model)
    return Minimum(model, min(values), bound, late, each=tuple(each))
