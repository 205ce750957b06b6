"""Store fits of the imported release on synthetic logs, with the numbers that they give.

    PYTHONPATH=<checkout of the release> python tests/stored_fits.py <version>+<commit>

Use the oldest admitted pandas, NumPy, scikit-learn and networkx: later ones open their pickles, but
not the other way round.
"""

import gzip
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.kernel_ridge import KernelRidge

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    ShiftSelector,
    baselines,
)

STORE = Path(__file__).with_name("stored")
EDGES = [("age", "m"), ("act", "m"), ("m", "y"), ("age", "y"), ("ward", "y")]
ROLES = {"action": "act", "environment": "site"}
SHOWN_ROWS = 8


def make_logs():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(3), 60)
    age, ward = rng.normal(60, 10, len(site)), rng.choice(["east", "north", "west"], len(site))
    act = rng.choice(["a", "b"], len(site))
    m = (act == "b") * (age - 60) / 5 + rng.normal(size=len(site))
    y = site - 1 + m + (ward == "east") + rng.normal(size=len(site))
    logs = pd.DataFrame({"age": age, "ward": ward, "act": act, "m": m, "site": site, "y": y})
    return logs.round(2)


def read_logs(folder):
    X = pd.read_csv(folder / "logs.csv")
    return X, X.pop("y")


def logs_of(name, X, y):
    """What the fit called `name` is given: the stored logs, with whatever else it needs."""
    row = np.arange(len(X))
    match name:
        case "poisson":
            return X, np.round(np.exp(y / 3))
        case "cluster":
            return X.assign(home=row // 3), y
        case "trials":
            rounds = 2 + row % 3
            return X.assign(rounds=rounds), np.round(rounds / (1 + np.exp(-y))) / rounds
        case "propensity":
            return X.assign(chance=np.where(X["act"] == "b", 0.55, 0.45)), y
        case "gaps":
            return X.assign(age=X["age"].mask(row % 7 == 1), ward=X["ward"].mask(row % 9 == 2)), y
        case "cost column":
            return X.assign(price=row % 5 / 4), y
        case "target":
            return X, y.mask(X["site"] == 2)
    return X, y


def make_fits(X, y):
    bounds = SEMBoundEstimator(EDGES, **ROLES, uncertain=["y"])
    hull = clone(bounds).set_params(uncertainty_set="hull")
    costly = clone(bounds).set_params(costs={"b": 0.3})
    curved = clone(hull).set_params(mechanisms={"y": KernelRidge(kernel="rbf")}, random_state=0)
    ellipsoid = clone(bounds).set_params(uncertainty_set="ellipsoid")
    published = {"center": "min", "pooling": None, "uncertain": ["y"]}
    estimators = {
        "selector": ShiftSelector(EDGES, **ROLES),
        "bounds": SEMBoundEstimator(EDGES, **ROLES, uncertain=ShiftSelector(), percentile=80),
        "evaluator": SEMRobustEvaluator(bounds, policy="b"),
        "policy": SEMRobustPolicy(bounds),
        "two-stage": SEMRobustEvaluator(
            SEMBoundEstimator(EDGES, **ROLES, **published), policy="b", method="two-stage"
        ),
        "hull evaluator": SEMRobustEvaluator(hull, policy="b"),
        "hull policy": SEMRobustPolicy(hull),
        "costs": SEMRobustPolicy(costly),
        "capacity": SEMRobustPolicy(bounds, capacity={"b": 0.3}, random_state=0),
        "tree": SEMRobustPolicy(costly, max_depth=2),
        "reference": SEMRobustPolicy(bounds, reference="a"),
        "logging reference": SEMRobustPolicy(hull, reference="logging"),
        "factored policy": baselines.FactoredDROPolicy(EDGES, **ROLES),
        "nominal policy": baselines.NominalPolicy(EDGES, **ROLES),
        "lowest site": baselines.WorstEnvironmentEvaluator(EDGES, **ROLES),
        "taylor": baselines.TaylorEvaluator(EDGES, **ROLES, uncertain=["y"]),
        "kl evaluator": baselines.DROEvaluator(EDGES, **ROLES),
        "kl policy": baselines.DROPolicy(EDGES, **ROLES),
        "ellipsoid evaluator": SEMRobustEvaluator(ellipsoid, policy="b"),
        "ellipsoid policy": SEMRobustPolicy(ellipsoid),
        "target": SEMRobustEvaluator(clone(ellipsoid).set_params(target=2), policy="b"),
        "poisson": SEMRobustEvaluator(
            clone(bounds).set_params(families={"y": "poisson"}), policy="b"
        ),
        "cluster": SEMRobustEvaluator(clone(ellipsoid).set_params(cluster="home"), policy="b"),
        "trials": SEMRobustEvaluator(clone(bounds).set_params(trials="rounds"), policy="b"),
        "propensity": SEMRobustPolicy(clone(bounds).set_params(propensity="chance")),
        "gaps": SEMRobustPolicy(bounds),
        "cost column": SEMRobustPolicy(clone(bounds).set_params(costs={"b": "price"})),
    }
    fits = {name: it.fit(*logs_of(name, X, y)) for name, it in estimators.items()}
    fits["logistic"] = SEMRobustEvaluator(bounds, policy="a").fit(X, y > 0)
    fits["curved"] = SEMRobustEvaluator(curved, policy="b").fit(X, y + 2 * np.cos(X["m"] * 1.5))
    assert len(fits["curved"].bounds_.models_)
    return fits


def numbers_of(fit, X, y):
    """What a user can read from a fit, as lists by name."""
    rows, numbers = X.head(SHOWN_ROWS), {}
    for method in ("predict", "predict_interval", "predict_proba", "predict_value"):
        if hasattr(fit, method):
            numbers[method] = getattr(fit, method)(rows)
    if hasattr(fit, "transform"):
        numbers["transform"] = fit.transform(rows).iloc[0, X.shape[1] :].astype(float)
        numbers["pvalues"] = fit.pvalues_
    if hasattr(fit, "worst_case_"):
        numbers["worst case"] = [fit.worst_case_.value, fit.worst_case_.nominal]
    if hasattr(fit, "improvement_"):
        numbers["improvement"] = fit.improvement_.value
    if hasattr(fit, "rules_"):
        numbers["rules"] = fit.rules_
    if hasattr(fit, "evaluate"):
        policies = [None] if isinstance(fit, baselines.TaylorEvaluator) else [None, "a", "b"]
        numbers["evaluate"] = [fit.evaluate(policy).value for policy in policies]
    bounds = getattr(fit, "bounds_", None)
    if getattr(bounds, "uncertainty_set", None) == "ellipsoid" and hasattr(fit, "forecast"):
        for name, environment in {"forecast": None, "forecast of a logged site": 1}.items():
            forecast = fit.forecast(environment=environment)
            numbers[name] = [forecast.mean, *forecast.interval()]
    if getattr(bounds, "propensity", None) is not None:
        numbers["score"] = fit.score(X, y)
    return {name: np.ravel(values).tolist() for name, values in numbers.items()}


def from_table(folder, X, y):
    """An evaluator that has all its intervals from the stored table."""
    bounds = SEMBoundEstimator(EDGES, **ROLES, uncertain=[], known_bounds=folder / "bounds.csv")
    return SEMRobustEvaluator(bounds, policy="b").fit(X, y)


def main():
    folder = STORE / sys.argv[1]
    folder.mkdir(parents=True)
    make_logs().to_csv(folder / "logs.csv", index=False)
    X, y = read_logs(folder)
    fits = make_fits(X, y)
    (folder / "fits.pkl.gz").write_bytes(gzip.compress(pickle.dumps(fits, protocol=4), mtime=0))
    fits["bounds"].bounds_.to_csv(folder / "bounds.csv", index=False)
    fits["table"] = from_table(folder, X, y)
    numbers = {name: numbers_of(fit, *logs_of(name, X, y)) for name, fit in fits.items()}
    (folder / "numbers.json").write_text(json.dumps(numbers, indent=1) + "\n")


if __name__ == "__main__":
    main()
