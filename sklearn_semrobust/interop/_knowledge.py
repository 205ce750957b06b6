"""Reading what is known of a graph before the data are seen."""

import itertools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import networkx as nx

from .._inputs.graph import read_graph
from .._inputs.messages import suggestion

Edge = tuple[int, int]


@dataclass(frozen=True)
class Knowledge:
    """Nodes are positions among the names. A path in `order` rules out the edge back."""

    required: set[Edge]
    forbidden: set[Edge]
    order: nx.DiGraph

    def allows(self, cause: int, effect: int) -> bool:
        return (cause, effect) not in self.forbidden and not nx.has_path(self.order, effect, cause)


def read_knowledge(
    names: list[Hashable],
    *,
    required: Any,
    forbidden: Any,
    tiers: Any,
    outcome: Hashable | None,
    randomized_action: Hashable | None,
) -> Knowledge:
    # Nodes read from a file are text, while columns may be integers.
    positions = {str(name): position for position, name in enumerate(names)}

    def find(name: Hashable, parameter: str) -> int:
        if str(name) not in positions:
            raise ValueError(
                f"`{parameter}` names {name!r}, which is no node. The nodes are the outcome and "
                f"every column but the environment. {suggestion(name, names)}"
            )
        return positions[str(name)]

    def edges(pairs: Iterable[Any], parameter: str) -> set[Edge]:
        return {(find(cause, parameter), find(effect, parameter)) for cause, effect in pairs}

    must = edges(() if required is None else read_graph(required).edges, "required")
    banned = dict.fromkeys(edges(_pairs(forbidden), "forbidden"), "`forbidden` has it too")
    nodes = range(len(names))
    if randomized_action is not None:
        action = find(randomized_action, "action")
        banned |= {(node, action): "a randomised action has no causes" for node in nodes}
    for cause, effect in sorted(must & set(banned)):
        raise ValueError(
            f"The edge {names[cause]!r} -> {names[effect]!r} is required, but "
            f"{banned[cause, effect]}. Remove one of the two."
        )

    order = nx.DiGraph()
    order.add_nodes_from(nodes)
    if outcome is not None:
        last = find(outcome, "outcome")
        order.add_edges_from(((n, last) for n in nodes if n != last), why="the outcome comes last")
    groups = [[find(name, "tiers") for name in tier] for tier in _tiers(tiers)]
    listed = [node for group in groups for node in group]
    if repeated := [node for node in listed if listed.count(node) > 1]:
        raise ValueError(f"`tiers` has {names[repeated[0]]!r} more than once. Keep one.")
    for earlier, later in itertools.combinations(groups, 2):
        order.add_edges_from(itertools.product(earlier, later), why="tiers")
    order.add_edges_from(sorted(must), why="required")
    if not nx.is_directed_acyclic_graph(order):
        cycle = nx.find_cycle(order)
        claims = [f"{names[a]!r} before {names[b]!r} ({order[a][b]['why']})" for a, b in cycle]
        raise ValueError(f"The knowledge contradicts itself: {'; '.join(claims)}. Remove one.")
    return Knowledge(must, set(banned), order)


def _pairs(forbidden: Any) -> list[Any]:
    """Unlike a graph's edges, these may run both ways."""
    if isinstance(forbidden, nx.Graph):
        return list(forbidden.to_directed().edges())
    return _lists(forbidden, "`forbidden` must be a list of (cause, effect) pairs", length=2)


def _tiers(tiers: Any) -> list[Any]:
    return _lists(tiers, "`tiers` must be a list of lists of names, the earliest first")


def _lists(given: Any, rule: str, length: int | None = None) -> list[Any]:
    def as_list(item: Any) -> list[Any]:
        if isinstance(item, str | dict) or not isinstance(item, Iterable):
            raise TypeError(f"{rule}; got {item!r}.")
        return list(item)

    items = [] if given is None else [as_list(item) for item in as_list(given)]
    for item in items:
        if length is not None and len(item) != length:
            raise ValueError(f"{rule}; got {item!r}.")
    return items
