"""From coded rows to a set of any kind, with its warnings, and perhaps from a cache."""

from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np
from sklearn.base import clone

from .._inputs.graph import read_graph
from .._inputs.logs import FitArguments
from .._inputs.markers import is_marker
from .._inputs.tables import is_partitioned
from .._mechanisms.limits import check_sizes
from .._mechanisms.misfit import warn_of_misfit
from .._mechanisms.problem import FitProblem
from .._mechanisms.uncertain import INHERITED, Uncertain, varying_variables
from .._mechanisms.weak_data import warn_of_weak_data
from .._options.memory import Memory, remembered
from .._state import UncertainSEM
from .base import Stated, UncertaintySet
from .predictive import with_unproved_stability

Fitted = tuple[UncertainSEM, list[int]]


def fit_set(
    kind: type[UncertaintySet],
    problem: FitProblem,
    stated: Stated,
    uncertain: Uncertain,
    given: FitArguments,
    added: Collection[Hashable],
    memory: Memory,
) -> Fitted:
    """The set, and the variables that vary. `added` is as in `varying_variables`."""

    def fit(stated: Stated) -> Fitted:
        anyway = with_unproved_stability([], kind.holds_error, problem.schema)
        shifted = varying_variables(uncertain, problem, given, added, anyway)
        doubted = with_unproved_stability(shifted, uncertain.is_tested, problem.schema)
        varying = doubted if kind.holds_error else shifted
        forecasts = problem.is_pooled and not stated.models  # or they fit the model anew
        unspanned = [index for index in doubted if forecasts and index not in varying]
        check_sizes(problem.schema, len(problem.sample.weights), {*varying, *unspanned})
        # The finding of a selector that the user gave stands as it is.
        is_default = uncertain.is_default and not any(map(is_marker, given.frame.columns))
        own = replace(problem, varying=varying, unspanned=unspanned, heeds_outliers=is_default)
        sem = kind.fit(own, stated)
        varying = sorted({*varying, *(i for i in unspanned if sem.fits[i].unspanned is None)})
        stable = not (varying or uncertain.is_tested)
        warn_of_weak_data(sem, problem.pooling, stable=stable, holds_error=kind.holds_error)
        warn_of_misfit(sem, problem.shared)
        return sem, varying

    if memory is None:
        return fit(stated)
    selector = uncertain.uncertain
    selects = hasattr(selector, "fit") and not hasattr(clone(selector), "shifted_")
    # With a graph or roles of its own, it may read what is in neither the sample nor the sums.
    reads_more = selects and any(getattr(selector, role) is not None for role in INHERITED)
    if reads_more and problem.whole:
        return fit(stated)
    usual = replace(stated, percentile=kind.default_percentile)
    # A selector may read any column, and else only the markers are read beside the coded rows.
    read = [it for it in given.frame if selects or is_marker(it)]
    key = (
        kind.__name__,
        replace(problem, n_jobs=None, whole=None, shared=None),
        problem.whole
        and {name: it for name, it in vars(problem.whole).items() if name != "add_up"},
        usual,
        selector,
        _given_to_selector(uncertain, given) if selects else None,
        uncertain.known_bounds is None,
        added,
        given.frame[read] if read else None,
    )

    def without_rows() -> Fitted:
        sem, varying = fit(usual)
        return replace(sem, sample=sem.sample.take(np.arange(0))), varying

    sem, varying = remembered(memory, key, without_rows)
    return kind(replace(sem, sample=problem.sample)).at_percentile(stated.percentile), varying


def _given_to_selector(uncertain: Uncertain, given: FitArguments) -> tuple[object, ...]:
    """What it inherits, and the vectors beside `X`. A graph is read, since it may name a file."""
    own = uncertain.uncertain.graph
    graph = uncertain.graph if own is None else own
    graph = None if graph is None else read_graph(graph)
    return (
        None if graph is None else (list(graph.nodes), list(graph.edges)),
        replace(uncertain, graph=None, n_jobs=None, known_bounds=None),
        list(given.keywords) if is_partitioned(given.X) else given.keywords,
    )
