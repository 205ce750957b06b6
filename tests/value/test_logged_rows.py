"""Averaging over logged rows keeps what the logs show."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

ROLES = {"action": "act", "environment": "site"}
THROUGH_M = [("g", "m"), ("act", "m"), ("m", "y")]


def evaluator(graph=None, policy=None, **params):
    return SEMRobustEvaluator(SEMBoundEstimator(graph, **ROLES, **params), policy=policy)


def mediated(rng, n=5000):
    X = pd.DataFrame({"site": np.minimum(rng.integers(0, 10, n), 2), "g": rng.integers(0, 2, n)})
    X["act"], X["m"] = rng.choice(["a", "b"], n), X["g"] + 2 * rng.normal(size=n)
    return X


def through_sigmoid(X, rng):
    return pd.Series(1.0 * (rng.random(len(X)) < expit(2 + 2 * X["m"])))


@pytest.mark.parametrize("gap", ["site without outcomes", "noise-free arm"])
@pytest.mark.parametrize("swapped", [False, True])
def test_rows_without_a_residual_get_the_whole_noise(gap, swapped):
    rng = np.random.default_rng(0)
    X = mediated(rng)
    if gap == "noise-free arm":
        X["m"] *= X["act"] == "a"
    y = through_sigmoid(X, rng)
    if gap == "site without outcomes":
        unlabelled = X["site"] == 2
        X, y = (
            X.assign(m=X["m"].mask(unlabelled), act=X["act"].mask(unlabelled)),
            y.mask(unlabelled),
        )
    X["g"] = 1 - X["g"] if swapped else X["g"]
    worst = evaluator(THROUGH_M, "a", uncertain=[]).fit(X, y).worst_case_
    truth = expit(
        2 + 2 * (np.array([[0], [1]]) + 2 * norm.ppf(np.linspace(0, 1, 999)[1:-1]))
    ).mean()
    assert worst.value == pytest.approx(truth, abs=0.03)


@pytest.mark.filterwarnings("ignore:The graph has no edge g -> act")
def test_a_heavy_row_without_a_residual_is_flagged():
    rng = np.random.default_rng(0)
    X = mediated(rng, 500).assign(site=np.arange(500) % 2)
    y = through_sigmoid(X, rng)
    X.loc[:9, ["m", "site"]], y[:10] = (np.nan, 2), np.nan
    with pytest.warns(UserWarning, match="no noise of their own for 'm'"):
        evaluator(THROUGH_M, "a", uncertain=[]).fit(X, y, np.where(y.isna(), 1000, 1))


@pytest.mark.slow
@pytest.mark.parametrize("n_contexts", [1, 2])
def test_a_narrow_region_in_which_the_policy_fails_is_found(n_contexts):
    rng = np.random.default_rng(0)
    site, names = rng.integers(0, 6, 1200), ["x", "z"][:n_contexts]
    means = np.array([-10, -6, -3, 2.5, 6, 10])[site]
    X = pd.DataFrame({name: means + rng.normal(size=1200) for name in names})
    X = X.assign(site=site, act=rng.choice(["a", "b"], 1200))
    y = (X["act"] == "a") + 0.01 * rng.normal(size=1200)

    def policy(contexts):
        return np.where(((contexts - 2.5).abs() < 1).all(axis=1), "b", "a")

    worst = evaluator(policy=policy, uncertain=names).fit(X, y).worst_case_
    inside = norm.cdf(1) - norm.cdf(-1)
    assert worst.value == pytest.approx(1 - inside**n_contexts, abs=0.06)


def flagged_rows(shares):
    rng = np.random.default_rng(0)
    site = rng.integers(0, 4, 4000)
    g = rng.random(4000) < np.array(shares)[site]
    act = np.where(rng.random(4000) < np.where(g, 0.9, 0.1), "a", "b")
    y = np.where(act == "a", -10 * g, 0) + 0.1 * rng.normal(size=4000)
    return pd.DataFrame({"site": site, "g": g, "act": act}), pd.Series(y)


@pytest.mark.filterwarnings("ignore:The graph has no edge g -> act")
def test_a_level_with_many_rows_keeps_its_logged_actions_and_other_columns():
    X, y = flagged_rows([0.01, 0.03, 0.05, 0.1])
    fitted = evaluator([("g", "y"), ("act", "y")], uncertain=["g"]).fit(X.assign(copy=X["g"]), y)
    assert fitted.worst_case_.nominal == pytest.approx(y.mean(), abs=0.02)
    assert fitted.worst_case_.value == pytest.approx(y.groupby(X["site"]).mean().min(), abs=0.08)
    values = [fitted.evaluate(lambda c, n=n: np.where(c[n], "a", "b")).value for n in ("g", "copy")]
    assert values[0] == pytest.approx(values[1])


def test_weight_on_rows_that_stand_in_for_a_rare_level_is_flagged():
    X, y = flagged_rows([0.004] * 4)
    table = pd.DataFrame([{"variable": "g", "term": "intercept", "lower": -7, "upper": 0}])
    with pytest.warns(UserWarning, match="combinations of 'g' that were hardly logged"):
        evaluator(uncertain=[], known_bounds=table).fit(X, y)


def test_logging_that_goes_with_a_shifting_context_is_modelled():
    rng = np.random.default_rng(0)
    site = rng.integers(0, 2, 3000)
    X = pd.DataFrame({"site": site, "x": rng.normal(size=3000) + 4 * site - 2})
    X["act"] = np.where(rng.random(3000) < 0.1 + 0.8 * site, "a", "b")
    y = pd.Series(np.where(X["act"] == "a", -X["x"], X["x"]) + 0.1 * rng.normal(size=3000))
    with pytest.warns(UserWarning, match="modelled as a regression on 'x'"):
        worst = evaluator(uncertain=["x"]).fit(X, y).worst_case_
    assert worst.value == pytest.approx(y.groupby(site).mean().min(), abs=0.1)


def test_huge_counts_give_the_unpooled_intervals():
    rng = np.random.default_rng(0)
    X = mediated(rng, 600)
    y = X["m"] + X["site"] + rng.normal(size=600)
    bounds = SEMBoundEstimator(THROUGH_M, **ROLES, uncertain=["g", "y"])
    heavy = bounds.fit(X, y, np.full(600, 1e14)).bounds_.query("term == 'intercept'")
    separate = bounds.set_params(pooling=None).fit(X, y).bounds_.query("term == 'intercept'")
    np.testing.assert_allclose(heavy[["lower", "upper"]], separate[["lower", "upper"]], atol=0.01)


def test_a_fitted_policy_in_a_grid_must_be_frozen():
    rng = np.random.default_rng(0)
    X = mediated(rng, 600)
    y, base = X["m"] + rng.normal(size=600), evaluator(THROUGH_M, uncertain=[])
    policy = SEMRobustPolicy(base.bounds).fit(X, y)
    with pytest.raises(NotFittedError, match="FrozenEstimator"):
        GridSearchCV(base, {"policy": [policy]}, cv=2, error_score="raise").fit(X, y)
    search = GridSearchCV(base, {"policy": ["a", FrozenEstimator(policy)]}, cv=2).fit(X, y)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


def test_a_declared_parent_of_the_action_that_stays_put_is_not_flagged():
    X, y = flagged_rows([0.3] * 4)
    edges = [("g", "act"), ("g", "y"), ("act", "y")]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        worst = evaluator(edges, uncertain=[]).fit(X, y).worst_case_
    assert worst.value == pytest.approx(y.mean())
