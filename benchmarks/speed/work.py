"""What is timed. Each function prepares off the clock, and returns the call to time.

That call may return a dict of facts for the table.
"""

import tempfile
import time
from collections.abc import Callable

import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils import Bunch

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    ShiftSelector,
)


def bounds_of(data: Bunch, **parameters) -> SEMBoundEstimator:
    return SEMBoundEstimator(data.graph, **data.roles, **parameters)


def fit_bounds(data: Bunch, kind: str) -> Callable:
    return lambda: bounds_of(data, uncertainty_set=kind).fit(data.X, data.y)


def learn(data: Bunch, kind: str = "box", **parameters) -> Callable:
    """Selection, bounds and max-min learning."""
    bounds = bounds_of(data, uncertainty_set=kind, **parameters)
    return lambda: SEMRobustPolicy(bounds).fit(data.X, data.y)


def answer(data: Bunch, kind: str) -> Callable:
    """Selection, bounds, and the worst case of the first arm."""
    bounds, arm = bounds_of(data, uncertainty_set=kind), data.X[data.roles["action"]].iloc[0]
    return lambda: SEMRobustEvaluator(bounds, policy=arm).fit(data.X, data.y)


def limited(data: Bunch, kind: str, time_limit: float) -> Callable:
    """The learning alone, once the bounds are fitted."""
    start = time.perf_counter()
    bounds = FrozenEstimator(bounds_of(data, uncertainty_set=kind).fit(data.X, data.y))
    facts = {"bounds": time.perf_counter() - start}
    return lambda: SEMRobustPolicy(bounds, time_limit=time_limit).fit(data.X, data.y) and facts


def boosting(data: Bunch) -> Callable:
    return lambda: HistGradientBoostingRegressor(early_stopping=False).fit(data.X, data.y)


def grid_search(data: Bunch, kind: str, percentiles: range) -> Callable:
    """Of an evaluator of the first arm, on one split of the sites, with an empty `memory`."""
    sites, arms = (data.X[data.roles[role]] for role in ("environment", "action"))
    split = list(GroupShuffleSplit(1, random_state=0).split(data.X, groups=sites))

    def run():
        with tempfile.TemporaryDirectory() as memory:
            bounds = bounds_of(data, uncertainty_set=kind, memory=memory)
            evaluator, grid = (
                SEMRobustEvaluator(bounds, policy=arms.iloc[0]),
                {"bounds__percentile": percentiles},
            )
            GridSearchCV(evaluator, grid, cv=split, refit=False).fit(data.X, data.y)

    return run


def single_rows(data: Bunch, compact: bool) -> Callable:
    policy = SEMRobustPolicy(bounds_of(data)).fit(data.X, data.y)
    rows, shipped = data.X.head(200).to_dict("records"), policy.compact()
    policy, rows = (shipped, rows) if compact else (policy, [pd.DataFrame([it]) for it in rows])
    return lambda: [policy.predict(row) for row in rows]


def logistic_regression(data: Bunch) -> Callable:
    return lambda: make_pipeline(OneHotEncoder(), LogisticRegression()).fit(data.X, data.y)


def shift_test(data: Bunch) -> Callable:
    """The whole selector, which also reads the table and tests both parents."""
    return lambda: ShiftSelector(data.graph, **data.roles).fit(data.X, data.y)


def dowhy_test(data: Bunch) -> Callable:
    from dowhy.gcm.independence_test import kernel_based

    columns = data.y.to_numpy(), data.X["site"].to_numpy(str), data.X[["a", "b"]].to_numpy()
    return lambda: kernel_based(*columns, bootstrap_n_jobs=1)
