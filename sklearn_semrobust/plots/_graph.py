"""The causal graph, with its shifted mechanisms marked."""

from collections.abc import Hashable, Iterable
from typing import Any, Self

import networkx as nx
import numpy as np

from .._bounds import fit_of
from .._inputs.graph import read_graph
from .._inputs.messages import as_text, suggestion
from .._selector import ShiftSelector, outcome_of
from .._state import Floats
from ._canvas import check_axes, font_size, new_axes, size_of, warn_if_cramped, zoom_to_fit
from ._layers import Layers, lay_out
from ._sources import WITH_BOUNDS, bounds_of, find_fitted
from ._text import PLAIN, extent, wrap

LABEL_WIDTH = 20
PAGE = (720.0, 540.0)
LARGEST_ZOOM = 1.3
# In ems.
PADDING, SWATCH, MARGIN, KEY_HEIGHT = (2.0, 1.3), (2.2, 1.4), 1.0, 2.8


class GraphDisplay:
    """The causal graph, with the mechanisms that shift between environments marked.

    These have a thick border. The action is a hexagon, and the outcome has a double border.

    Parameters
    ----------
    graph : networkx.DiGraph, list of edges, DOT or GML text or path, or DoWhy model
        The causal graph.
    shifted : list, default=()
        The nodes to mark.
    action, outcome : hashable, default=None
        The nodes with these roles.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    nodes_, labels_ : dict
        Each node's outline and text, by name.
    edges_ : dict
        Each edge's line, by (cause, effect).
    """

    def __init__(
        self,
        graph: Any,
        *,
        shifted: Iterable[Hashable] = (),
        action: Hashable | None = None,
        outcome: Hashable | None = None,
    ) -> None:
        self.graph = graph
        self.shifted = shifted
        self.action = action
        self.outcome = outcome

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot a selector's `shifted_` mechanisms, or the `uncertain_` ones of any bounds.

        Parameters
        ----------
        estimator : ShiftSelector, SEMBoundEstimator, SEMRobustEvaluator or SEMRobustPolicy
            Fitted, and perhaps frozen or in a search or a Pipeline, whose last such step is used.
        ax : matplotlib.axes.Axes, default=None
            As for `plot`.

        Returns
        -------
        GraphDisplay
        """
        found = find_fitted(estimator, (ShiftSelector, *WITH_BOUNDS))
        if isinstance(found, ShiftSelector):
            (graph, action, outcome), shifted = _tested_graph(found), found.shifted_
        else:
            bounds = bounds_of(found)
            schema, graph = fit_of(bounds).sem.schema, bounds.graph_.copy()
            shifted = list(
                {it.column: 0 for it in schema.variables if it.name in bounds.uncertain_}
            )
            action, outcome = schema.action_name, schema.names[schema.outcome]
        return cls(graph, shifted=list(shifted), action=action, outcome=outcome).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the graph in `ax`, scaled to fit, or by default in a figure of the size it needs."""
        check_axes(ax)
        from ._graph_artists import Zoom, edge_patches, node_patches

        graph, em = read_graph(self.graph), font_size()
        names, (roles, shifted) = list(graph), self._read_marks(graph)
        labels = [wrap(name, LABEL_WIDTH) for name in names]
        sizes = np.array([extent(label, em) for label in labels]) + np.multiply(PADDING, em)
        key = [("shifts", "", True), ("stable", "", False)]
        key += [(role, role, False) for role in roles.values()]
        key_stops = np.cumsum(
            [0, *(extent(word, em)[0] + (SWATCH[0] + 1.6) * em for word, *_ in key)]
        )
        numbered = nx.convert_node_labels_to_integers(graph)

        def canvas(layers: Layers, axes: Floats) -> tuple[float, float]:
            width, height = np.abs(layers.size @ axes) + 2 * MARGIN * em
            return max(width, key_stops[-1] + MARGIN * em), height + KEY_HEIGHT * em

        # Left to right, or top to bottom: whichever fits the room better.
        room = PAGE if ax is None else size_of(ax)
        turns = np.array([[1.0, 0], [0, -1]]), np.array([[0.0, -1], [1, 0]])
        layers, turn = max(
            ((lay_out(numbered, np.abs(sizes @ turn), em), turn) for turn in turns),
            key=lambda option: min(zoom_to_fit(canvas(*option), room), LARGEST_ZOOM),
        )
        size = canvas(layers, turn)
        if ax is None:
            ax, zoom = new_axes(*size, bare=True), 1.0
        else:
            zoom = zoom_to_fit(size, room)
            warn_if_cramped(em * zoom, size)

        patches: list[Any] = []
        texts = []
        self.nodes_, self.labels_, self.edges_ = {}, {}, {}
        for (tail, head), route in layers.routes.items():
            patches += edge_patches(route @ turn, turn[0], em)
            self.edges_[names[tail], names[head]] = patches[-2]
        style = {"fontsize": em, "va": "center", "clip_on": True, **PLAIN}
        for name, label, center, box in zip(
            names, labels, layers.centers @ turn, sizes, strict=True
        ):
            shapes = node_patches(center, box, roles.get(name, ""), name in shifted, em)
            patches += shapes
            texts.append(ax.text(*center, label, ha="center", color="black", **style))
            self.nodes_[name], self.labels_[name] = shapes[0], texts[-1]
        right, bottom = layers.size @ turn
        swatch, y = np.multiply(SWATCH, em), bottom - KEY_HEIGHT * em + SWATCH[1] * em / 2
        for (word, role, mark), x in zip(
            key, key_stops + (right - key_stops[-1] + em) / 2, strict=False
        ):
            patches += node_patches(np.array([x + swatch[0] / 2, y]), swatch, role, mark, em)
            texts.append(ax.text(x + swatch[0] + em / 2, y, word, fontstyle="italic", **style))
        for artist in (*patches, Zoom(texts, patches)):
            ax.add_artist(artist)

        middle = np.array([right, bottom - KEY_HEIGHT * em]) / 2
        reach = np.multiply(size, max(zoom / LARGEST_ZOOM, 1) / 2)
        xlim, ylim = np.transpose([middle - reach, middle + reach])
        ax.set(xlim=xlim, ylim=ylim, aspect="equal")
        ax.set_axis_off()
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _read_marks(self, graph: nx.DiGraph) -> tuple[dict[Hashable, str], set[Hashable]]:
        if not graph:
            raise ValueError("The graph has no nodes, so there is nothing to plot.")
        by_text = {as_text(node): node for node in graph}

        def node_of(name: Hashable, parameter: str) -> Hashable:
            if name not in graph and as_text(name) not in by_text:
                raise ValueError(
                    f"{parameter} names {name!r}, which is not in the graph. "
                    f"{suggestion(name, graph)}"
                )
            return name if name in graph else by_text[as_text(name)]

        given = {"action": self.action, "outcome": self.outcome}
        roles = {node_of(name, role): role for role, name in given.items() if name is not None}
        shifted = [self.shifted] if isinstance(self.shifted, str) else self.shifted
        return roles, {node_of(name, "shifted") for name in shifted}


def _tested_graph(selector: ShiftSelector) -> tuple[nx.DiGraph, Hashable | None, Hashable]:
    """A selector keeps only its variables' names. The action is the node that it did not test."""
    names, action = list(selector.pvalues_.index), selector.action
    outcome = outcome_of(selector)
    if selector.graph is None:
        graph = nx.DiGraph([(name, outcome) for name in names if name != outcome])
        graph.add_node(outcome)
    else:
        by_text = {as_text(name): name for name in (*names, action) if name is not None}
        graph = nx.relabel_nodes(read_graph(selector.graph), lambda n: by_text.get(as_text(n), n))
        action = next((node for node in graph if node not in names), action)
    if action is not None and action not in graph:
        graph.add_edge(action, outcome)
    return graph, action, outcome
