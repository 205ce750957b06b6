"""Curves as regressors of the multilevel model, against worlds whose values are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy
from sklearn_semrobust._value.objective import Objective, constant_policy

ROLES = {"action": "arm", "environment": "site"}
INSIDE = 2 * norm.cdf(0.7) - 1
SPLINES = make_pipeline(SplineTransformer(n_knots=12), Ridge())


def bounds(graph=None, **params):
    usual = {"uncertainty_set": "ellipsoid", "mechanisms": "boosting"}
    return SEMBoundEstimator(graph, **ROLES, **usual | params)


def trial(n_sites=10, n_rows=400, n_arms=2, seed=0):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), n_rows)
    X = pd.DataFrame(rng.normal(size=(len(site), 2)), columns=["a", "b"])
    return X.assign(site=site, arm=rng.integers(n_arms, size=len(site))), rng


def band(X):
    return np.where(X["a"].abs() < 0.7, 1.0, -1.0)


def in_band(X):
    return 1 * (band(X) > 0)


@pytest.mark.parametrize("n_arms", [2, 4])
@pytest.mark.parametrize(
    ("kind", "model"), [("ellipsoid", "boosting"), ("hull", "boosting"), ("ellipsoid", SPLINES)]
)
def test_the_policy_finds_a_band(kind, model, n_arms):
    X, rng = trial(n_arms=n_arms)
    y = (X["arm"] == 1) * band(X) + rng.normal(0, 0.5, len(X))
    policy = SEMRobustPolicy(bounds(uncertainty_set=kind, mechanisms=model)).fit(X, y)
    new = trial(seed=1)[0]
    chosen = pickle.loads(pickle.dumps(policy)).predict(new[["a", "b"]])
    assert ((chosen == 1) * band(new)).mean() > INSIDE - 0.04
    assert INSIDE - 0.15 < policy.worst_case_.value < INSIDE + 0.02
    assert "action's curve" in set(policy.bounds_.models_["term"])


def test_sites_vary_around_the_curve():
    X, rng = trial(n_sites=30)
    heights = 1 + 0.4 * norm.ppf((rng.permutation(30) + 0.5) / 30)
    y = X["arm"] * heights[X["site"]] * band(X) + rng.normal(0, 0.5, len(X))
    evaluator = SEMRobustEvaluator(bounds(), policy=in_band).fit(X, y)
    gain = evaluator.forecast(in_band, reference=0)
    assert gain.mean == pytest.approx(INSIDE, abs=0.04)
    assert gain.std == pytest.approx(0.4 * INSIDE, rel=0.25)
    for site in (heights.argmin(), heights.argmax()):
        own = evaluator.forecast(in_band, reference=0, environment=site)
        share = in_band(X[X["site"] == site]).mean()
        assert own.mean == pytest.approx(heights[site] * share, abs=0.1)
    assert "action's curve" in set(evaluator.bounds_.effects_["term"])


@pytest.mark.slow
@pytest.mark.parametrize("model", ["boosting", SPLINES])
def test_a_hull_forecasts_as_the_ellipsoid_does(model):
    X, rng = trial()
    y = X["arm"] * np.cos(2 * X["a"]) + rng.normal(0, 0.5, len(X))
    hull, ellipsoid = (
        SEMRobustEvaluator(bounds(uncertainty_set=kind, mechanisms=model), policy=in_band).fit(X, y)
        for kind in ("hull", "ellipsoid")
    )
    assert hull.forecast(in_band).draws == pytest.approx(ellipsoid.forecast(in_band).draws)


def test_curved_confounding_is_removed():
    X, rng = trial(n_rows=800)
    X["arm"] = 1 * (rng.random(len(X)) < expit(1.5 * np.cos(2 * X["a"])))
    y = 0.2 * X["arm"] + 2 * np.cos(2 * X["a"]) + rng.normal(size=len(X))
    graph = [("a", "arm"), ("a", "y"), ("b", "y"), ("arm", "y")]
    evaluator = SEMRobustEvaluator(bounds(graph), policy=1).fit(X, y)
    assert y[X["arm"] == 1].mean() - y[X["arm"] == 0].mean() > 1.4
    assert evaluator.forecast(1, reference=0).mean == pytest.approx(0.2, abs=0.06)
    assert "logger's curve" in set(evaluator.bounds_.models_["term"])


def test_a_straight_world_gets_the_linear_fit():
    X, rng = trial()
    y = X["arm"] * X["a"] + X["b"] + rng.normal(size=len(X))
    boosted, linear = (bounds(mechanisms=it).fit(X, y) for it in ("boosting", None))
    assert boosted.models_.empty
    pd.testing.assert_frame_equal(boosted.bounds_, linear.bounds_)


def test_no_model_predicts_for_a_site_that_it_has_seen():
    X, rng = trial(n_sites=7)
    X["b"] = (X["b"] > 0) * (1 + X["site"])
    met = []

    class Spy(DummyRegressor):
        def fit(self, X, y):
            self.sites_ = set(X["b"].round()) - {0}
            return super().fit(X, y)

        def predict(self, X):
            met.append((self.sites_, len(X)))
            return super().predict(X)

    bounds(mechanisms=Spy(), uncertain=["y"]).fit(X, rng.normal(size=len(X)))
    assert len(met) == 6
    assert all(n_asked == 400 * (7 - len(seen)) for seen, n_asked in met)


def test_rows_that_a_line_is_wrongly_sure_of_do_not_make_the_curve():
    X, rng = trial(n_rows=1000)
    chance = 0.02 + 0.96 * expit(8 * X["b"] + 3 * band(X))
    fitted = bounds().fit(X, 1 * (rng.random(len(X)) < chance))
    assert np.abs(fitted.predict(X) - chance).mean() < 0.05


@pytest.mark.parametrize("family", ["poisson", "tweedie", "multinomial"])
def test_every_family_takes_boosting(family):
    X, rng = trial()
    mean = np.exp(0.5 * X["arm"] * band(X))
    y = {
        "poisson": rng.poisson(mean),
        "tweedie": rng.gamma(rng.poisson(2 * mean), 0.5),
        "multinomial": rng.binomial(2, mean / 2),
    }[family]
    evaluator = SEMRobustEvaluator(bounds(families={"y": family}), policy=in_band)
    gain = evaluator.fit(X, pd.Series(y, name="y")).forecast(in_band, reference=0)
    assert gain.mean == pytest.approx(INSIDE * (np.exp(0.5) - 1), abs=0.06)


def chain(seed=0):
    """Curves in a context, in a mediator and in the outcome, and a first context that shifts."""
    X, rng = trial(seed=seed)
    X["a"] += np.linspace(-0.6, 0.6, 10)[X["site"]]
    X["b"] = np.cos(1.5 * X["a"]) + 0.5 * X["b"]
    X["m"] = X["arm"] * np.sin(2 * X["b"]) + rng.normal(0, 0.5, len(X))
    y = pd.Series(1 * (rng.random(len(X)) < expit(2 * np.cos(2 * X["m"]))), name="y")
    return X, y, [("a", "b"), ("b", "m"), ("arm", "m"), ("m", "y")]


@pytest.mark.slow
def test_curves_follow_each_other():
    X, y, graph = chain()
    evaluator = SEMRobustEvaluator(bounds(graph), policy=1).fit(X, y)
    for arm in (0, 1):
        assert evaluator.forecast(arm).mean == pytest.approx(y[X["arm"] == arm].mean(), abs=0.03)


def test_the_gradient_goes_through_the_curves():
    X, y, graph = chain()
    smooth = make_pipeline(SplineTransformer(n_knots=8), LogisticRegression(C=10))
    sem = bounds(graph, mechanisms=(SPLINES, smooth)).fit(X, y)._sem
    assert all(fit.n_curves for fit in sem.fits[1:])
    objective = Objective.of(sem, constant_policy(np.array([0.0, 1.0])))
    model, free = objective.layout.nominal, np.flatnonzero(objective.free)
    steps = 1e-4 * np.eye(len(model))[free]
    slopes = (objective.values(model + steps) - objective.values(model - steps)) / 2e-4
    assert objective.value_and_gradient(model)[1][free] == pytest.approx(slopes, abs=0.01)


def test_a_model_that_memorises_gains_nothing_from_the_noise():
    X, rng = trial(n_rows=200)
    y = 2 * np.cos(2 * X["a"]) + rng.normal(0, 0.5, len(X))
    forest = RandomForestRegressor(20)
    policy = SEMRobustPolicy(bounds(mechanisms=forest), reference=0).fit(X, y)
    assert policy.improvement_.value < 0.02


def test_the_order_of_the_rows_does_not_matter():
    X, rng = trial()
    y = X["arm"] * band(X) + rng.normal(0, 0.5, len(X))
    order = rng.permutation(len(X))
    first, second = bounds().fit(X, y), bounds().fit(X.iloc[order], y.iloc[order])
    assert first.predict(X) == pytest.approx(second.predict(X), abs=0.15)


def test_a_policy_does_not_see_the_usual_level_of_its_site():
    """The reward follows `a` less its site's mean, so in a new site `a` says less than it seems."""
    X, rng = trial(n_sites=40, n_rows=150)
    own = X["a"].copy()
    X["a"] += 2 * norm.ppf((X["site"] + 0.5) / 40)
    gain = own + X["b"]
    y = (X["arm"] - 0.5) * gain + rng.normal(0, 0.5, len(X))
    chosen = SEMRobustPolicy(bounds(mechanisms=None)).fit(X, y).predict(X)
    # E[own | a] is a / 5, and the slope within sites is 1.
    best, within = ((gain * ((it * X["a"] + X["b"] > 0) - 0.5)).mean() for it in (0.2, 1))
    assert (gain * (chosen - 0.5)).mean() > best - 0.2 * (best - within)
