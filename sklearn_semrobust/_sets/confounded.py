"""The worst case over a set and over hidden confounding together.

The largest bias depends on the SEM only through the contexts. Where they cannot move, it comes off
the set's own minimum, which stays exact. Otherwise the two take turns: the bias enters as a cost
while the set is searched, and is then chosen anew. Nothing is proved of that minimum.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._state import Floats
from .._value.doubt.confounding import Confounding
from .._value.objective import Objective
from .base import EXACT_GAP, Adversary, Minimum
from .ellipsoid.ranges import value_limits

MOST_TURNS = 4


class Confounded:
    """Without `confounding` it is the `adversary` itself."""

    def __init__(self, adversary: Adversary, confounding: Confounding | None) -> None:
        self.adversary, self.confounding = adversary, confounding

    def minimise(self, objective: Objective, hints: Sequence[Floats] = ()) -> Minimum:
        plain = self.adversary.minimise(objective, hints)
        if self.confounding is None:
            return plain
        best, model = self.lowered(objective, plain), objective.layout.nominal
        if not moves_contexts(objective):
            return best
        for turn in range(MOST_TURNS):
            if not (bias := self._worst(objective, model)[0]).any():
                bias = self._worst(objective, best.model)[0]
            if not bias.any():  # the policy has no exposure
                return best
            found = self.adversary.minimise(tilted := _tilted(objective, bias), [best.model])
            model = found.model
            if found.draws is None:  # exact solves know only the user's costs
                model = min(model, self.adversary.probe(tilted, model), key=tilted.value)
            value = max(objective.value(model), self.adversary.lowest_reward)
            late = best.timed_out or found.timed_out
            found = self.lowered(objective, replace(found, model=model, value=value))
            gain = best.value - found.value
            best = replace(found if gain > 0 else best, timed_out=late, draws=plain.draws)
            if late or (gain < 100 * EXACT_GAP and (turn or gain > -100 * EXACT_GAP)):
                break
            model = best.model
        return replace(best, bound=min(value_limits(objective)[0], best.value))

    def probe(self, objective: Objective, model: Floats) -> Minimum:
        """A low SEM and bias, by a quick search from `model`."""
        if self.adversary.has_choice(objective):
            is_tilted = self.confounding is not None and moves_contexts(objective)
            searched = _tilted(objective, self._worst(objective, model)[0]) if is_tilted else None
            model = self.adversary.probe(searched or objective, model)
        return self.lowered(objective, Minimum(model, objective.value(model), -np.inf, False))

    def lowered(self, objective: Objective, minimum: Minimum) -> Minimum:
        """With the worst bias under its SEM, as far as the reward's range allows."""
        if self.confounding is None:
            return minimum
        (bias, most), floor = self._worst(objective, minimum.model), value_limits(objective)[0]
        drop = min(most, max(minimum.value - floor, 0.0))
        value = minimum.value - drop
        bound = min(max(minimum.bound - most, floor), value)
        return replace(minimum, value=value, bound=bound, bias=bias * drop / (most or 1), drop=drop)

    def _worst(self, objective: Objective, model: Floats) -> tuple[Floats, float]:
        assert self.confounding is not None
        exposure = self.confounding.exposure(objective, objective.state(model))
        bias = self.confounding.worst(exposure)
        return bias, max(float(-np.sum(bias * exposure)), 0.0)


def moves_contexts(objective: Objective) -> bool:
    moving = objective.contexts.moving
    is_free = (objective.free & objective.layout.mask(moving)).any()
    return bool(is_free or set(moving) & set(objective.corrected))


def _tilted(objective: Objective, bias: Floats) -> Objective:
    rewards = copy.copy(objective.rewards)
    rewards.costs = rewards.costs.less(bias)
    return replace(objective, rewards=rewards)
