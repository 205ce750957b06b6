"""Clusters and trials as columns and as routed metadata, and successive halving."""

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import is_classifier
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import GridSearchCV, GroupKFold, HalvingGridSearchCV
from sklearn.pipeline import Pipeline

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy, ShiftSelector
from sklearn_semrobust.metrics import make_policy_scorer

ROLES = {"action": "arm", "environment": "site"}


def weeks():
    """Each row is a shop's week: its number of visitors, and the share who bought."""
    rng, shop = np.random.default_rng(0), np.repeat(np.arange(120), 8)
    X = pd.DataFrame({"shop": shop, "site": shop % 6, "size": rng.normal(size=120)[shop]})
    X["arm"], X["visitors"] = rng.integers(2, size=len(X)), rng.integers(5, 30, len(X))
    odds = X["arm"] * X["size"] / 2 + X["site"] / 4 + rng.normal(0, 0.3, 120)[shop] - 1
    return X, rng.binomial(X["visitors"], 1 / (1 + np.exp(-odds))) / X["visitors"]


def search(scored, **columns):
    steps = [("shifts", ShiftSelector(**ROLES, **columns))]
    steps.append(("policy", SEMRobustPolicy(SEMBoundEstimator(**ROLES, **columns))))
    scoring = make_policy_scorer("worst") if scored else None
    grid = {"policy__bounds__percentile": [50, 100]}
    return GridSearchCV(
        Pipeline(steps), grid, cv=GroupKFold(2), scoring=scoring, error_score="raise"
    )


@pytest.mark.slow
@pytest.mark.parametrize("scored", [False, True])
def test_routed_metadata_gives_what_columns_give(scored):
    X, y = weeks()
    by_column = search(scored, cluster="shop", trials="visitors").fit(X, y, groups=X["site"])
    metadata = {"cluster": X.pop("shop"), "trials": X.pop("visitors")}
    with config_context(enable_metadata_routing=True):
        routed = search(scored).fit(X, y, groups=X["site"], **metadata)
    np.testing.assert_allclose(*(it.cv_results_["mean_test_score"] for it in (routed, by_column)))
    policies = [it.best_estimator_[-1] for it in (routed, by_column)]
    assert policies[0].worst_case_.value == pytest.approx(policies[1].worst_case_.value)
    assert routed.predict(pd.DataFrame({"size": [-2.0, 2.0]})).tolist() == [0, 1]


@pytest.mark.parametrize(("role", "column"), [("cluster", "shop"), ("trials", "visitors")])
def test_a_role_that_came_to_fit_is_missed_in_score(role, column):
    X, y = weeks()
    values, X = X[column], X.drop(columns=["shop", "visitors"])
    policy = SEMRobustPolicy(SEMBoundEstimator(**ROLES)).fit(X, y, **{role: values})
    with pytest.warns(UserWarning, match=f"The {role} was given to fit as metadata"):
        policy.score(X, y)


@pytest.mark.slow
def test_successive_halving_takes_rewards():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(size=3000), "arm": rng.integers(2, size=3000)})
    X["site"] = rng.integers(6, size=3000)
    y = 0.2 * X["site"] + X["arm"] * X["age"] + rng.normal(size=3000)
    policy, grid = (
        SEMRobustPolicy(SEMBoundEstimator(**ROLES)),
        {"bounds__percentile": [50, 80, 100]},
    )
    halving = HalvingGridSearchCV(
        policy, grid, cv=GroupKFold(3), random_state=0, error_score="raise"
    )
    halving.fit(X, y, groups=X["site"])
    assert halving.predict(pd.DataFrame({"age": [-1.0, 1.0]})).tolist() == [0, 1]
    assert is_classifier(halving.best_estimator_) and is_classifier(SEMRobustPolicy())
