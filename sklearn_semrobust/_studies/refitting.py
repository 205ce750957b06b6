"""Fitting one of our estimators on some rows, inside any Pipelines and searches."""

from typing import Any

import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._bounds import SEMBoundEstimator
from .._evaluator import SEMRobustEvaluator
from .._inputs.logs import FitArguments
from .._inputs.tables import as_column, as_columns, is_table, rows_of
from .._options.fitted import Decider
from .._state import Ints
from .folds import groups_for


def layers_of(estimator: Any) -> list[Any]:
    """It, and what it wraps, down to the bounds or to a learner. It need not be fitted."""
    if isinstance(estimator, SEMRobustEvaluator):
        inner = SEMBoundEstimator() if estimator.bounds is None else estimator.bounds
    elif isinstance(estimator, Pipeline):
        inner = estimator.steps[-1][1]
    elif isinstance(estimator, FrozenEstimator):
        inner = estimator.estimator
    elif hasattr(estimator, "refit"):
        inner = getattr(estimator, "best_estimator_", estimator.estimator)
    else:
        return [estimator]
    return [estimator, *layers_of(inner)]


def is_learner(policy: object) -> bool:
    """Whether it is one of our learners, and not fitted yet."""
    if not (isinstance(policy, BaseEstimator) and isinstance(layers_of(policy)[-1], Decider)):
        return False
    try:
        check_is_fitted(policy)
    except NotFittedError:
        return True
    return False


def among(given: FitArguments, rows: Ints) -> FitArguments:
    def some(values: Any, name: str) -> pd.Series | pd.DataFrame | None:
        if values is None:
            return None
        table = (as_columns if is_table(values) else as_column)(values, name, len(given.frame))
        return rows_of(table, rows)

    frame = rows_of(pd.DataFrame(given.frame), rows)
    weights = None if given.sample_weight is None else given.weights[rows]
    roles = {role: some(values, role) for role, values in given.roles.items()}
    return FitArguments(frame, frame, some(given.y, "y"), weights, roles)


def fitted_on(estimator: Any, given: FitArguments, groups: Ints) -> Any:
    """A fitted clone. The weights and the roles reach it whether or not metadata is routed."""
    keywords = {name: it for name, it in given.keywords.items() if it is not None and name != "y"}
    for layer in reversed(layers_of(estimator)):
        if hasattr(layer, "refit"):
            if not layer.refit:
                raise ValueError("This search would keep no best estimator. Give it refit=True.")
            keywords |= groups_for(layer.cv, groups)
        elif isinstance(layer, Pipeline) and not get_config()["enable_metadata_routing"]:
            keywords = {f"{layer.steps[-1][0]}__{name}": it for name, it in keywords.items()}
    return clone(estimator).fit(given.X, given.y, **keywords)
