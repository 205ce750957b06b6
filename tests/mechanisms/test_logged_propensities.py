"""With `propensity`, the fit is right though the logger read a score that was not kept."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from sklearn_semrobust import (
    ModelMismatchWarning,
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
)
from sklearn_semrobust._model.predictive import predictive_of

ROLES = {"action": "arm", "environment": "site", "propensity": "p"}


def bandit(n_sites=10, n_rows=2000, seed=0, lean=0.4):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), n_rows)
    score = rng.choice([-1, 1], len(site))
    chance = 0.5 + lean * score
    new = rng.random(len(site)) < chance
    X = pd.DataFrame({"site": site, "age": rng.normal(size=len(site))})
    X = X.assign(arm=np.where(new, "new", "old"), p=np.where(new, chance, 1 - chance))
    return rng, X, score, new


def evaluator_of(X, y, graph=None, kind="ellipsoid", **params):
    bounds = SEMBoundEstimator(graph, **ROLES, uncertainty_set=kind, **params)
    return SEMRobustEvaluator(bounds).fit(X, y)


@pytest.mark.parametrize(
    "params", [{"kind": "box"}, {"kind": "box", "pooling": None}, {"kind": "hull"}, {}]
)
def test_the_gain_is_that_of_a_randomised_trial(params):
    rng, X, score, new = bandit()
    y = rng.normal(0.5 * score - 0.2 * new + rng.normal(0, 0.3, 10)[X["site"]])
    evaluator = evaluator_of(X, y, **params)
    assert y[new].mean() - y[~new].mean() > 0.5
    assert evaluator.evaluate("new", reference="old").nominal == pytest.approx(-0.2, abs=0.06)
    policy = SEMRobustPolicy(evaluator.bounds, reference="old").fit(X, y)
    assert set(policy.predict(X)) == {"old"} and policy.improvement_.value == 0


@pytest.mark.parametrize("kind", ["box", "ellipsoid"])
def test_so_is_a_forecast_of_clicks_through_a_mediator(kind):
    rng, X, score, new = bandit(n_rows=4000)
    X["opened"] = rng.random(len(X)) < 0.5 + 0.3 * score - 0.1 * new
    y = rng.random(len(X)) < 0.1 + 0.6 * X["opened"]
    evaluator = evaluator_of(X, y, [("arm", "opened"), ("opened", "y")], kind)
    for environment in None, 3:
        gain = evaluator.forecast("new", reference="old", environment=environment)
        assert gain.mean == pytest.approx(-0.06, abs=0.02)


@pytest.mark.filterwarnings("ignore:The environments .* lack an action")
def test_many_small_sites_do_not_add_up_their_bias():
    # Normalised within each site, the weights would leave a gain of about 0.1.
    rng, X, score, _ = bandit(1000, 40)
    evaluator = evaluator_of(X, rng.normal(0.5 * score), uncertain=["y"])
    assert evaluator.forecast("new", reference="old").mean == pytest.approx(0, abs=0.05)


@pytest.mark.filterwarnings("ignore:The environments .* lack an action")
def test_sites_that_mostly_lack_the_unlikely_rows_get_a_warning():
    rng, X, score, _ = bandit(600, 16)
    evaluator = evaluator_of(X, rng.normal(score, 0.3), uncertain=["y"])
    with pytest.warns(ModelMismatchWarning, match=r"put it at .0\.0.*too small.*Merge"):
        evaluator.forecast("new", reference="old")


@pytest.mark.slow
def test_the_error_is_that_of_the_weighted_means():
    means, errors = [], []
    for seed in range(60):
        rng, X, _, _ = bandit(2, 500, seed)
        score = rng.normal(size=len(X))
        chance = 0.05 + 0.9 * expit(2 * score)
        new = rng.random(len(X)) < chance
        X = X.assign(arm=np.where(new, "new", "old"), p=np.where(new, chance, 1 - chance))
        bounds = SEMBoundEstimator(
            [("arm", "y")], **ROLES, uncertain=[], uncertainty_set="ellipsoid"
        )
        posterior = bounds.fit(X, y := rng.normal(score, 0.3))._sem.fits[-1].posteriors[0]
        means.append(posterior.mean[0, 0] * y.std() + y.mean())
        errors.append(np.linalg.norm(predictive_of(posterior).root[0]) * y.std())
    assert np.mean(errors) == pytest.approx(np.std(means), rel=0.2)


@pytest.mark.parametrize("kind", ["box", "ellipsoid"])
def test_propensities_that_differ_only_by_site_change_nothing(kind):
    rng, X, _, _ = bandit(5, 300)
    chance = 0.2 + 0.15 * X["site"]
    new = rng.random(len(X)) < chance
    X = X.assign(arm=np.where(new, "new", "old"), p=np.where(new, chance, 1 - chance))
    y = rng.normal(X["site"] + X["age"] * new)
    given = evaluator_of(X, y, kind=kind).bounds_
    without = SEMBoundEstimator(action="arm", environment="site", uncertainty_set=kind)
    pd.testing.assert_frame_equal(given.bounds_, without.fit(X.drop(columns="p"), y).bounds_)


@pytest.mark.parametrize("binary", [False, True])
def test_a_dask_frame_is_weighted_as_pandas_is(binary, monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr("sklearn_semrobust._mechanisms.partitions.sampling.SAMPLE_ROWS", 2000)
    rng, X, score, new = bandit()
    y = rng.normal(0.5 * score - 0.2 * new + 0.1 * X["site"])
    table = X.assign(y=1.0 * (y > 0) if binary else y).drop(columns="age")
    bounds = SEMBoundEstimator(**ROLES, uncertain=["y"], uncertainty_set="ellipsoid")
    lazy, eager = (
        bounds.fit(it.drop(columns="y"), it["y"]).bounds_.query("term == 'intercept'")
        for it in (dd.from_pandas(table, 4), table)
    )
    ends = ["lower", "upper"]
    assert lazy[ends].to_numpy() == pytest.approx(eager[ends].to_numpy(), abs=0.002)
