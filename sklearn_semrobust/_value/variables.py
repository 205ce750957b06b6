"""Taking the mean of another variable of the graph, in the place of the reward's."""

from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np

from .._families import fitted_family
from .._inputs.columns import is_numeric
from .._inputs.encoding import variable_index
from .._state import Bools, Floats, Ints, UncertainSEM
from .layout import feature_rows
from .rewards import Noise, RewardModel


def with_outcome(sem: UncertainSEM, name: Hashable, parameter: str) -> UncertainSEM:
    """The same SEM, whose value is the mean of that variable, with no cost taken off.

    The result's schema has the variable's units. Flat vectors mean what they did.
    """
    schema = sem.schema
    index = variable_index(schema, name, parameter)
    variables, variable = list(schema.variables), schema.variables[index]
    if variable.discrete and not is_numeric(variable.levels):
        raise ValueError(
            f"{parameter} names {name!r}, whose levels are no numbers, so it has no mean. Code it "
            "as 0 and 1."
        )
    if len(variable.levels) > 2:  # a discrete outcome is coded from 0 to 1
        low, high = float(min(variable.levels)), float(max(variable.levels))
        variables[index] = replace(variable, location=low, scale=high - low)
    schema = replace(schema, variables=tuple(variables), outcome=index, costs=())
    return replace(sem, schema=schema)


def check_known(sem: UncertainSEM, selected: Bools | None) -> None:
    """A context that is the outcome must have a value in all rows, or in the `selected` ones."""
    variable = sem.schema.variables[sem.schema.outcome]
    rows = slice(None) if selected is None else selected
    if variable.gap is not None and sem.sample.codes[rows, variable.gap].any():
        raise ValueError(
            f"{variable.name!r} is missing in some rows, so it has no mean over them. Add "
            f"where='`{variable.name}`.notna()'."
        )


def reward_model(sem: UncertainSEM) -> RewardModel:
    return (ContextValue if sem.schema.variables[sem.schema.outcome].context else RewardModel)(sem)


class ContextValue(RewardModel):
    """Where the outcome is a context, a row's reward is its own value, under any action."""

    def __init__(self, sem: UncertainSEM) -> None:
        super().__init__(sem)
        variable, family = self.variables[self.outcome], fitted_family(sem, self.outcome)
        self.families[self.outcome] = family
        self.rows = feature_rows(sem.schema, self.contexts)[self.outcome]
        self.first, *others = family.as_reward(np.arange(variable.width + 1.0))
        self.slopes = np.subtract(others, self.first)

    def expected(
        self, parts: list[Floats], features: Floats, noise: Noise, actions: Ints
    ) -> Floats:
        return np.tile(self.first + self.slopes @ features[self.rows], (len(actions), 1))

    def add_gradient(
        self,
        gradient: list[Floats],
        parts: list[Floats],
        features: Floats,
        noise: Noise,
        actions: Ints,
        weights: Floats,
        moving: Collection[int] = (),
    ) -> tuple[Floats, Floats]:
        by_feature = np.zeros(features.shape)
        by_feature[self.rows] = np.outer(self.slopes, weights.sum(axis=0))
        return self.expected(parts, features, noise, actions), by_feature
