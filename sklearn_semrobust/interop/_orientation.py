"""Giving each edge of a skeleton a direction, without ever closing a cycle.

causal-learn's own orientation can return a cycle, and can override background knowledge.
"""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import replace

import networkx as nx

from ._knowledge import Edge, Knowledge

# For two nodes that a test separated: its p-value, and the nodes that it held fixed.
Separations = dict[frozenset[int], tuple[float, tuple[int, ...]]]


class Orientation:
    """`reasons` has the directed edges; `dropped` those that knowledge allows in no direction."""

    def __init__(self, skeleton: nx.Graph, separations: Separations, knowledge: Knowledge) -> None:
        self.skeleton, self.separations = skeleton.copy(), separations
        self.knowledge = replace(knowledge, order=knowledge.order.copy())
        self.reasons: dict[Edge, str] = {}
        self.dropped: list[Edge] = []
        for edge in sorted(knowledge.required):
            self.direct(edge, "required")
        self._follow_knowledge()
        self.known = self.knowledge.order.copy()
        self._follow_colliders()

    def completions(self) -> Iterator["Orientation"]:
        """Every way to direct the rest. The first points from the lower node wherever it may."""
        disputed = [edge for edge, reason in self.reasons.items() if reason == "guess"]
        for flips in itertools.product((False, True), repeat=len(disputed)):
            start = copy.deepcopy(self)
            for edge in itertools.compress(disputed, flips):
                start.reasons[edge[::-1]] = start.reasons.pop(edge)
            order = nx.compose(self.known, nx.DiGraph(list(start.reasons)))
            if nx.is_directed_acyclic_graph(order) and self.knowledge.forbidden.isdisjoint(
                start.reasons
            ):
                start.knowledge = replace(self.knowledge, order=order)
                yield from start.completed("data")

    def completed(self, reason: str) -> Iterator["Orientation"]:
        self._propagate(reason)
        if not (undirected := self._undirected()):
            yield self
        for edge in (it for pair in undirected[:1] for it in (pair, pair[::-1])):
            branch = copy.deepcopy(self)
            branch.direct(edge, "guess")
            yield from branch.completed("guess")

    def _undirected(self) -> list[Edge]:
        pairs = sorted((min(edge), max(edge)) for edge in self.skeleton.edges)
        return [pair for pair in pairs if not {pair, pair[::-1]} & self.reasons.keys()]

    def direct(self, edge: Edge, reason: str) -> None:
        self.reasons.setdefault(edge, reason)
        self.knowledge.order.add_edge(*edge)

    def _follow_knowledge(self) -> None:
        """One direction may rule out another, so this repeats until nothing changes."""
        changed = True
        while changed:
            changed = False
            for pair in self._undirected():
                allowed = [edge for edge in (pair, pair[::-1]) if self.knowledge.allows(*edge)]
                changed |= len(allowed) < 2
                if len(allowed) == 1:
                    self.direct(allowed[0], "knowledge")
                elif not allowed:
                    self.skeleton.remove_edge(*pair)
                    self.dropped.append(pair)

    def _follow_colliders(self) -> None:
        colliders = [
            (-self.separations[frozenset(ends)][0], middle, ends)
            for middle in self.skeleton
            for ends in itertools.combinations(sorted(self.skeleton[middle]), 2)
            if self._separated_given(middle, ends) is False
        ]
        for _, middle, ends in sorted(colliders):
            if all(self.knowledge.allows(end, middle) for end in ends):
                for end in ends:
                    self.direct((end, middle), "data")
            for end in ends:
                if self.reasons.get((middle, end)) == "data":  # two colliders disagree
                    self.reasons[middle, end] = "guess"

    def _separated_given(self, middle: int, ends: tuple[int, ...]) -> bool | None:
        """Whether `middle` was held fixed to separate the ends, or None if no test did so."""
        if self.skeleton.has_edge(*ends) or frozenset(ends) not in self.separations:
            return None
        return middle in self.separations[frozenset(ends)][1]

    def _propagate(self, reason: str) -> None:
        while forced := next(filter(None, map(self._forced, self._undirected())), None):
            self.direct(forced, reason)

    def _forced(self, pair: Edge) -> Edge | None:
        """The direction that avoids a cycle, or else a collider that the tests ruled out."""
        options = [edge for edge in (pair, pair[::-1]) if self.knowledge.allows(*edge)]
        if len(options) == 2:
            options = [edge for edge in options if not self._makes_false_collider(*edge)]
        return options[0] if len(options) == 1 else None

    def _makes_false_collider(self, cause: int, effect: int) -> bool:
        """Meek's rules 1, 3 and 4: any neighbour that precedes the cause becomes a parent too."""
        order = self.knowledge.order
        earlier = {cause} | nx.ancestors(order, cause)
        parents = (earlier | nx.ancestors(order, effect)) & set(self.skeleton[effect])
        return any(
            self._separated_given(effect, ends)
            for ends in itertools.combinations(parents, 2)
            if not all((end, effect) in self.reasons for end in ends)
        )
