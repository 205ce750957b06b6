"""Reading a causal graph from the forms that users hold it in."""

from __future__ import annotations

import copy
import os
import re
import warnings
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

from .files import read_text

if TYPE_CHECKING:  # it is slow to import, so that waits until a graph is read
    import networkx as nx

FORMS = "a networkx.DiGraph, a list of (cause, effect) pairs, DOT or GML text or a path to it"
ONE_WAY = "Write each edge as 'cause -> effect'; hidden common causes cannot be modelled."
GML_START = re.compile(r"\bgraph\s*\[", re.IGNORECASE)
DOT_START = re.compile(r"(\bstrict\s+)?\b(di)?graph\s*\w*\s*\{", re.IGNORECASE)
QUOTES_AND_COMMENTS = re.compile(r'"(?:[^"\\]|\\.)*"|/\*.*?\*/|(?://|#)[^\n]*', re.DOTALL)


def read_graph(graph: Any) -> nx.DiGraph:
    """Return a new acyclic graph with the nodes and edges of `graph`, and no attributes."""
    import networkx as nx

    if isinstance(graph, os.PathLike) or (isinstance(graph, str) and not set("{[") & set(graph)):
        if not os.path.isfile(os.path.expanduser(graph)):
            raise FileNotFoundError(f"graph={graph!r} is not a file. Give {FORMS}.")
        graph = _parse(read_text(graph))
    elif isinstance(graph, str):
        graph = _parse(read_text(graph) if os.path.isfile(graph) else graph)
    elif any(kind.__module__.startswith("dowhy.") for kind in type(graph).__mro__):
        # A CausalModel has no public way to its graph.
        graph = graph.graph if hasattr(graph, "graph") else graph._graph._graph

    result = nx.DiGraph()
    if isinstance(graph, nx.Graph):
        # networkx caches views on the object that is read, which changes its joblib hash.
        graph = copy.copy(graph)
        if not graph.is_directed():
            raise ValueError(
                "The graph is undirected. Use a networkx.DiGraph, 'digraph' in DOT or "
                "'directed 1' in GML, with edges from cause to effect."
            )
        result.add_nodes_from(graph.nodes)
        result.add_edges_from(graph.edges())
    else:
        result.add_edges_from(_edge_list(graph))
    if not nx.is_directed_acyclic_graph(result):
        cycle = [str(cause) for cause, _ in nx.find_cycle(result)]
        raise ValueError(
            f"The graph has a cycle: {' -> '.join([*cycle, cycle[0]])}. Remove one of these edges."
        )
    return result


def _edge_list(edges: Any) -> list[tuple[Hashable, ...]]:
    # An iterator would be empty at the second fit.
    if not isinstance(edges, Iterable) or isinstance(edges, dict) or iter(edges) is edges:
        raise TypeError(f"graph must be {FORMS}; got {type(edges).__name__}.")
    for edge in edges:
        if isinstance(edge, str) or not hasattr(edge, "__len__") or len(edge) != 2:
            raise ValueError(f"Each edge must be a (cause, effect) pair; got {edge!r}.")
    return [tuple(edge) for edge in edges]


def _parse(text: str) -> nx.Graph:
    import networkx as nx

    # A title or a comment may come first, and a comment or a label may hold anything.
    code = QUOTES_AND_COMMENTS.sub(lambda found: " " * len(found[0]), text)
    if dot := DOT_START.search(code):
        end = code.rfind("}") + 1
        if dot[2] and "--" in re.sub(r"\[[^\]]*\]", "", code[dot.start() : end]):
            raise ValueError(f"The graph has an undirected edge, '--'. {ONE_WAY}")
        if "->" in code[end:]:
            raise ValueError("The graph is not valid DOT: it has edges after its last '}'.")
        return _parse_dot(text[dot.start() : end])
    if gml := GML_START.search(code):
        try:
            return nx.parse_gml(text[gml.start() :])
        except nx.NetworkXError as error:
            raise ValueError(f"The graph is not valid GML: {error}.") from error
    raise ValueError("The graph's text is neither DOT ('digraph {...}') nor GML ('graph [...]').")


def _parse_dot(text: str) -> nx.Graph:
    import networkx as nx

    with warnings.catch_warnings():
        # pydot builds its parser with calls that pyparsing deprecates, which no user can mend.
        warnings.simplefilter("ignore", DeprecationWarning)
        import pydot.dot_parser

    parsed = pydot.graph_from_dot_data(text)
    if not parsed or len(parsed) > 1:
        raise ValueError("The graph is not valid DOT. Write one graph, as in 'digraph {a -> y}'.")
    graph = nx.DiGraph() if parsed[0].get_type() == "digraph" else nx.Graph()
    _add_dot_statements(parsed[0].obj_dict, graph)
    return graph


def _add_dot_statements(part: Any, graph: nx.Graph) -> list[str]:
    """Add a graph, subgraph or edge end, and return its nodes.

    networkx's own converter drops the edges inside subgraphs without a word.
    """
    if isinstance(part, str):
        quoted = re.match(r'"((?:[^"\\]|\\.)*)"', part)
        name = quoted[1].replace('\\"', '"') if quoted else part.partition(":")[0]
        graph.add_node(name)
        return [name]
    members = [name for name in part["nodes"] if name not in ("node", "edge", "graph")]
    members += [subgraph for group in part["subgraphs"].values() for subgraph in group]
    nodes = [node for member in members for node in _add_dot_statements(member, graph)]
    for default in part["nodes"].get("edge", ()):
        _check_direction(default, "its edges")
    for (tail, head), statements in part["edges"].items():
        causes, effects = _add_dot_statements(tail, graph), _add_dot_statements(head, graph)
        for statement in statements:
            _check_direction(statement, f"{', '.join(causes)} -> {', '.join(effects)}")
        graph.add_edges_from((cause, effect) for cause in causes for effect in effects)
        nodes += causes + effects
    return nodes


def _check_direction(statement: Any, what: str) -> None:
    """`dir` makes the drawing say something other than the arrow in the text."""
    direction = str(statement["attributes"].get("dir", "forward")).strip('"')
    if direction != "forward":
        raise ValueError(f"The graph draws {what} with dir={direction}. {ONE_WAY}")
