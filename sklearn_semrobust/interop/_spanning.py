"""The intervals that span several stated SEMs."""

import math
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any

import networkx as nx
import pandas as pd

from .._families.terms import INTERCEPT, NOISE_SCALE
from .._inputs.graph import read_graph
from .._inputs.messages import listing, suggestion
from ._written import FORM, Equations, read_written, split_key

COLUMNS = ["variable", "level", "action", "term", "lower", "upper", "center"]


def bounds_from_models(
    models: Iterable[Any],
    *,
    action: Hashable | None = None,
    graph: Any = None,
    variables: Iterable[Hashable] | None = None,
    center: Mapping[Hashable, float] | pd.Series | None = None,
) -> pd.DataFrame:
    """Return the narrowest intervals that hold every given SEM, as a table for `known_bounds`.

    Parameters
    ----------
    models : list of dicts or of fitted dowhy.gcm models
        A dict maps each variable to ``{term: coefficient}``, or to one such equation per action.
        Terms are named as in ``bounds_``, and the intercept is the value where all parents are
        zero. A key ``"variable=level"`` gives that level's log-odds. A parent that an equation
        lacks has slope zero; a variable, action, intercept or noise scale that it lacks is left
        to the other models, or to the data. A gcm model's mechanisms must be linear or logistic.
    action : hashable, default=None
        The action's node in the gcm models and in `graph`. Its effect on a child becomes one
        intercept per action, and its own mechanism is not read.
    graph : graph in any form that the estimators take, default=None
        The estimator's graph. A parent in it that no model names then has slope zero, and not
        its fitted interval.
    variables : list of hashable, default=None
        The variables whose mechanisms are read. By default, all.
    center : dict or Series, default=None
        For each term, the value at which intercepts are compared; zero for those left out. A
        point amid the data gives a far tighter set if the models' lines cross there.

    Returns
    -------
    table : pandas.DataFrame
        With the columns ``variable``, ``level``, ``action``, ``term``, ``lower``, ``upper`` and
        ``center``. Its centres override the estimator's.

    Notes
    -----
    An intercept is the value where all parents are zero, and the table's ``center`` column holds
    the estimator to that. If zero is far from the data, as for a year of birth, the lowest
    intercept and the lowest slope together make an SEM far worse than any in the list. Then compare
    the intercepts amid the data, with ``center={"birth": 1980}``.

    A ``gcm`` model is read as follows. Fit it on columns of the same types as the estimator gets.

    - ``AdditiveNoiseModel`` with a linear regressor, which may follow a standard scaler: Slopes,
      and the noise's standard deviation. The noise's mean joins the intercept.
    - ``ClassifierFCM`` with ``LogisticRegression``: Log-odds for each level.
    - A root's distribution: Its mean and standard deviation, or its log-odds if it has labels or
      two values.
    - The node named by ``action``: One intercept per action in each child.
    - Anything else, including ``DiscreteAdditiveNoiseModel`` and polynomial fits: An error that
      names the node. ``variables=[...]`` reads only some nodes.

    Examples
    --------
    >>> from sklearn_semrobust.interop import bounds_from_models
    >>> studies = [{"y": {"intercept": 1, "dose": 2}}, {"y": {"intercept": 3}}]
    >>> bounds_from_models(studies)[["term", "lower", "upper"]].values.tolist()
    [['intercept', 1.0, 3.0], ['dose', 0.0, 2.0]]
    """
    if isinstance(models, str | Mapping) or not isinstance(models, Iterable):
        raise TypeError(f"models must be a list of models; got {type(models).__name__}.")
    wanted = [variables] if isinstance(variables, str) else variables
    wanted = None if wanted is None else list(wanted)
    sems = _read_models(list(models), action, wanted)
    stated = list(dict.fromkeys(key[0] for sem in sems for key in sem))
    for name in wanted or ():
        if name not in stated:
            raise ValueError(f"`variables` names {name!r}, which no model has an equation for.")
    if not stated:
        raise ValueError(f"The models hold no equation. Give fitted gcm models, or {FORM}.")

    dag = None if graph is None else read_graph(graph)
    if dag is not None and action is None and any(key[2] is not None for s in sems for key in s):
        raise ValueError("With `graph` and equations per action, name the action with action=...")
    named = [term for sem in sems for equation in sem.values() for term in equation]
    named += [f"{name}={level}" for sem in sems for name, level, _ in sem if level is not None]
    slopes = {name: _slope_terms(sems, name, named, dag, action) for name in stated}
    points = _read_center(center, [*stated, *(term for own in slopes.values() for term in own)])
    rows = [row for name in stated for row in _span(sems, name, slopes[name], points)]
    table = pd.DataFrame(rows, columns=COLUMNS, dtype=object)
    return table.astype(dict.fromkeys(COLUMNS[-3:], float))


def _read_models(models: list[Any], action: Hashable | None, wanted: Any) -> list[Equations]:
    written, fitted = [], {}
    for position, model in enumerate(models):
        where = f"models[{position}]"
        if isinstance(model, Mapping):
            written.append(read_written(model, where, action, wanted))
        elif hasattr(model, "causal_mechanism"):
            fitted[where] = model
        else:
            raise TypeError(f"{where} is a {type(model).__name__}. Give a gcm model, or {FORM}.")
    if not fitted:
        return written
    from ._gcm_reading import read_gcm_models

    taken = {term for sem in written for equation in sem.values() for term in equation}
    taken |= {f"{name}={level}" for sem in written for name, level, _ in sem}
    return written + read_gcm_models(fitted, action, wanted, taken)


def _slope_terms(
    sems: list[Equations], name: Hashable, named: list[Hashable], dag: Any, action: Hashable | None
) -> list[Hashable]:
    """Every slope that `name` has in some model, with all the levels of its parents."""
    own = [term for sem in sems for key, terms in sem.items() if key[0] == name for term in terms]
    own = [term for term in dict.fromkeys(own) if term not in (INTERCEPT, NOISE_SCALE)]
    by_level = {split_key(term)[0] for term in own if split_key(term)[1] is not None}
    if both := [term for term in own if term in by_level]:
        raise ValueError(
            f"The equations of {name!r} have {both[0]!r} both as a number and by level. Write it "
            f"as '{both[0]}=level' in every model."
        )
    own += [
        term for term in named if split_key(term)[0] in by_level and split_key(term)[1] is not None
    ]
    if dag is not None:
        own += _unnamed_parents(dag, name, {split_key(term)[0] for term in own}, action)
    return list(dict.fromkeys(own))


def _unnamed_parents(
    dag: nx.DiGraph, name: Hashable, parents: set[Hashable], action: Hashable | None
) -> list[Hashable]:
    nodes = {str(node): node for node in dag}
    if str(name) not in nodes:
        raise ValueError(f"The models' {name!r} is not in `graph`. {suggestion(name, dag)}")
    given = {str(parent): parent for parent in dag.predecessors(nodes[str(name)])}
    if strays := sorted((parent for parent in parents if str(parent) not in given), key=str):
        raise ValueError(
            f"The models give {name!r} the parents {listing(strays)}, but `graph` does not. Add "
            "these edges to it."
        )
    known = {str(parent) for parent in (*parents, action)}
    return [parent for text, parent in given.items() if text not in known]


def _read_center(center: Any, known: list[Hashable]) -> dict[Hashable, float]:
    if center is not None and not isinstance(center, Mapping | pd.Series):
        raise TypeError(
            f"center must map terms to values, as X[parents].mean() does; got {center!r}."
        )
    points = {} if center is None else dict(center)
    for term, value in points.items():
        if term not in known:
            raise ValueError(
                f"center names {term!r}, which no model has. {suggestion(term, known)}"
            )
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"The center of {term!r} is {value!r}. Give a finite number.")
    return points


def _span(
    sems: list[Equations], name: Hashable, slopes: list[Hashable], points: dict[Hashable, float]
) -> list[tuple[Any, ...]]:
    keys = list(dict.fromkeys(key for sem in sems for key in sem if key[0] == name))
    if len({level is None for _, level, _ in keys}) > 1:
        raise ValueError(
            f"Some equations of {name!r} are for a level, and some are not. Write each as "
            f"'{name}=level'."
        )
    # Without a stated intercept, the fitted one is used, and slopes pivot where that is measured.
    anchored = any(INTERCEPT in sem.get(key, ()) for sem in sems for key in keys)
    rows = []
    for key in keys:
        # An equation without an action holds for every action.
        found = (sem.get(key, sem.get((name, key[1], None))) for sem in sems)
        equations = [_centred(terms, slopes, points) for terms in found if terms is not None]
        for term in (INTERCEPT, *slopes, NOISE_SCALE):
            if values := [terms[term] for terms in equations if not math.isnan(terms[term])]:
                # A slope that is always zero means the same at any centre.
                point = points.get(term, 0.0 if anchored and any(values) else math.nan)
                rows.append(
                    (*key, term, min(values), max(values), point if term in slopes else math.nan)
                )
    return rows


def _centred(
    terms: dict[Hashable, float], slopes: list[Hashable], points: dict[Hashable, float]
) -> dict[Hashable, float]:
    full = {INTERCEPT: math.nan, NOISE_SCALE: math.nan, **dict.fromkeys(slopes, 0.0), **terms}
    full[INTERCEPT] += sum(full[term] * points[term] for term in slopes if points.get(term))
    return full
