"""Reading the actions' costs, and taking them off logged rewards.

The rules for users are in doc/api_inputs.rst.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from .._inputs.columns import as_numbers, check_observed, positions_of
from .._inputs.graph import named_graphs, read_graph
from .._inputs.logs import FitArguments, Logs, read_reward
from .._inputs.messages import check_named, suggestion
from .._inputs.roles import read_role
from .._inputs.structure import Structure
from .._inputs.tables import is_partitioned, warn_of_other_order
from .._state import Cost, Floats, Schema
from .fitted import Seen

# An amount, or the name of a column, by action.
Costs = dict[Any, Any]


def read_by_action(parameter: str, given: Any, example: str) -> dict[Any, Any]:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise TypeError(f"{parameter} must be a dict by action, such as {example}; got {given!r}.")
    return {} if given is None else dict(given)


def read_costs(given: Any, logs: Logs, settled: Iterable[Any] = ()) -> Costs:
    """The costs of the `settled` actions are off the rewards already."""
    costs = read_by_action("costs", given, "{'call': 0.1, 'visit': 'travel_cost'}")
    costs |= dict.fromkeys(settled, 0)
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
        paid = is_paid(cost, costs, logs.columns, logs.action)
        check_observed(logs.columns[cost], _priced(cost, costs, logs.action) if paid else True)
        if as_numbers(logs.columns[cost]) is None:
            raise ValueError(f"The cost column {cost!r} must hold numbers. Convert it.")
    return costs


def is_paid(cost: Any, costs: Costs, table: Any, action: Any) -> bool:
    """Whether a cost is a column that has values only in its actions' rows. It may be Dask's.

    So it is if all actions share it, since as a price it could not bear on any choice.
    """
    if isinstance(cost, Real) or not isinstance(cost, Hashable) or cost not in table.columns:
        return False
    column, priced = table[cost], _priced(cost, costs, action)
    elsewhere = action.notnull() & ~priced
    if not is_partitioned(column):
        if (numbers := as_numbers(column)) is None:
            return False
        column, elsewhere = pd.Series(numbers), elsewhere.to_numpy()
    elif not is_numeric_dtype(column.dtype):
        return False
    charged = column.fillna(0) != 0
    facts = (
        elsewhere.any() | (len(_payers(cost, costs)) > 1),
        charged.any(),
        ~(charged & elsewhere).any(),
    )
    return all(it.compute() if hasattr(it, "compute") else it for it in facts)


def _payers(cost: Hashable, costs: Costs) -> list[Any]:
    return [label for label, it in costs.items() if isinstance(it, Hashable) and it == cost]


def _priced(cost: Hashable, costs: Costs, action: Any) -> Any:
    priced = action.isin(_payers(cost, costs))
    return priced if is_partitioned(action) else priced.to_numpy()


def net_of_paid(
    given: FitArguments, stated: Any, action_name: Hashable, graph: Any
) -> tuple[FitArguments, Costs]:
    """Take the columns of what was paid out of `X` and off `y`. Also returns those costs."""
    costs = dict(stated) if isinstance(stated, Mapping | pd.Series) else {}
    if all(isinstance(cost, Real) for cost in costs.values()):
        return given, {}
    lazy, action = is_partitioned(given.X), given.roles["action"]
    table = given.X if lazy else given.frame
    if not lazy:
        action = read_role(table, "action", action_name, action)
    elif action is None and action_name in given.frame:
        action = table[action_name]
    if action is None:
        return given, {}
    paid = {label: it for label, it in costs.items() if is_paid(it, costs, table, action)}
    graphs = [it for it in named_graphs(graph).values() if paid and it is not None]
    nodes = {node for it in graphs for node in read_graph(it)}
    for name in (it for it in paid.values() if it in nodes and len(_payers(it, costs)) == 1):
        raise ValueError(
            f"The cost column {name!r} is zero wherever its action was not taken, so it records "
            "what was paid, and is taken off y. Remove it from the graph."
        )
    paid = {label: it for label, it in paid.items() if it not in nodes}
    if not (columns := list(dict.fromkeys(paid.values()))):
        return given, {}
    if lazy:
        y = given.y - table[columns].fillna(0).sum(axis=1)
    else:
        warn_of_other_order(table, {"y": given.y})
        y = read_reward(given.y, len(table))
        for name in columns:
            check_observed(table[name], _priced(name, costs, action) & y.notna().to_numpy())
            y = y - np.nan_to_num(_amounts(name, table))
        y = y.set_axis(table.index)
    X, frame = table.drop(columns=columns), given.frame.drop(columns=columns)
    return replace(given, X=X, frame=frame, y=y), paid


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


def stated_costs(seen: Seen) -> Costs:
    schema = seen.schema
    return {
        action: cost.amount if cost.column is None else schema.names[cost.column]
        for action, cost in zip(schema.actions, schema.costs, strict=False)
    } | dict(seen.paid)


def net_of_costs(logs: Logs, given: Any) -> Logs:
    """The logs with each row's cost taken off its reward."""
    costs = read_costs(given, logs)
    if not costs or logs.action is None:
        return logs
    return replace(logs, reward=logs.reward - costs_paid(costs, logs.action, logs.columns))


def costs_paid(costs: Costs, actions: pd.Series, columns: pd.DataFrame) -> Floats:
    taken, paid = positions_of(actions, list(costs)), np.zeros(len(actions))
    for code, cost in enumerate(costs.values()):
        paid += np.where(taken == code, _amounts(cost, columns), 0)
    return paid


def _amounts(cost: Any, columns: pd.DataFrame) -> Any:
    return float(cost) if isinstance(cost, Real) else as_numbers(columns[cost])
