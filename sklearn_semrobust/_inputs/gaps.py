"""Contexts with gaps. That a value is missing is information, and its rate can shift.

A discrete context gets a level for its gaps. A continuous one gets a binary context beside it.
"""

from collections.abc import Collection, Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._state import Bools, Floats, Schema
from .columns import MISSING

if TYPE_CHECKING:  # it is slow to import, so that waits until a graph is read
    import networkx as nx

# A column's codes and levels, as `read_levels` gives them.
Coded = tuple[Floats, tuple[Hashable, ...]]


def with_gap_level(codes: Floats, levels: tuple[Hashable, ...]) -> Coded:
    """A column that is all gaps has only that level."""
    if not levels and not np.isnan(codes).all():
        return codes, levels
    levels = levels if MISSING in levels else (*levels, MISSING)
    return np.where(np.isnan(codes), levels.index(MISSING), codes), levels


def add_indicators(
    graph: "nx.DiGraph", coded: dict[Hashable, Coded], taken: Collection[Hashable]
) -> dict[Hashable, Hashable]:
    """Enter an indicator for each continuous column in `graph` and `coded`, and return their names.

    Columns that are missing in the same rows share one, which is named after the first.
    """
    indicators, by_rows = {}, dict[bytes, str]()
    for name in sorted((name for name, (_, levels) in coded.items() if not levels), key=str):
        gaps, own = np.isnan(coded[name][0]), f"{name} is missing"
        while own in taken or own in graph:
            own += "_"
        indicators[name] = own = by_rows.setdefault(gaps.tobytes(), own)
        coded[own] = gaps.astype(float), (False, True)
        graph.add_node(own)
        graph.add_edges_from([(own, child) for child in graph.successors(name)])
    return dict(indicators)


def gap_features(schema: Schema, indices: Sequence[int]) -> Bools:
    """Which of these variables' features stand for gaps."""
    variables = [schema.variables[index] for index in indices]
    return np.array(
        [
            it.gaps_of is not None or level == MISSING
            for it in variables
            for level in (it.levels[1:] if it.discrete else [None])
        ],
        dtype=bool,
    )
