"""One small clean table, and the results that other forms of it must give."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, ShiftSelector

EDGES = [
    *((cause, "y") for cause in ("age", "smoker", "stage", "dose", "arm")),
    ("age", "dose"),
    ("arm", "dose"),
]
ROLES = {"action": "arm", "environment": "site"}
CONTEXTS = ["age", "smoker", "stage"]


def clean(n_rows=360):
    rng = np.random.default_rng(0)
    site, treated = np.arange(n_rows) % 3, rng.integers(2, size=n_rows)
    age = rng.normal(50, 10, n_rows).round()
    smoker, stage = rng.integers(2, size=n_rows), rng.choice(3, n_rows, p=[0.2, 0.5, 0.3])
    dose = (0.05 * age + treated + rng.normal(size=n_rows)).round(2)
    y = treated * (age - 54) / 5 + 0.5 * dose - smoker + stage + site + rng.normal(size=n_rows)
    X = pd.DataFrame(
        {
            "age": age,
            "smoker": smoker,
            "stage": np.array(["early", "late", "mid"], dtype=object)[stage],
            "dose": dose,
            "arm": np.array(["a", "b"], dtype=object)[treated],
            "site": np.array(["east", "north", "west"], dtype=object)[site],
        }
    )
    return X, pd.Series(y)


def bounds(graph=EDGES, **params):
    return SEMBoundEstimator(graph, **{**ROLES, "uncertain": ["y"], **params})


def results(X, y, graph=EDGES, roles=ROLES, unit=1.0):
    """What each estimator gives, free of labels, with rewards divided by `unit`."""
    before = copy.deepcopy((X, y))
    selector = ShiftSelector(graph, **roles).fit(X, y)
    policy = SEMRobustPolicy(bounds(graph, **roles)).fit(X, y)
    evaluator = SEMRobustEvaluator(FrozenEstimator(policy.bounds_), policy=policy).fit(X, y)
    fitted, (first, second) = evaluator.bounds_, policy.classes_
    forms = [None, second, {first: 0.25, second: 0.75}, lambda rows: [first] * len(rows)]
    in_reward_units = {
        "values": [evaluator.evaluate(form).value for form in forms],
        "worst": [policy.worst_case_.value, evaluator.worst_case_.value],
        "scores": [policy.score(X, y), evaluator.score(X, y)],
        "predictions": [fitted.predict(X), evaluator.predict(X), *fitted.predict_interval(X).T],
    }
    found = {name: np.array(values) / unit for name, values in in_reward_units.items()}
    found["pvalues"] = np.sort(selector.pvalues_)
    found["treated"] = policy.predict(selector.transform(X)) == second
    for given, kept in zip((X, y), before, strict=True):
        assert_unchanged(given, kept)
    return found


def assert_unchanged(given, kept):
    if isinstance(given, pd.DataFrame):
        pd.testing.assert_frame_equal(given, kept, check_exact=True)
    elif isinstance(given, pd.Series):
        pd.testing.assert_series_equal(given, kept, check_exact=True)
    else:
        assert given.equals(kept) if hasattr(given, "equals") else np.array_equal(given, kept)


@cache
def clean_results():
    return results(*clean())


def assert_clean_results(X, y, **params):
    found = results(X, y, **params)
    for name, expected in clean_results().items():
        assert found[name] == pytest.approx(expected, rel=1e-4, abs=1e-5), name
