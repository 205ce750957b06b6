"""No constructor parameter is ignored: some value of each changes the result, or is refused."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from oracle import known
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, ShiftSelector

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EDGES = [("age", "y"), ("arm", "y"), ("visits", "y")]
ROLES = {"graph": EDGES, "action": "arm", "environment": "site"}


class Refused(str):
    """Stands for a value with which `fit` must raise, for a parameter that changes no figure."""


def logs():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(5), 200)
    X = pd.DataFrame({"site": site, "age": rng.normal(0.3 * site), "visits": rng.poisson(1, 1000)})
    X = X.assign(arm=rng.choice(["a", "b"], 1000), chance=0.5, home=np.arange(1000) // 5, two=2)
    X["adult"] = X["age"] > 0
    odds = 0.3 * site + (X["arm"] == "b") * X["age"] - 0.7 * X["age"] ** 2
    return X, (rng.logistic(size=200)[X["home"]] < odds) * 1.0


def bounds(**parameters):
    return SEMBoundEstimator(**ROLES | parameters)


SHARED = {
    "graph": ([*EDGES, ("age", "visits")], {}),
    "action": (None, {"graph": None}),
    "environment": ("visits", {"graph": EDGES[:2]}),
    "outcome": ("gain", {"graph": None}),
    "categorical": (["visits"], {}),
    "cluster": ("home", {}),
    "trials": ("two", {}),
    "y_std": ("chance", {"trials": "two"}),
    "n_jobs": (Refused("many"), {}),
    "progress": (True, {}),
}
CURVED = {
    "uncertainty_set": "hull",
    "mechanisms": make_pipeline(PolynomialFeatures(), LogisticRegression()),
}
TWO_STAGE = {"method": "two-stage", "subsample": 10}
SOLVING = {
    "progress": (True, {}),
    "bounds": (bounds(percentile=50), {}),
    "method": ("two-stage", {"subsample": 10}),
    "solver": (Refused("glpk"), {}),
    "solver_options": ({"time_limit": 0}, TWO_STAGE),
    "subsample": (1, TWO_STAGE),
    "breakpoints": (
        12,
        TWO_STAGE
        | {
            "bounds": bounds(
                graph=[*EDGES[1:], ("adult", "y"), ("visits", "adult")],
                uncertain="all",
                value_ranges={"y": (0.3, 0.7)},
            )
        },
    ),
    "time_limit": (1e-9, {"bounds": bounds(uncertainty_set="hull")}),
}
# Each parameter's other value, and the settings under which it matters.
CASES = {
    ShiftSelector: SHARED
    | {
        "test": (lambda *arrays: 0.5, {}),
        "alpha": (0.999, {}),
        "correction": (None, {"alpha": 0.06, "test": lambda *arrays: 0.05}),
        "reference": ([0], {}),
        "keep": ("shifted", {}),
    },
    SEMBoundEstimator: SHARED
    | {
        "time": ("site", {"uncertainty_set": "ellipsoid"}),
        "memory": (Refused("\0"), {}),
        "families": ({"visits": "poisson"}, {}),
        "propensity": (Refused("two"), {}),
        "costs": ({"b": 0.1}, {}),
        "eligible": ({"b": "adult"}, {}),
        "uncertain": ("all", {}),
        "percentile": (50, {}),
        "center": ("min", {}),
        "pooling": (None, {}),
        "known_bounds": (known(("y", "b", "age", -1, 1)), {}),
        "value_ranges": ({"y": (0.4, 0.6)}, {}),
        "uncertainty_set": ("ellipsoid", {}),
        "target": (4, {"uncertainty_set": "ellipsoid"}),
        "confounding": (0.05, {}),
        "mechanisms": (CURVED["mechanisms"], {"uncertainty_set": "hull"}),
        "random_state": (1, CURVED),
    },
    SEMRobustEvaluator: SOLVING
    | {
        "policy": ("b", {}),
        "risk": (0.5, {}),
        "random_state": (1, {}),
    },
    SEMRobustPolicy: SOLVING
    | {
        "features": (["visits"], {}),
        "guardrails": (Refused("y"), {}),
        "capacity": ({"b": 0.1}, {}),
        "max_depth": (1, {}),
        "reference": ("a", {}),
        "exploration": (0.5, {}),
        "random_state": (1, {"capacity": {"a": 0.5, "b": 0.5}, "max_depth": 1}),
    },
}


def result(estimator):
    X, y = logs()
    try:
        estimator.fit(X, y)
    except TimeoutError as error:
        return str(error)
    if isinstance(estimator, ShiftSelector):
        return repr((estimator.pvalues_, estimator.shifted_, list(estimator.transform(X))))
    if isinstance(estimator, SEMBoundEstimator):
        return estimator.bounds_.to_csv(), estimator.predict_interval(X[:50]).tolist()
    worst, predicted = estimator.worst_case_, estimator.predict(X).tolist()
    if isinstance(estimator, SEMRobustEvaluator) and not estimator.bounds.value_ranges:
        predicted += estimator.forecast("a").draws[:5].tolist()
    return pickle.dumps((worst.value, worst.lower_bound, predicted, estimator.score(X, y)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name"),
    [(kind, name) for kind in CASES for name in inspect.signature(kind).parameters],
)
def test_a_parameter_changes_the_result_or_raises(kind, name, capsys):
    value, settings = CASES[kind][name]
    settings = (
        ROLES if kind in (ShiftSelector, SEMBoundEstimator) else {"bounds": bounds()}
    ) | settings
    changed = kind(**settings | {name: str(value) if isinstance(value, Refused) else value})
    if isinstance(value, Refused):
        with pytest.raises((ValueError, TypeError), match=f"{name}|{value}|null"):
            changed.fit(*logs())
    else:
        first, second = (
            (result(it), capsys.readouterr().err) for it in (changed, kind(**settings))
        )
        assert first != second
