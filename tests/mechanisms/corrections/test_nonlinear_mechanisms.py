"""Mechanisms with nonlinear corrections, against the equations that made the data."""

import pickle
import random

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import config_context
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

GRAPH = [("x", "y"), ("arm", "y")]
SPLINE = make_pipeline(SplineTransformer(n_knots=8), Ridge(1e-2))
SQUARES = make_pipeline(PolynomialFeatures(2), LinearRegression())
LOGIT = make_pipeline(PolynomialFeatures(2), LogisticRegression(C=100))
GRID = pd.DataFrame({"x": np.linspace(-1.5, 1.5, 31), "arm": "on", "site": 0})


def hull(mechanisms, graph=GRAPH, **settings):
    settings = {"uncertain": ["y"], "uncertainty_set": "hull", "outcome": "y"} | settings
    return SEMBoundEstimator(
        graph, action="arm", environment="site", mechanisms=mechanisms, **settings
    )


def logs(sizes, mean, noise=0.2, seed=0):
    """The arm "on" earns `mean(x, site)`, and "off" nothing."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    x, on = rng.uniform(-2, 2, len(site)), rng.random(len(site)) < 0.5
    X = pd.DataFrame({"x": x, "arm": np.where(on, "on", "off"), "site": site})
    return X, on * mean(x, site) + noise * rng.standard_normal(len(site))


def waves(x, site):
    return np.sin(3 * x) - 0.2 * site


def evaluator(bounds):
    return SEMRobustEvaluator(FrozenEstimator(bounds))


@pytest.mark.parametrize("pooling", ["partial", None])
def test_a_sine_outcome_gives_the_true_policy_and_worst_case(pooling):
    X, y = logs([600] * 3, waves)
    best = np.maximum(waves(X["x"], 2), 0).mean()
    with pytest.warns(UserWarning, match="bends in 'x'"):
        linear = SEMRobustPolicy(hull(None, pooling=pooling)).fit(X, y)
    regrets = []
    for policy in (linear, SEMRobustPolicy(hull(SPLINE, pooling=pooling)).fit(X, y)):
        true = np.mean((policy.predict(X) == "on") * waves(X["x"], 2))
        regrets.append(best - true)
    assert regrets[1] < 0.005 < 0.1 < regrets[0]
    assert policy.worst_case_.value == pytest.approx(true, abs=0.02)
    assert policy.worst_case_.environments["y"] == 2
    assert policy.bounds_.diagnostics_.empty
    table = policy.bounds_.bounds_.query("variable == 'y'")
    assert set(table["term"]) == {"noise_scale"}
    np.testing.assert_allclose(table["nominal"], 0.2, atol=0.02)


def test_large_sites_get_their_own_curves_and_the_nominal_is_their_mean():
    def mean(x, site):
        return np.array([1.0, 0.0, 2.0, 1.0])[site] * np.sin(3 * x)

    X, y = logs([800, 800, 800, 12], mean)
    bounds = hull(SPLINE).fit(X, y)
    assert {None, 1, 2} <= set(bounds.models_["environment"]) <= {None, 0, 1, 2}
    assert set(bounds.models_["action"]) == {"on"}
    wave = np.sin(3 * GRID["x"])
    np.testing.assert_allclose(bounds.predict(GRID), wave, atol=0.25)
    ends = np.sort(np.column_stack([0 * wave, 2 * wave]))
    np.testing.assert_allclose(bounds.predict_interval(GRID), ends, atol=0.25)


def test_shifts_of_sites_with_other_contexts_do_not_pass_for_a_curve():
    X, y = logs([500] * 3, lambda x, site: 0 * x)
    X["x"] += 2 * X["site"]
    y += X["x"] + 3 * (X["site"] == 1)
    assert hull(SPLINE).fit(X, y).models_.empty


def test_shifts_do_not_distort_the_correction_that_small_sites_share():
    X, y = logs([60] * 12, lambda x, site: x**2 + 10 * np.sin(site), noise=0.1)
    noise = hull(SPLINE).fit(X, y).bounds_.query("variable == 'y' and action == 'on'")
    assert noise["nominal"].item() == pytest.approx(0.1, abs=0.02)


def test_a_model_that_only_overfits_leaves_the_linear_mechanism():
    X, y = logs([300, 300, 20], lambda x, site: x - site, noise=1)
    bounds = hull(DecisionTreeRegressor()).fit(X, y)
    assert bounds.models_.empty
    pd.testing.assert_frame_equal(bounds.bounds_, hull(None).fit(X, y).bounds_)


def test_a_model_that_memorises_promises_no_more_than_its_policy_earns():
    X, y = logs([400] * 2, lambda x, site: 2 * np.sin(3 * x), noise=1)
    X["x"] += 0.001 * X["site"]
    policy = SEMRobustPolicy(hull(DecisionTreeRegressor(), uncertain=["x", "y"])).fit(X, y)
    assert 0.3 < policy.bounds_.models_["weight"].max() < 0.9
    true = np.mean((policy.predict(X) == "on") * 2 * np.sin(3 * X["x"]))
    assert true - 0.2 < policy.worst_case_.nominal < true + 0.1
    # The rows' own noise would show as a fit that is better than the truth's.
    on = X["arm"] == "on"
    assert np.std(y[on] - policy.bounds_.predict(X[on])) > 1


def test_a_curved_mediator_and_an_unlabelled_site_combine():
    rng = np.random.default_rng(0)
    X, m = logs([1000] * 3, lambda x, site: x**2 - np.array([0, 0.5, 1])[site], noise=0.5)
    y = np.where(X["site"] < 2, m**2 - X["site"] + 0.1 * rng.standard_normal(len(m)), np.nan)
    graph = [("x", "m"), ("arm", "m"), ("m", "y")]
    bounds = hull(SQUARES, graph, uncertain=["m", "y"]).fit(X.assign(m=m), y)
    worst = evaluator(bounds).fit(X.assign(m=m), y).evaluate("on")
    assert worst.value == pytest.approx(np.mean((X["x"] ** 2 - 1) ** 2) + 0.25 - 1, abs=0.08)
    assert worst.environments.to_dict() == {"m": 2, "y": 1}


def test_a_classifier_corrects_a_binary_outcome():
    X, odds = logs([2500] * 2, lambda x, site: 1.5 - 1.5 * x**2 - site, noise=0)
    y = np.random.default_rng(1).random(len(X)) < expit(odds)
    ends = expit(1.5 - 1.5 * GRID[["x"]].to_numpy() ** 2 - [1, 0])
    np.testing.assert_allclose(hull(LOGIT).fit(X, y).predict_interval(GRID), ends, atol=0.07)
    tree = hull(DecisionTreeClassifier()).fit(X, y)
    assert tree.models_["weight"].max() < 0.3


def test_levels_and_actions_may_be_missing_from_a_fold_or_a_site():
    X, y = logs([500, 500, 200], lambda x, site: 0 * x)
    X.loc[X["site"] == 2, "arm"] = "off"
    wide = np.abs(X["x"]) + np.random.default_rng(1).normal(0, 0.2, len(X)) > 1
    X["m"] = np.where(wide, "wide", "narrow")
    X.loc[0, "m"] = "rare"
    graph = [("x", "m"), ("arm", "m"), ("m", "y")]
    with pytest.warns(UserWarning, match="lack an action"):
        bounds = hull({"m": LOGIT}, graph, uncertain=["m"]).fit(X, y + wide)
    true = np.abs(GRID["x"]) > 1
    clear = np.abs(np.abs(GRID["x"]) - 1) > 0.45
    np.testing.assert_allclose(bounds.predict(GRID)[clear], true[clear], atol=0.1)


def test_models_see_the_users_names_and_units_and_trends_go_on():
    X, y = logs([300] * 2, lambda x, site: x**2 + x, noise=0)
    X = X.assign(x=100 * X["x"] + 7, kind=np.resize(["a", "a", "b", "c"], len(X)))
    bounds = hull(SQUARES, [*GRAPH, ("kind", "y")]).fit(X, 50 * y + 3)
    model = bounds.models_["model"].item()
    row = pd.DataFrame({"kind=b": [0], "kind=c": [1], "x": [107]})
    assert model.predict(row) == pytest.approx([103])
    far = bounds.predict(X[:2].assign(x=[1007, 1107], arm="on", kind="a"))
    assert far[1] - far[0] == pytest.approx(50, abs=10)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.filterwarnings("ignore:sample_weight holds uneven")  # these do count rows
def test_weights_reach_a_pipeline_in_a_search(routing):
    X, y = logs([200] * 2, lambda x, site: x**2, noise=0.01)
    X, y, weights = pd.concat([X, X], ignore_index=True), np.r_[y, -y], np.repeat([9, 1], len(X))
    search = GridSearchCV(make_pipeline(PolynomialFeatures(2), Ridge()), {"ridge__alpha": [0.1]})
    with config_context(enable_metadata_routing=routing):
        bounds = hull(search.set_params(cv=2)).fit(X, y, weights)
    np.testing.assert_allclose(bounds.predict(GRID), 0.8 * GRID["x"] ** 2, atol=0.03)


def test_a_regressor_of_positive_targets_survives_the_removal_of_shifts():
    X, y = logs([300] * 2, lambda x, site: x**2 * (1 + 5 * site), noise=0)
    model = make_pipeline(SplineTransformer(), PoissonRegressor(alpha=1e-3))
    predicted = hull(model).fit(X, y).predict(GRID)
    np.testing.assert_allclose(predicted, 3.5 * GRID["x"] ** 2, atol=1)


def test_fits_repeat_whatever_the_order_threads_or_storage():
    X, y = logs([150] * 2, waves)
    forest = ExtraTreesRegressor(3, min_samples_leaf=3)
    expected = hull(forest).fit(X, y).predict_interval(GRID)
    other = pickle.loads(pickle.dumps(hull(forest, n_jobs=2).fit(X[::-1], y[::-1])))
    np.testing.assert_allclose(other.predict_interval(GRID), expected, atol=1e-6)
    assert not np.allclose(hull(forest, random_state=1).fit(X, y).predict_interval(GRID), expected)
    assert forest.random_state is None


def test_dowhy_picks_a_curve_and_leaves_the_global_generators_alone():
    pytest.importorskip("dowhy")
    X, y = logs([80] * 2, lambda x, site: x**2)
    generator = np.random.mtrand._rand
    before = pickle.dumps((generator.get_state(), random.getstate()))
    bounds = hull("auto").fit(X, y)
    assert pickle.dumps((generator.get_state(), random.getstate())) == before
    np.testing.assert_allclose(bounds.predict(GRID), GRID["x"] ** 2, atol=0.15)
    assert b"dowhy" not in pickle.dumps(bounds)


def test_a_model_that_fails_in_one_site_is_reported():
    X, y = logs([800, 220], waves)
    with pytest.warns(UserWarning, match="failed in the environment 1 under the action"):
        hull(KNeighborsRegressor(110)).fit(X, y)


KNOWN = pd.DataFrame([{"variable": "y", "term": "x", "lower": 0, "upper": 1}])


@pytest.mark.parametrize(
    ("mechanisms", "settings", "message"),
    [
        (SPLINE, {"uncertainty_set": "box"}, "Set uncertainty_set='hull'"),
        (SPLINE, {"known_bounds": KNOWN}, "gives a model to 'y'"),
        (LOGIT, {}, "no discrete variable has a parent"),
        ((SPLINE, LOGIT), {}, "no discrete variable has a parent"),
        ((SPLINE, SQUARES), {}, "a pair of both"),
        ({"y": LOGIT}, {}, "'y' is continuous, so `mechanisms` must give it a regressor"),
        ({"x": SPLINE}, {}, "'x', which is constant or has no parent"),
        ({"Y": SPLINE}, {}, "Did you mean 'y'"),
        ("best", {}, "must be 'auto'"),
        (Ridge, {}, "must be 'auto'"),
        (StandardScaler(), {}, "must be 'auto'"),
        (KNeighborsRegressor(500), {}, "The model for 'y' failed on its"),
    ],
)
def test_unusable_models_are_refused(mechanisms, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hull(mechanisms, **settings).fit(*logs([50] * 2, waves))


def test_models_must_take_weights_and_give_probabilities():
    X, y = logs([50] * 2, waves)
    with pytest.raises(TypeError, match="takes no sample_weight"):
        hull(make_pipeline(KNeighborsRegressor())).fit(X, y, np.resize([1, 2], len(X)))
    with pytest.raises(TypeError, match="has no predict_proba"):
        hull(LinearSVC()).fit(X, y > 0)
