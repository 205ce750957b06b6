"""Matching the graph to the columns and the roles."""

from __future__ import annotations

import difflib
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .columns import as_numbers
from .graph import read_graph
from .logs import Logs
from .messages import as_text, listing, suggestion, warn

if TYPE_CHECKING:  # it is slow to import, so that waits until a graph is read
    import networkx as nx


MOST_COMPARED = 100


@dataclass(frozen=True)
class Structure:
    """A graph whose nodes are columns, the outcome and perhaps the action.

    If the user drew the action, the graph `states_logger`: the edges into it are all that it read.
    """

    graph: nx.DiGraph
    action: Hashable | None
    outcome: Hashable
    states_logger: bool = False

    @property
    def after_action(self) -> set[Hashable]:
        """The nodes that are not known when the action is chosen."""
        import networkx as nx

        cause = self.outcome if self.action is None else self.action
        return nx.descendants(self.graph, cause) | {self.outcome}


def read_structure(graph: Any, outcome: Hashable | None, logs: Logs) -> Structure:
    import networkx as nx

    columns = list(logs.columns.columns)
    action = None if logs.action is None else logs.action.name
    if action is not None and action in columns:
        raise ValueError(
            f"X has a column {action!r}, and the action is also given as metadata. Set "
            f"action={action!r}, or rename the column."
        )
    named = columns if action is None else [*columns, action]
    if outcome is not None and outcome in named:
        raise ValueError(
            f"The outcome {outcome!r} is also a column of X. Drop it from X; y fills that node."
        )
    if graph is None:
        if outcome is None:
            outcome = "y"
            while outcome in named:
                outcome += "_"
        dag = nx.DiGraph([(name, outcome) for name in named])
        dag.add_node(outcome)
        _warn_of_reward_column(logs)
        return Structure(dag, action, outcome)

    # Nodes read from a file are text, while columns may be integers.
    by_text = {as_text(name): name for name in (*named, outcome) if name is not None}
    dag = nx.relabel_nodes(read_graph(graph), lambda node: by_text.get(as_text(node), node))
    if logs.time is not None and logs.time.name in dag and logs.time.name not in columns:
        raise ValueError(
            f"The time {logs.time.name!r} is a node of the graph. Remove it: as the time, it "
            "already lets every mechanism that shifts drift and trend."
        )
    for name in logs.environment_names:
        if name in dag:
            raise ValueError(
                f"The environment {name!r} is a node of the graph. Remove it, and list its "
                "children in `uncertain` if you know that they shift."
            )
    outcome, states_logger = _find_outcome(dag, outcome, named), action in dag
    if action is not None:
        if action not in dag:
            dag.add_edge(action, outcome)
        elif not nx.has_path(dag, action, outcome):
            raise ValueError(
                f"The action {action!r} has no path to the outcome {outcome!r}. Add an edge from "
                "it to the outcome or to a mediator."
            )
    _warn_of_reward_column(logs)
    return Structure(dag, action, outcome, states_logger)


def _warn_of_reward_column(logs: Logs) -> None:
    name = logs.reward.name
    numbers = as_numbers(logs.columns[name]) if name in list(logs.columns) else None
    if numbers is not None and np.array_equal(numbers, logs.reward, equal_nan=True):
        warn(
            f"Column {name!r} of X is y itself, so models and policies can read the reward. Drop "
            "it from X."
        )


def _find_outcome(dag: nx.DiGraph, outcome: Hashable | None, named: list[Hashable]) -> Hashable:
    import networkx as nx

    known = set(named)
    unmatched = [node for node in dag if node not in known]
    if outcome is None:
        if not unmatched:
            raise ValueError(
                "Every node of the graph is a column of X, so none is left for y. Drop the "
                "outcome's column from X, or add the outcome to the graph."
            )
        # With several candidates, the message below should blame the others.
        order = {node: place for place, node in enumerate(nx.topological_sort(dag))}
        folded = {str(name).casefold() for name in named}
        unused = [str(name).casefold() for name in named if name not in dag]

        def likelihood(node: Hashable) -> tuple[bool, bool, bool, int]:
            """A misspelt column resembles a real one, and the outcome is seldom a cause."""
            text = str(node).casefold()
            unlike = len(unmatched) > MOST_COMPARED or not difflib.get_close_matches(text, unused)
            return text not in folded, not dag.out_degree(node), unlike, order[node]

        outcome = max(unmatched, key=likelihood)
    elif outcome not in dag:
        raise ValueError(f"The outcome {outcome!r} is not in the graph. {suggestion(outcome, dag)}")
    strays = [node for node in unmatched if node != outcome]
    if strays:
        raise ValueError(
            f"These nodes of the graph are not columns of X: {listing(strays)} (taking {outcome!r} "
            "as the outcome). Add the columns, or name the action's node with action=... Remove "
            "an unobserved node only if it confounds nothing. "
            f"For {strays[0]!r}: {suggestion(strays[0], named)}"
        )
    return outcome
