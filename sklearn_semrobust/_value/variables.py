"""Taking the mean of another variable of the graph, in the place of the reward's."""

from collections.abc import Hashable
from dataclasses import replace

from .._inputs.columns import is_numeric
from .._inputs.encoding import variable_index
from .._state import UncertainSEM


def with_outcome(sem: UncertainSEM, name: Hashable, parameter: str) -> UncertainSEM:
    """The same SEM, whose value is the mean of that variable, with no cost taken off.

    The variable that `parameter` named keeps its own units. Flat vectors mean what they did.
    """
    schema = sem.schema
    index = variable_index(schema, name, parameter)
    variable = schema.variables[index]
    if variable.discrete and not is_numeric(variable.levels):
        raise ValueError(
            f"{parameter} names {name!r}, whose levels are no numbers, so it has no mean. Code it "
            "as 0 and 1."
        )
    return replace(sem, schema=replace(schema, outcome=index, costs=()))
