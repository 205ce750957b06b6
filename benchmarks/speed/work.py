"""What is timed. Each function prepares off the clock, and returns the call to time.

That call may return a dict of facts for the table.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.dummy import DummyClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils import Bunch

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    ShiftSelector,
    sweep_percentiles,
)
from sklearn_semrobust._evaluator import solving_of
from sklearn_semrobust._solvers import solve
from sklearn_semrobust._two_stage.program import RowProgram
from sklearn_semrobust._two_stage.rows import RowModel


def bounds_of(data: Bunch, **parameters) -> SEMBoundEstimator:
    return SEMBoundEstimator(data.graph, **data.roles, **parameters)


def learn(data: Bunch, **parameters) -> Callable:
    """Selection, bounds and max-min learning."""

    def run():
        worst = SEMRobustPolicy(bounds_of(data), **parameters).fit(data.X, data.y).worst_case_
        return {"value": worst.value, "bound": worst.lower_bound}

    return run


def logistic_regression(data: Bunch) -> Callable:
    return lambda: make_pipeline(OneHotEncoder(), LogisticRegression()).fit(data.X, data.y)


def policy_tree(data: Bunch, linear: bool) -> Callable:
    """With its default nuisance models, which are slow, it gets only half of the rows."""
    from econml.policy import DRPolicyTree

    rows = slice(None, None, 1 if linear else 2)
    X, y = data.X.iloc[rows], data.y.iloc[rows].to_numpy()
    models = {"model_regression": LinearRegression(), "model_propensity": DummyClassifier()}

    def run():
        contexts = X.drop(columns=[data.roles["action"], data.roles["environment"]])
        features = pd.get_dummies(contexts, drop_first=True, dtype=float).to_numpy(float)
        tree = DRPolicyTree(random_state=0, **(models if linear else {}))
        tree.fit(y, pd.factorize(X[data.roles["action"]])[0], X=features)

    return run


def shift_test(data: Bunch) -> Callable:
    """The whole selector, which also reads the table and tests both parents."""
    return lambda: ShiftSelector(data.graph, **data.roles).fit(data.X, data.y)


def dowhy_test(data: Bunch) -> Callable:
    from dowhy.gcm.independence_test import kernel_based

    columns = data.y.to_numpy(), data.X["site"].to_numpy(str), data.X[["a", "b"]].to_numpy()
    return lambda: kernel_based(*columns, bootstrap_n_jobs=1)


def linear_worst_case(data: Bunch) -> Callable:
    evaluator = SEMRobustEvaluator(bounds_of(data)).fit(data.X, data.y)
    return lambda: {"value": evaluator.evaluate().value}


def row_wise_program(data: Bunch) -> Callable:
    """The published method's program on all rows, built and solved once, with no value ranges."""
    sem = bounds_of(data).fit(data.X, data.y)._sem

    def run():
        rows = RowModel(sem, 4)
        box, weights = (rows.layout.lower, rows.layout.upper), rows.subsample(len(data.X))
        built = RowProgram(rows, box, weights, (), ())
        solution = solve(built.program, solving_of(SEMRobustEvaluator(time_limit=None)).settings())
        return {"value": sem.schema.as_reward(np.dot(built.program.cost, solution.point))}

    return run


def sweep(data: Bunch, policy: object, percentiles: range) -> Callable:
    return lambda: sweep_percentiles(
        bounds_of(data), data.X, data.y, percentiles=percentiles, policies=[policy]
    )


def separate_fits(data: Bunch, policy: object, percentiles: range) -> Callable:
    def run():
        for level in percentiles:
            SEMRobustEvaluator(bounds_of(data, percentile=level), policy=policy).fit(data.X, data.y)

    return run


def constant_policies(data: Bunch) -> Callable:
    """Each action's `value - lower_bound`, as a share of the range of the logged rewards."""

    def run():
        bounds = bounds_of(data).fit(data.X, data.y)
        evaluator = SEMRobustEvaluator(FrozenEstimator(bounds), policy=bounds.actions_[0])
        cases = [evaluator.fit(data.X, data.y).worst_case_]
        cases += map(evaluator.evaluate, bounds.actions_[1:])
        gaps = [(case.value - case.lower_bound) / (data.y.max() - data.y.min()) for case in cases]
        return {"gaps": dict(zip(bounds.actions_, gaps, strict=True))}

    return run
