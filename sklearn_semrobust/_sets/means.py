"""The means that `value_ranges` bind."""

from dataclasses import replace

import numpy as np

from .._state import UncertainSEM
from .._value.objective import Objective, Policy, constant_policy


def means_of(sem: UncertainSEM, index: int) -> list[Objective]:
    """A variable's coded mean under each action, as the value of an SEM with it as the outcome."""
    schema, variable = sem.schema, sem.schema.variables[index]
    variables = list(schema.variables)
    variables[index] = replace(variable, context=False)
    if variable.discrete:
        variables[index] = replace(variables[index], levels=(0, 1), location=0.0, scale=1.0)
    as_outcome = replace(schema, variables=tuple(variables), outcome=index, costs=())
    base = Objective.of(replace(sem, schema=as_outcome), Policy(None))
    actions = np.eye(schema.n_actions)[: 1 if variable.context else None]
    return [base.under(constant_policy(action)) for action in actions]
