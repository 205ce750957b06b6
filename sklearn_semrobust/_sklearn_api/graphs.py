"""The parameters and the tables of bounds that have several graphs."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd

from .._inputs.graph import for_each_graph, read_graph
from .._inputs.logs import Logs
from .._inputs.messages import listing
from .._inputs.structure import Structure, read_structure
from .._options.known_bounds import KnownBound, known_bounds_in

BY_VARIABLE = ("families", "value_ranges", "mechanisms", "uncertain")


def agreed_structures(
    graphs: Mapping[Hashable, Any], outcome: Hashable, logs: Logs
) -> dict[Hashable, Structure]:
    """They must all be about one action and one outcome."""
    drawn = {name: graph for name, graph in graphs.items() if graph is not None}
    read = for_each_graph(drawn, lambda graph: read_structure(graph, outcome, logs))
    found = dict(zip(drawn, read, strict=True))
    outcomes = {it.outcome: name for name, it in reversed(found.items())}
    if len(outcomes) > 1:
        each = ", ".join(f"{it!r} in {name!r}" for it, name in reversed(outcomes.items()))
        raise ValueError(
            f"The graphs disagree on the outcome, the node that y fills: it is {each}. Give it "
            "one name in all of them."
        )
    lacking = [name for name, it in found.items() if not it.states_logger]
    if 0 < len(lacking) < len(found):
        raise ValueError(
            f"The graphs disagree on the action: {read[0].action!r} is a node of some, but not "
            f"of {listing(lacking)}. Add its edges to every graph, with a path to the outcome."
        )
    shared = next(iter(outcomes), outcome)
    return {name: found.get(name) or read_structure(None, shared, logs) for name in graphs}


def parameters_for(
    name: Hashable,
    structures: Mapping[Hashable, Structure],
    given: Mapping[str, Any],
    known: list[KnownBound],
) -> dict[str, Any]:
    """What is `given` of a node or an edge that only other graphs have does not apply to it."""
    graph, own = structures[name].graph, given["graph"][name]
    others = [it.graph for it in structures.values()]
    absent = {node for it in others for node in it if node not in graph}
    own = own if own is None or isinstance(own, list) else read_graph(own)
    result = {"graph": own, "outcome": structures[name].outcome}
    for parameter in BY_VARIABLE:
        if isinstance(value := given[parameter], Mapping):
            result[parameter] = {key: it for key, it in value.items() if key not in absent}
        elif (
            parameter == "uncertain" and isinstance(value, Iterable) and not isinstance(value, str)
        ):
            result[parameter] = [it for it in value if it not in absent]
    edges = {edge for it in others for edge in it.edges if edge not in graph.edges}
    return result | {"known_bounds": known_bounds_in(known, name, list(structures), absent, edges)}


def stacked_tables(tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """With a first column, or level of the index, that names the graph."""
    names = pd.Index(list(tables), tupleize_cols=False, dtype=object)
    table = pd.concat(tables.values())
    graphs = names.repeat([len(it) for it in tables.values()]).rename("graph")
    if table.index.name is not None:
        return table.set_axis(pd.MultiIndex.from_arrays([graphs, table.index]))
    table.insert(0, "graph", graphs)
    return table.reset_index(drop=True)
