"""Completing a causal graph with the PC algorithm."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from .._inputs.columns import MAX_LEVELS, check_observed, factorize, read_levels
from .._inputs.logs import read_clusters, read_reward
from .._inputs.markers import is_marker
from .._inputs.messages import (
    check_count,
    check_flags,
    check_named,
    check_number,
    check_option,
    listing,
    one_or_several,
    suggestion,
    warn,
)
from .._inputs.roles import read_role
from .._inputs.tables import as_frame, warn_of_other_order
from ._independence import Columns, Test, determined_columns, independence_test
from ._knowledge import Knowledge, read_knowledge
from ._optional import require
from ._orientation import Orientation, Separations


def complete_graph(
    X: Any,
    y: Any = None,
    *,
    required: Any = None,
    forbidden: Any = None,
    tiers: Any = None,
    action: Hashable | None = None,
    environment: Hashable | None = None,
    outcome: Hashable | None = None,
    categorical: Any = None,
    cluster: Hashable | None = None,
    randomized: bool = False,
    alpha: float = 0.05,
    test: str = "linear",
    max_graphs: int | None = None,
) -> nx.DiGraph | dict[str, nx.DiGraph]:
    """Learn the edges that background knowledge leaves open, with the PC algorithm.

    Where neither knowledge nor data give an edge's direction, it points from the name that sorts
    first as text, and Meek's rules are applied after each such guess. With `max_graphs`, you get
    every orientation that is left open instead.

    Parameters
    ----------
    X : data frame or array of shape (n_rows, n_columns)
        The logs. Every column but the environment becomes a node, so drop any propensity.
    y : array of shape (n_rows,), default=None
        The reward. Where it is NaN, other columns may be missing too, and the row serves the
        tests whose columns it has.
    required : graph in any form that the estimators take, default=None
        Edges that the result has, whatever the tests say.
    forbidden : list of (cause, effect) pairs, default=None
        Edges that the result lacks. List both directions to keep two nodes apart.
    tiers : list of lists of names, default=None
        Groups of nodes in order of time. No path leads from a tier to an earlier one.
    action : hashable, default=None
        The action's column. If no path from it to the outcome is found, that edge is guessed.
    environment : hashable, default=None
        The environment's column. It is no node, but every test is made given it, so that
        mechanisms that shift together do not look like cause and effect.
    outcome : hashable, default=None
        The name of the node that `y` fills: by default its own name, or "y". Without `y`, a
        column of `X`. The outcome causes nothing.
    categorical : list of hashable, default=None
        Numeric columns to treat as categories. Text, category and two-valued columns always are.
    cluster : hashable, default=None
        The column that says which rows belong together. It is no node, and needs the linear test.
    randomized : bool, default=False
        Whether the action was assigned at random, and so has no causes.
    alpha : float, default=0.05
        The level of each test. A larger one keeps more edges.
    test : {"linear", "chisq"}, default="linear"
        ``"linear"`` tests partial correlations, with labels as indicators. ``"chisq"`` also sees
        interactions, but needs every column to be categorical, and many more rows.
    max_graphs : int, default=None
        Return a dict of all the graphs that knowledge and data allow, as the estimators take it.
        If there are more than this, you get the first so many, and a warning.

    Returns
    -------
    graph : networkx.DiGraph, or a dict of them
        In a dict, each is named by the edges in which they differ.
        Acyclic. Each edge's ``reason`` is "required", "knowledge", "data" or "guess", and
        ``graph.graph["guessed"]`` lists the last kind.

    Notes
    -----
    Put the contexts in earlier tiers than the action, or a chance correlation may make one a
    mediator. Knowledge that contradicts itself is refused, with the claims in conflict.

    causal-learn's stable PC search finds which nodes are joined. Each edge then takes its direction
    from the first of these that gives one, and records it as its ``reason``:

    - ``"required"``: As you gave it.
    - ``"knowledge"``: The only one that ``forbidden``, ``tiers``, the roles and the required edges
      allow.
    - ``"data"``: From colliders, those with the highest p-value first, and then Meek's rules.
    - ``"guess"``: From the name that sorts first, with Meek's rules after each guess. Also an edge
      on which two colliders disagree, and the edge from the action to the outcome if no path was
      found.

    The result has no cycle, and does not depend on the order of the columns. Check
    ``graph.graph["guessed"]``, and put what you know into ``required`` or ``tiers``.

    Use PC for the last few edges, not for a whole graph. It assumes no hidden common causes, and
    that no column is an exact function of others, of which it warns. The linear test also assumes
    that slopes are the same in all environments and for all actions.
    """
    check_number("alpha", alpha, 0, 1, closed=False)
    check_option("test", test, ("linear", "chisq"))
    if max_graphs is not None:
        check_count("max_graphs", max_graphs, 1)
    check_flags(TypeError, randomized=randomized)
    if randomized and action is None:
        raise ValueError("randomized=True needs the action's column. Name it with action=...")
    require("causallearn", "complete_graph")
    frame, clusters = as_frame(X), None
    if (labels := read_role(frame, "cluster", cluster, None)) is not None:
        if test != "linear":
            raise ValueError("test='chisq' takes every row as independent. Use test='linear'.")
        clusters = read_clusters(labels, np.ones(len(frame)), None)
        frame = frame if cluster == environment else frame.drop(columns=[cluster])
    table, sites, outcome = _read_table(frame, y, action, environment, outcome)
    names = list(table.columns)
    knowledge = read_knowledge(
        names,
        required=required,
        forbidden=forbidden,
        tiers=tiers,
        outcome=outcome,
        randomized_action=action if randomized else None,
    )
    columns = replace(
        _encode(table, sites, categorical, action, environment, outcome), clusters=clusters
    )
    if test == "chisq":
        _check_categorical(names, columns)
    _warn_of_untestable(names, columns)

    tests = _GuidedTest(independence_test(columns, test), knowledge, alpha)
    oriented = Orientation(tests.skeleton(len(names)), tests.separations, knowledge)
    if oriented.dropped:
        pairs = listing((names[first], names[second]) for first, second in oriented.dropped)
        warn(
            f"The data link {pairs}, but one direction is forbidden and the other would close a "
            "cycle, so the edge is left out. Check `forbidden`."
        )
    graphs = (_graph_of(it, names, action, outcome) for it in oriented.completions())
    return next(graphs) if max_graphs is None else _named(graphs, max_graphs)


def _graph_of(
    oriented: Orientation, names: list[Hashable], action: Hashable, outcome: Hashable
) -> nx.DiGraph:
    graph = nx.DiGraph()
    graph.add_nodes_from(names)
    for (cause, effect), reason in sorted(oriented.reasons.items()):
        graph.add_edge(names[cause], names[effect], reason=reason)
    if action is not None and outcome is not None and not nx.has_path(graph, action, outcome):
        if (names.index(action), names.index(outcome)) in oriented.knowledge.forbidden:
            raise ValueError(
                f"No path from the action {action!r} to the outcome {outcome!r} was found, and "
                "the direct edge is forbidden. Put the edges of a path in `required`."
            )
        graph.add_edge(action, outcome, reason="guess")
    graph.graph["guessed"] = [(a, b) for a, b, why in graph.edges(data="reason") if why == "guess"]
    return graph


def _named(graphs: Iterator[nx.DiGraph], most: int) -> dict[str, nx.DiGraph]:
    found = list(islice(graphs, most + 1))
    if len(found) > most:
        warn(
            f"More than max_graphs={most} graphs fit the data, so a worst case over these may be "
            f"too high. Raise it, or settle some of {listing(found[0].graph['guessed'])} with "
            "`required` or `tiers`."
        )
    common = set.intersection(*(set(it.edges) for it in found))
    edges = ([f"{a} -> {b}" for a, b in it.edges if (a, b) not in common] for it in found[:most])
    return {", ".join(own) or "only": it for own, it in zip(edges, found, strict=False)}


class _GuidedTest:
    """A test for causal-learn's search that keeps required edges, which the search would cut."""

    method = "guided"

    def __init__(self, test: Test, knowledge: Knowledge, alpha: float) -> None:
        self.test, self.knowledge, self.alpha = test, knowledge, alpha
        self.later = [nx.descendants(knowledge.order, node) for node in sorted(knowledge.order)]
        self.separations: Separations = {}
        self.pvalues: dict[tuple[Any, ...], float] = {}

    def skeleton(self, n_nodes: int) -> nx.Graph:
        from causallearn.utils.PCUtils.SkeletonDiscovery import skeleton_discovery

        # The search reads only the width of the data, and leaves the rest to the test.
        found = skeleton_discovery(np.empty((0, n_nodes)), self.alpha, self, show_progress=False)
        return nx.from_numpy_array(found.G.graph != 0)

    def __call__(self, first: int, second: int, given: Iterable[int]) -> float:
        pair = int(min(first, second)), int(max(first, second))
        if {pair, pair[::-1]} & self.knowledge.required:
            return 0.0
        held = tuple(sorted(map(int, given)))
        # A node that comes after both is never needed to part them, and can hide a true edge.
        if self.later[pair[0]].intersection(self.later[pair[1]], held):
            return 0.0
        if (pair, held) not in self.pvalues:
            self.pvalues[pair, held] = self.test(*pair, held)
        pvalue = self.pvalues[pair, held]
        if pvalue > self.separations.get(frozenset(pair), (self.alpha,))[0]:
            self.separations[frozenset(pair)] = pvalue, held
        possible = held or self.knowledge.allows(*pair) or self.knowledge.allows(*pair[::-1])
        return pvalue if possible else 1.0


def _read_table(
    frame: pd.DataFrame, y: Any, action: Any, environment: Any, outcome: Any
) -> tuple[pd.DataFrame, pd.Series | None, Hashable | None]:
    """The nodes' columns, sorted by name; the environments; and the outcome's name."""
    roles = [name for name in (action, environment, outcome) if name is not None]
    for role, name in (("action", action), ("environment", environment)):
        if name is not None and (not isinstance(name, Hashable) or name not in frame.columns):
            raise ValueError(f"{role} must name a column of X. {suggestion(name, frame.columns)}")
    if len(set(roles)) < len(roles):
        raise ValueError(f"Each role needs a column of its own; got {listing(roles)}.")
    sites = read_role(frame, "environment", environment, None)
    columns = {n: frame[n] for n in frame.columns if n != environment and not is_marker(n)}
    if y is not None:
        warn_of_other_order(frame, {"y": y})
        reward = read_reward(y, len(frame))
        if outcome is None:
            outcome = "y" if reward.name is None else reward.name
        if outcome in frame.columns:
            raise ValueError(
                f"The outcome {outcome!r} is also a column of X. Drop it from X, or give y "
                "another name with outcome=..."
            )
        columns[outcome] = reward
    elif outcome is not None and outcome not in columns:
        raise ValueError(f"The outcome {outcome!r} is no column of X. Pass its values as y.")
    if not columns:
        raise ValueError("X has no column that could be a node. Give at least one.")
    return pd.DataFrame({name: columns[name] for name in sorted(columns, key=str)}), sites, outcome


def _encode(
    table: pd.DataFrame,
    sites: pd.Series | None,
    categorical: Any,
    action: Hashable | None,
    environment: Hashable | None,
    outcome: Hashable | None,
) -> Columns:
    declared = [*one_or_several(categorical), action]
    named = [name for name in declared if name not in (None, environment)]
    check_named("`categorical`", named, list(table), "column")
    observed = np.ones(len(table), bool) if outcome is None else table[outcome].notna().to_numpy()
    if not observed.any():
        raise ValueError(f"The outcome {outcome!r} is missing in every row. Leave it out.")
    coded = []
    for name, column in table.items():
        check_observed(column, observed)
        coded.append(read_levels(column, declared=name in declared or None))
    environments = np.zeros(len(table), dtype=np.intp)
    if sites is not None:
        check_observed(sites)
        environments = factorize(sites, environment)[0]
    codes = np.column_stack([values for values, _ in coded])
    return Columns(codes, [len(levels) for _, levels in coded], environments)


def _check_categorical(names: list[Hashable], columns: Columns) -> None:
    if numeric := [name for name, size in zip(names, columns.n_levels, strict=True) if not size]:
        raise ValueError(
            f"test='chisq' needs categories, but {listing(numeric)} hold numbers. List those with "
            f"up to {MAX_LEVELS} values in `categorical` and bin the rest, or use test='linear'."
        )


def _warn_of_untestable(names: list[Hashable], columns: Columns) -> None:
    varies = (pd.DataFrame(columns.codes).groupby(columns.environments).nunique() > 1).any()
    if constant := [name for name, flag in zip(names, varies, strict=True) if not flag]:
        warn(
            f"No edge of {listing(constant)} can be found, since it does not vary within any "
            "environment. Put its edges in `required`, or drop it."
        )
    if determined := [names[index] for index in determined_columns(columns)]:
        warn(
            f"Each of {listing(determined)} is an exact function of other columns, so PC can lose "
            "or invent their edges. Put their edges in `required`, or drop the derived columns."
        )
