"""Reading a causal graph from the forms that users hold it in."""

from __future__ import annotations

import copy
import os
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from .dot import COMMENT, MOST_DEPTH, QUOTED, UNDIRECTED, Dot, check_size, line_of
from .files import read_text
from .messages import held_warnings, kind_of, listing, warn

if TYPE_CHECKING:  # it is slow to import, so that waits until a graph is read
    import networkx as nx

T = TypeVar("T")
R = TypeVar("R")
FORMS = "a networkx.DiGraph, a list of (cause, effect) pairs, DOT or GML text or a path to it"
MOST_CHARACTERS = 2_000_000
GML_START = re.compile(r"\bgraph\s*+\[", re.IGNORECASE)
DOT_START = re.compile(r"(\bstrict\s++)?\b(di)?graph\s*+[\w.]*+\s*+\{", re.IGNORECASE)
QUOTES_AND_COMMENTS = re.compile(rf"{QUOTED}?|{COMMENT}", re.DOTALL)


def named_graphs(graph: Any) -> dict[Hashable, Any]:
    """A parameter that is a graph or a dict of them, as a dict. A lone graph has the name None."""
    if not isinstance(graph, Mapping):
        return {None: graph}
    if not graph:
        raise ValueError("graph is an empty dict. Give at least one graph, as in {'name': graph}.")
    return dict(graph)


def for_each_graph(named: Mapping[Hashable, T], work: Callable[[T], R]) -> list[R]:
    """Of several, an error names its graph, and so does a warning unless all have it."""
    if len(named) == 1:
        return list(map(work, named.values()))
    results, due = [], dict[Hashable, list[Warning]]()
    for name, item in named.items():
        try:
            with held_warnings() as due[name]:
                results.append(work(item))
        except (ValueError, TypeError, FileNotFoundError) as error:
            if type(error) not in (ValueError, TypeError, FileNotFoundError):
                raise
            raise type(error)(f"In the graph {name!r}: {error}") from error
    for caution in cautions_by_graph(due):
        warn(caution)
    return results


def cautions_by_graph(due: Mapping[Hashable, list[Warning]]) -> list[Warning]:
    """The first of each kind, with the graphs that have it, unless that is all of them."""
    if len(due) == 1:
        return next(iter(due.values()))
    kinds = dict[str, dict[Hashable, Warning]]()
    for name, caution in ((name, it) for name, cautions in due.items() for it in cautions):
        kinds.setdefault(kind_of(caution), {}).setdefault(name, caution)
    cautions = []
    for found in kinds.values():
        first, graphs = (
            next(iter(found.values())),
            f"graph{'s' * (len(found) > 1)} {listing(found)}",
        )
        cautions.append(
            first if len(found) == len(due) else type(first)(f"In the {graphs}: {first}")
        )
    return cautions


def read_graph(graph: Any) -> nx.DiGraph:
    """Return a new acyclic graph with the nodes and edges of `graph`, and no attributes."""
    import networkx as nx

    if isinstance(graph, os.PathLike) or (isinstance(graph, str) and not set("{[") & set(graph)):
        if not os.path.isfile(os.path.expanduser(graph)):
            raise FileNotFoundError(f"graph={graph!r:.200} is not a file. Give {FORMS}.")
        graph = _parse(read_text(graph, 4 * MOST_CHARACTERS))
    elif isinstance(graph, str):
        graph = _parse(read_text(graph, 4 * MOST_CHARACTERS) if os.path.isfile(graph) else graph)
    elif any(kind.__module__.startswith("dowhy.") for kind in type(graph).__mro__):
        # A CausalModel has no public way to its graph.
        graph = graph.graph if hasattr(graph, "graph") else graph._graph._graph

    result = nx.DiGraph()
    if isinstance(graph, nx.Graph):
        # networkx caches views on the object that is read, which changes its joblib hash.
        graph = copy.copy(graph)
        if not graph.is_directed():
            raise ValueError(UNDIRECTED)
        check_size(len(graph), graph.number_of_edges())
        result.add_nodes_from(graph.nodes)
        result.add_edges_from(graph.edges())
    else:
        result.add_edges_from(_edge_list(graph))
        check_size(len(result), result.number_of_edges())
    if not nx.is_directed_acyclic_graph(result):
        cycle = [str(cause) for cause, _ in _cycle(result)]
        cycle = cycle if len(cycle) <= 20 else [*cycle[:20], "..."]
        raise ValueError(
            f"The graph has a cycle: {' -> '.join([*cycle, cycle[0]])}. Remove one of these edges."
        )
    return result


def _edge_list(edges: Any) -> list[tuple[Hashable, ...]]:
    if isinstance(edges, Mapping):
        raise TypeError(
            f"graph must be {FORMS}; got a dict. Only the estimators take a dict, from names to "
            "whole graphs. Pick one of them."
        )
    # An iterator would be empty at the second fit.
    if not isinstance(edges, Iterable) or iter(edges) is edges:
        raise TypeError(f"graph must be {FORMS}; got {type(edges).__name__}.")
    for edge in edges:
        if isinstance(edge, str) or not hasattr(edge, "__len__") or len(edge) != 2:
            raise ValueError(f"Each edge must be a (cause, effect) pair; got {edge!r}.")
    return [tuple(edge) for edge in edges]


def _cycle(graph: nx.DiGraph) -> list[tuple[Hashable, Hashable]]:
    """From a node that is on one: networkx's search is quadratic from any other."""
    import networkx as nx

    loops = list(nx.selfloop_edges(graph))
    parts = nx.strongly_connected_components(graph)
    part: set[Hashable] = next((it for it in parts if len(it) > 1), set())
    inner = nx.DiGraph([edge for edge in graph.edges if edge[0] in part and edge[1] in part])
    return loops[:1] or nx.find_cycle(inner)


def _parse(text: str) -> nx.Graph:
    import networkx as nx

    if len(text) > MOST_CHARACTERS:
        raise ValueError(
            f"The graph's text runs past {MOST_CHARACTERS:,} characters, the limit, at line "
            f"{line_of(text, MOST_CHARACTERS)}. Remove its styling, or give a list of edges."
        )
    # A title or a comment may come first, and a comment or a label may hold anything.
    code = QUOTES_AND_COMMENTS.sub(lambda found: " " * len(found[0]), text)
    if start := DOT_START.search(code):
        dot, graph = Dot(text, start.start()), nx.DiGraph()
        graph.add_nodes_from(dot.nodes)
        graph.add_edges_from(dot.edges)
        return graph
    if start := GML_START.search(code):
        return _parse_gml(text, code, start.start())
    raise ValueError(
        "From line 1 on, the graph's text is neither DOT ('digraph {...}') nor GML ('graph [...]')."
    )


def _parse_gml(text: str, code: str, start: int) -> nx.Graph:
    import networkx as nx

    depth = 0
    for bracket in re.finditer(r"[][]", code):
        if (depth := max(depth + (1 if bracket[0] == "[" else -1), 0)) > MOST_DEPTH:
            raise ValueError(
                f"The graph is not valid GML at line {line_of(text, bracket.start())}: its blocks "
                f"are nested over {MOST_DEPTH} deep, which is the limit."
            )
    first = line_of(text, start)
    try:
        return nx.parse_gml("\n" * (first - 1) + text[start:])
    # networkx takes the types of a file's entries on trust.
    except (nx.NetworkXError, TypeError, AttributeError, ValueError, LookupError) as error:
        problem = re.sub(r"at \((\d+), \d+\)", r"at line \1", str(error))
        problem = problem if len(problem) < 200 else f"{problem[:100]} ... {problem[-40:]}"
        raise ValueError(
            f"The graph that begins at line {first} is not valid GML: {problem}. Give each node an "
            "id and a label, and each edge a source and a target."
        ) from error
