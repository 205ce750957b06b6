"""A layered layout of a directed acyclic graph whose nodes are boxes.

Points are (along, across) the flow of the edges. An edge crosses a layer only in a lane that is
kept free for it, and bends only between layers, so it never meets a box. Edges to the same node
share their lanes.
"""

import itertools
from dataclasses import dataclass

import networkx as nx
import numpy as np
from sklearn.isotonic import isotonic_regression

from .._state import Floats

SWEEPS = 12
# In ems.
SPACING, LEAST_GAP, GAP_PER_ROOT_OF_CROSSINGS = 0.9, 3.0, 0.8
GAP_PER_SWERVE = 0.22
LANE_STIFFNESS = 4.0

# A node's number and a layer: the node itself in its own layer, and elsewhere a lane toward it.
Slot = tuple[int, int]


@dataclass(frozen=True)
class Layers:
    """A route's points are its start, the two ends of each bend, and its end."""

    centers: Floats
    routes: dict[tuple[int, int], Floats]
    size: Floats


def lay_out(graph: nx.DiGraph, sizes: Floats, em: float) -> Layers:
    """The nodes are numbered from 0, and `sizes` has a row for each."""
    depth = _depths(graph)
    chains = {
        (tail, head): [(tail, depth[tail])]
        + [(head, layer) for layer in range(depth[tail] + 1, depth[head] + 1)]
        for tail, head in graph.edges
    }
    slots = nx.DiGraph()
    slots.add_nodes_from(depth.items())
    for chain in chains.values():
        nx.add_path(slots, chain)
    layers = _ordered(slots)
    boxes = {slot: sizes[slot[0]] * (depth[slot[0]] == slot[1]) for slot in slots}
    across = _spread(slots, layers, {slot: box[1] for slot, box in boxes.items()}, SPACING * em)

    starts, ends = [0.0], []
    for layer in layers:
        ends.append(starts[-1] + max(boxes[slot][0] for slot in layer))
        swerve = max((abs(across[a] - across[b]) for a, b in slots.out_edges(layer)), default=0)
        tangle = GAP_PER_ROOT_OF_CROSSINGS * _crossings(slots, layer, across) ** 0.5
        starts.append(ends[-1] + max(LEAST_GAP * em, GAP_PER_SWERVE * swerve) + tangle * em)
    centers = np.array(
        [((starts[depth[n]] + ends[depth[n]]) / 2, across[n, depth[n]]) for n in range(len(sizes))]
    )
    routes = {}
    for (tail, head), chain in chains.items():
        points = [centers[tail] + (sizes[tail, 0] / 2, 0)]
        for before, after in itertools.pairwise(chain):
            points += [(ends[before[1]], across[before]), (starts[after[1]], across[after])]
        routes[tail, head] = np.array([*points, centers[head] - (sizes[head, 0] / 2, 0)])
    breadth = max(across[slot] + boxes[slot][1] / 2 for slot in slots)
    return Layers(centers, routes, np.array([ends[-1], breadth]))


def _depths(graph: nx.DiGraph) -> dict[int, int]:
    depth = {
        n: layer for layer, nodes in enumerate(nx.topological_generations(graph)) for n in nodes
    }
    for node in reversed(list(depth)):
        if graph.out_degree(node) > graph.in_degree(node):
            depth[node] = min(depth[child] for child in graph[node]) - 1
    return depth


def _ordered(slots: nx.DiGraph) -> list[list[Slot]]:
    """Sort each layer by its neighbours' mean rank, and keep the order with fewest crossings."""
    layers = [list(it) for _, it in itertools.groupby(sorted(slots, key=_layer_of), _layer_of)]
    rank = {slot: (i + 0.5) / len(layer) for layer in layers for i, slot in enumerate(layer)}
    found = []
    for sweep in range(SWEEPS):
        neighbours = slots.succ if sweep % 2 else slots.pred
        for layer in reversed(layers) if sweep % 2 else layers:
            pull = {slot: np.mean([rank[n] for n in neighbours[slot] or [slot]]) for slot in layer}
            layer.sort(key=pull.__getitem__)
            rank.update({slot: (i + 0.5) / len(layer) for i, slot in enumerate(layer)})
        crossings = sum(_crossings(slots, layer, rank) for layer in layers)
        found.append((crossings, [list(layer) for layer in layers]))
    return min(found)[1]


def _crossings(slots: nx.DiGraph, layer: list[Slot], place: dict[Slot, float]) -> int:
    links = np.array([(place[a], place[b]) for a, b in slots.out_edges(layer)]).reshape(-1, 2)
    return int(((links[:, None] - links).prod(axis=2) < 0).sum()) // 2


def _layer_of(slot: Slot) -> int:
    return slot[1]


def _spread(
    slots: nx.DiGraph, layers: list[list[Slot]], breadths: dict[Slot, float], spacing: float
) -> dict[Slot, float]:
    """Move slots toward their neighbours. Keeping them apart and in order is an isotonic fit."""
    across: dict[Slot, float] = {}
    packings = []
    for layer in layers:
        room = np.array([breadths[slot] + spacing for slot in layer])
        packings.append(np.cumsum(room) - room / 2 - room.sum() / 2)
        across.update(zip(layer, packings[-1], strict=True))
    for sweep in range(SWEEPS):
        for layer, packed in list(zip(layers, packings, strict=True))[:: -1 if sweep % 2 else 1]:
            wanted, weights = [], []
            for slot in layer:
                others = list(nx.all_neighbors(slots, slot)) or [slot]
                pulls = [1 if breadths[slot] + breadths[n] else LANE_STIFFNESS for n in others]
                wanted.append(np.average([across[n] for n in others], weights=pulls))
                weights.append(sum(pulls))
            moved = isotonic_regression(wanted - packed, sample_weight=weights)
            across.update(zip(layer, packed + moved, strict=True))
    least = min(across[slot] - breadths[slot] / 2 for slot in slots)
    return {slot: float(place - least) for slot, place in across.items()}
