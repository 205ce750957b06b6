"""Searches over the percentile choose well."""

import numpy as np
import pandas as pd
import pytest
from oracle import CLINIC_EDGES, clinics
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy
from sklearn_semrobust.baselines import NominalPolicy
from sklearn_semrobust.metrics import make_policy_scorer

BOUNDS = SEMBoundEstimator(action="act", environment="site", uncertain=["y"])


def logs(spread, n_sites, n_rows, seed=0):
    """`safe` earns 1. `bold` earns 1.4 + x / 2 on average, plus a site's effect of some spread."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), n_rows)
    x, bold = rng.normal(size=len(site)), rng.random(len(site)) < 0.5
    effect = rng.normal(0, spread, n_sites)[site]
    y = np.where(bold, 1.4 + x / 2 + effect, 1) + rng.normal(0, 0.3, len(site))
    return pd.DataFrame({"x": x, "act": np.where(bold, "bold", "safe"), "site": site}), y


def searched(estimator, percentiles, X, y):
    search = GridSearchCV(estimator, {"bounds__percentile": percentiles}, cv=GroupKFold(3))
    return search.fit(X, y, groups=X["site"])


@pytest.mark.slow
def test_a_wide_set_wins_where_robustness_pays():
    search = searched(SEMRobustPolicy(BOUNDS), [0, 30, 80, 100], *logs(1, 30, 150))
    scores = search.cv_results_["mean_test_score"]
    assert search.best_params_["bounds__percentile"] >= 80
    assert scores[-1] > scores[0] + 0.3


def test_the_widest_set_gains_nothing_where_nothing_shifts():
    search = searched(SEMRobustPolicy(BOUNDS), [0, 100], *logs(0, 12, 400))
    narrowest, widest = search.cv_results_["mean_test_score"]
    assert abs(widest - narrowest) < 0.01


@pytest.mark.slow
def test_the_evaluators_score_finds_a_bound_that_fails_at_about_its_risk():
    X, y = logs(1, 150, 40)
    true_values = 1.4 + np.random.default_rng(1).normal(size=100_000)
    for risk in (0.1, 0.3):
        evaluator = SEMRobustEvaluator(BOUNDS, policy="bold", risk=risk)
        best = searched(evaluator, [0, 40, 60, 80, 100], X, y).best_estimator_
        assert abs((true_values < best.worst_case_.value).mean() - risk) < 0.07


def test_a_scorer_takes_its_roles_from_a_baseline():
    X, y = logs(1, 5, 200)
    policy = NominalPolicy(action="act", environment="site").fit(X, y)
    assert make_policy_scorer("worst")(policy, X, y) == pytest.approx(policy.score(X, y))


@pytest.mark.parametrize("kind", [SEMRobustPolicy, SEMRobustEvaluator])
def test_frozen_bounds_that_saw_the_held_out_rows_are_pointed_out(kind):
    X, y = clinics()
    bounds = SEMBoundEstimator(CLINIC_EDGES, action="act", environment="site").fit(X, y)
    with pytest.warns(UserWarning, match="seen the held-out rows"):
        kind(FrozenEstimator(bounds)).fit(X[X["site"] > 0], y[X["site"] > 0])
