"""Reading the actions' costs, and taking them off logged rewards.

The ``costs`` of ``SEMBoundEstimator`` map an action to its cost in the units of ``y``, as in
``costs={"new": 0.2}``, or to the name of a column with each row's cost. An action that is left out
is free. The mechanisms are fitted to ``y`` as it is, so a binary outcome stays logistic. Every
value, prediction and ``score`` is then net of costs.

A cost column is a context: prediction needs it, and it can shift. If the graph lacks it, it is
added as a node without edges, and tested unless ``uncertain`` is a list. Give it edges if it
follows from other contexts.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.columns import as_numbers, check_observed, positions_of
from .._inputs.logs import Logs
from .._inputs.messages import check_named, suggestion
from .._inputs.structure import Structure
from .._state import Cost, Floats, Schema

# An amount, or the name of a column, by action.
Costs = dict[Any, Any]


def read_by_action(parameter: str, given: Any, example: str) -> dict[Any, Any]:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise TypeError(f"{parameter} must be a dict by action, such as {example}; got {given!r}.")
    return {} if given is None else dict(given)


def read_costs(given: Any, logs: Logs) -> Costs:
    costs = read_by_action("costs", given, "{'call': 0.1, 'visit': 'travel_cost'}")
    if costs and logs.action is None:
        raise ValueError("costs belong to actions, and none were given. Name them with action=...")
    for action, cost in costs.items():
        if isinstance(cost, Real) and np.isfinite(float(cost)):
            continue
        if isinstance(cost, Real) or not isinstance(cost, Hashable):
            raise ValueError(
                f"The cost of {action!r} must be a finite number or a column's name. Put costs "
                "that differ by row in a column of X."
            )
        if cost not in logs.columns:
            raise ValueError(
                f"The cost of {action!r} is {cost!r}, which is no context column of X. "
                f"{suggestion(cost, logs.columns)}"
            )
        check_observed(logs.columns[cost])
        if as_numbers(logs.columns[cost]) is None:
            raise ValueError(f"The cost column {cost!r} must hold numbers. Convert it.")
    return costs


def with_context_nodes(structure: Structure, costs: Costs, others: Iterable[Hashable]) -> Structure:
    """A column of costs, or of eligibility, is a context like any other, which may shift."""
    graph = structure.graph.copy()
    priced = [cost for cost in costs.values() if not isinstance(cost, Real)]
    for name in (*priced, *others):
        if name in structure.after_action:
            kind, remedy = (
                ("cost", "Subtract it from y")
                if name in priced
                else ("eligibility", "Name a context")
            )
            raise ValueError(
                f"The {kind} column {name!r} descends from the action, so it is not known when the "
                f"action is chosen. {remedy} instead."
            )
        graph.add_node(name)
    return replace(structure, graph=graph)


def with_costs(schema: Schema, costs: Costs) -> Schema:
    check_named("costs", costs, schema.actions, "action")
    stated = [costs.get(action, 0.0) for action in schema.actions] if costs else []
    coded = [
        Cost(float(cost)) if isinstance(cost, Real) else Cost(column=schema.names.index(cost))
        for cost in stated
    ]
    return replace(schema, costs=tuple(coded))


def stated_costs(schema: Schema) -> Costs:
    return {
        action: cost.amount if cost.column is None else schema.names[cost.column]
        for action, cost in zip(schema.actions, schema.costs, strict=False)
    }


def net_of_costs(logs: Logs, given: Any) -> Logs:
    """The logs with each row's cost taken off its reward."""
    costs = read_costs(given, logs)
    if not costs or logs.action is None:
        return logs
    return replace(logs, reward=logs.reward - costs_paid(costs, logs.action, logs.columns))


def costs_paid(costs: Costs, actions: pd.Series, columns: pd.DataFrame) -> Floats:
    taken, paid = positions_of(actions, list(costs)), np.zeros(len(actions))
    for code, cost in enumerate(costs.values()):
        paid += (taken == code) * (
            float(cost) if isinstance(cost, Real) else as_numbers(columns[cost])
        )
    return paid
