"""The structural equations of the synthetic benchmark."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

# Numbers or arrays by name. All of them broadcast, so one call serves many rows or environments.
Values = Mapping[str, Any]

VARIANTS = ("linear", "noisy", "binary", "nonlinear", "sine")
ACTION = "action"
ACTIONS = ("a0", "a1", "a2")
PARENTS = {  # in causal order
    "X0": (),
    "X1": (),
    "X2": ("X1",),
    "X5": ("X0", "X1", "X2"),
    "X4": ("X5",),
    "X3": ("X0", "X4"),
    "X6": ("X3",),
    "X7": ("X6", "X3", "X4"),
    "X8": ("X5",),
    "Y": ("X8", "X6", "X7"),
}
CONTEXTS = ("X0", "X1", "X2")
AFTER_ACTION = tuple(name for name in PARENTS if name not in CONTEXTS)
MEDIATORS = AFTER_ACTION[:-1]
SLOPE_SHIFT = 0.2


def parameter_ranges(variant: str) -> dict[str, tuple[float, float]]:
    """Each parameter's full range, under the name "variable:term"."""
    curved = variant in ("nonlinear", "sine")
    ranges: dict[str, tuple[float, float]] = {}
    for name, parents in PARENTS.items():
        if not parents:
            ranges[f"{name}:mean"] = (1.4, 1.6) if curved else (0.4, 0.6)
            if variant != "binary":
                ranges[f"{name}:sd"] = (0.5, 0.9)
        elif name == "X5":
            ranges |= {f"X5:{action}": (-SLOPE_SHIFT, SLOPE_SHIFT) for action in ACTIONS}
        else:
            for parent in parents:
                high = 30.0 if "X8" in (name, parent) else 3.0
                ranges[f"{name}:{parent}"] = (high / 3 if curved and name != "Y" else -high, high)
            if variant == "noisy":
                ranges |= {f"{name}:mean": (0.0, 0.02), f"{name}:sd": (0.01, 0.05)}
    return ranges


def variable_of(parameter: str) -> str:
    return parameter.partition(":")[0]


def context_average(values: Values) -> Any:
    """The one summary of the contexts that the action's effect on X5 depends on."""
    return sum(values[name] for name in CONTEXTS) / len(CONTEXTS)


def binary_states(names: tuple[str, ...]) -> dict[str, np.ndarray]:
    states = np.array(list(product((0.0, 1.0), repeat=len(names))))
    return dict(zip(names, states.T, strict=True))


@dataclass(frozen=True)
class Equations:
    """What all environments share. `values` hold scaled variables and the action's position."""

    variant: str
    slopes: tuple[float, ...]
    intercepts: tuple[float, ...]
    scales: Mapping[str, tuple[float, float]]  # the raw values that become 0 and 1

    def raw(self, name: str, values: Values, parameters: Values, noise: Any = 0.0) -> Any:
        """A variable before scaling, or its logit. `noise` is standard normal."""
        if name == "X5":
            action = values[ACTION]
            shift = sum((action == k) * parameters[f"X5:{a}"] for k, a in enumerate(ACTIONS))
            slope = np.take(self.slopes, action) + shift
            return slope * context_average(values) + np.take(self.intercepts, action)

        terms = [parameters[f"{name}:{parent}"] * values[parent] for parent in PARENTS[name]]
        if f"{name}:mean" in parameters:
            terms.append(parameters[f"{name}:mean"] + parameters.get(f"{name}:sd", 0.0) * noise)
        if self.variant not in ("nonlinear", "sine"):
            return sum(terms)
        if name == "Y":
            return np.sin(sum(terms)) if self.variant == "sine" else sum(terms)
        if not PARENTS[name]:
            return terms[0] ** 2
        # Fixed scales let a parent stray just below zero.
        return math.prod(terms) if len(terms) > 1 else np.sqrt(np.maximum(terms[0], 0.0))

    def simulate(
        self, names: Iterable[str], values: Values, parameters: Values, noise: Values
    ) -> dict[str, Any]:
        """Extend `values` by the named variables. Noise that is not given is zero."""
        values = dict(values)
        for name in names:
            draws = noise.get(name, 0.0)
            raw = self.raw(name, values, parameters, draws)
            if self.variant == "binary":
                values[name] = (ndtr(draws) < expit(raw)).astype(float)
            else:
                low, high = self.scales[name]
                values[name] = (raw - low) / (high - low)
        return values

    def probability(self, names: Iterable[str], values: Values, parameters: Values) -> Any:
        """The probability that binary variables take their `values`, given their parents."""
        return math.prod(
            expit((2 * values[name] - 1) * self.raw(name, values, parameters)) for name in names
        )

    def expected_reward(self, values: Values, parameters: Values) -> Any:
        """The mean reward given the contexts and the action, in at most two dimensions."""
        if self.variant != "binary":
            # Only the noisy variant has noise after the action. It is linear, so that averages out.
            return self.simulate(AFTER_ACTION, values, parameters, {})["Y"]
        states = {name: state[:, None, None] for name, state in binary_states(MEDIATORS).items()}
        values = {**values, **states, "Y": 1.0}
        return self.probability(AFTER_ACTION, values, parameters).sum(axis=0)
