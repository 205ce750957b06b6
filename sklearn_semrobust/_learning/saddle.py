"""The saddle point: the SEM under which even the best policy earns least."""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np
from scipy.special import entr, softmax

from .._sets.base import SEARCH_ROWS, Adversary
from .._sets.union import UnionAdversary
from .._state import Floats
from .._value.doubt.confounding import Confounding, is_logger
from .._value.doubt.mixture import MixedObjective
from .._value.objective import Objective, State
from .._value.rewards import Noise
from .rules import without_barred

# Temperatures, relative to the mean gap between a row's best and worst action.
WARM, COOL = 0.1, 0.01
# Of fictitious play, whose mean policy is then right to a few percent.
PLAYS = 40


@dataclass(frozen=True)
class SoftBest(Objective):
    """The value of the best policy for an SEM that is known, smoothed by a temperature."""

    temperature: float = 1.0

    @property
    def noise(self) -> Noise:
        return None  # the policy must not see a mediator's noise before it acts

    def choices(self, state: State) -> Floats:
        features = state.realised.features
        values = without_barred(self.expected(state), self.rewards, features)
        best = softmax(values / self.temperature, axis=0)
        if self.reference is None:
            return best
        return best - self.recalled(partial(self.choices_of, self.reference), features)

    def row_values(self, choices: Floats, expected: Floats) -> Floats:
        best = choices if self.last.choices is None else choices + self.last.choices[0]
        return super().row_values(choices, expected) + self.temperature * entr(best.clip(0)).sum(0)


def saddle_points(base: Objective, adversary: Adversary) -> list[Floats]:
    """One for each graph, the lowest first."""
    if not (isinstance(base, MixedObjective) and isinstance(adversary, UnionAdversary)):
        return [_saddle_point(base, adversary)]
    model, values = base.layout.nominal, list[float]()
    for graph, (blank, own) in enumerate(zip(base.blanks, adversary.each, strict=True)):
        point = _saddle_point(blank, own.adversary)
        value, bias = _saddle_bias(blank.thinned(5 * SEARCH_ROWS, [point]), point, own.confounding)
        model, values = base.layout.replaced(model, graph, point, bias), [*values, value]
    return [base.layout.only(graph, model) for graph in np.argsort(values, kind="stable")]


def _saddle_point(base: Objective, adversary: Adversary) -> Floats:
    if not adversary.has_choice(base):
        return base.layout.nominal
    state = base.state(base.layout.nominal)
    gap = max(float(state.weights @ np.ptp(base.expected(state), axis=0)), 1e-3)
    parts = {field.name: getattr(base, field.name) for field in fields(Objective) if field.init}
    return adversary.saddle_point(
        SoftBest(**parts, temperature=gap * WARM), SoftBest(**parts, temperature=gap * COOL)
    )


def _saddle_bias(
    base: Objective, model: Floats, confounding: Confounding | None
) -> tuple[float, Floats | None]:
    """The best policy's value under that SEM, and the bias that holds it down most."""
    state, reference = base.state(model), base.reference
    features, actions = state.realised.features, base.actions[:, None]
    earnings = base.less_reference(state, base.expected(state))
    earnings = without_barred(earnings, base.rewards, features)
    if confounding is None:
        return float(earnings.max(axis=0) @ state.weights), None
    terms, usual = confounding.terms(features), np.zeros(earnings.shape)
    if reference is not None and not is_logger(reference):
        usual = base.choices_of(reference, features)
    exposure = np.zeros((len(actions), len(terms)))
    bias, values = exposure.copy(), earnings
    for _ in range(PLAYS):
        exposure += (((values.argmax(axis=0) == actions) - usual) * state.weights) @ terms.T
        bias = confounding.worst(exposure)
        values = earnings + bias @ terms - (usual * (bias @ terms)).sum(axis=0)
    return float(values.max(axis=0) @ state.weights), bias
