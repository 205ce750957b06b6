"""No weight depends on the rewards' own noise in a way that moves their mean."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import beta

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

SETS = ["box", "hull", "ellipsoid"]
pytestmark = pytest.mark.filterwarnings("ignore:A few rows lower|In . of the 20 logged")


def bounds_of(kind="ellipsoid", **params):
    return SEMBoundEstimator(action="arm", environment="site", uncertainty_set=kind, **params)


def trial(n_sites, n_rows, seed=0):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), n_rows)
    new = rng.random(len(site)) < 0.5
    return rng, pd.DataFrame({"site": site, "arm": np.where(new, "new", "old")}), site, new


def difference(y, new):
    return y[new].mean() - y[~new].mean()


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("uncertain", ["auto", "all", []])
def test_rare_big_spenders_count_in_the_gain(kind, uncertain):
    rng, X, _, new = trial(40, 1000)
    y = rng.poisson(10 - new) + 1000.0 * new * (rng.random(len(X)) < 0.002)
    evaluator = SEMRobustEvaluator(bounds_of(kind, uncertain=uncertain)).fit(X, y)
    assert difference(y, new) > 0.7
    gains = (
        evaluator.evaluate("new", reference="old").nominal,
        evaluator.forecast("new", reference="old").mean,
    )
    assert gains == pytest.approx([difference(y, new)] * 2, abs=0.05)


def test_the_learner_takes_the_arm_of_the_big_spenders():
    rng, X, _, new = trial(40, 1000)
    y = rng.poisson(10 - new) + 1000.0 * new * (rng.random(len(X)) < 0.003)
    assert set(SEMRobustPolicy(bounds_of()).fit(X, y).predict(X)) == {"new"}


@pytest.mark.parametrize("seed", range(3))
def test_rare_large_losses_count_against_an_arm(seed):
    rng, X, _, new = trial(30, 2000, seed)
    claims = 25 * (rng.random(len(X)) < 0.02) * rng.lognormal(0, 1.5, len(X))
    y = -np.where(new, claims, rng.exponential(1, len(X)))
    forecast = SEMRobustEvaluator(bounds_of()).fit(X, y).forecast("new")
    assert forecast.mean == pytest.approx(y[new].mean(), abs=0.03)
    assert set(SEMRobustPolicy(bounds_of()).fit(X, y).predict(X)) == {"old"}


def test_the_error_of_a_skewed_mean_allows_for_one_more_event():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.001, 4000) - 50 * (np.arange(4000) < 8)
    with pytest.warns(UserWarning, match="Without two environments"):
        evaluator = SEMRobustEvaluator(SEMBoundEstimator(uncertainty_set="ellipsoid"))
        evaluator.fit(pd.DataFrame(index=range(4000)), y)
    ellipsoid = evaluator.bounds_._sem.ellipsoid
    error = np.linalg.norm(ellipsoid.axes[0]) * y.std()
    # The exact upper limit of a chance, from 8 events in 4,000 rows.
    assert y.mean() - 1.2816 * error == pytest.approx(-50 * beta.ppf(0.9, 9, 3992), rel=0.03)


@pytest.mark.parametrize("n_rows", [200, 1000])
def test_sites_that_are_harmed_by_rare_losses_count_in_full(n_rows):
    rng, X, site, new = trial(20, n_rows)
    y = rng.normal(0.3 * new) - 100 * new * (site < 4) * (rng.random(len(X)) < 0.05)
    evaluator = SEMRobustEvaluator(bounds_of()).fit(X, y)
    gains = pd.Series([difference(y[site == it], new[site == it]) for it in range(20)])
    assert evaluator.forecast("new", reference="old").mean == pytest.approx(gains.mean(), abs=0.08)
    there = evaluator.forecast("new", reference="old", environment=gains.idxmin())
    assert there.mean < 0.75 * gains.min()
    # Its error is that of its own rewards, which are far noisier than most sites'.
    own = y[new & (site == gains.idxmin())]
    assert there.std == pytest.approx(own.std() / np.sqrt(len(own)), rel=0.35)
    assert set(SEMRobustPolicy(bounds_of()).fit(X, y).predict(X)) == {"old"}
    nominal = (
        SEMRobustEvaluator(bounds_of("box", uncertain="all")).fit(X, y).evaluate("new").nominal
    )
    assert nominal == pytest.approx(pd.Series(y[new]).groupby(site[new]).mean().mean(), abs=0.02)


def test_a_quiet_site_is_forecast_as_precisely_as_its_rows_allow():
    rng, X, site, _ = trial(8, 200)
    y = np.where(site == 0, rng.normal(1, 0.01, len(X)), rng.normal(0.2 * site, 3))
    there = SEMRobustEvaluator(bounds_of()).fit(X, y).forecast("new", environment=0)
    assert there.mean == pytest.approx(1, abs=0.01) and there.std < 0.02


@pytest.mark.parametrize(("n_sites", "n_rows"), [(8, 20), (3, 10), (20, 1000), (1, 400)])
@pytest.mark.parametrize("reward", [0, 1])
@pytest.mark.filterwarnings("ignore:These columns are constant|Without two|Fewer than 10")
def test_a_reward_without_events_has_at_least_the_exact_interval(n_sites, n_rows, reward):
    X = pd.DataFrame({"site": np.repeat(np.arange(n_sites), n_rows)})
    X["arm"] = np.where(np.arange(len(X)) % 2, "new", "old")
    evaluator = SEMRobustEvaluator(bounds_of()).fit(X, np.full(len(X), reward))
    near, far = sorted(abs(end - reward) for end in evaluator.forecast("new").interval(0.95))
    exact = 1 - 0.025 ** (2 / len(X))
    assert near < exact / 20 and exact <= far < 3 * exact
    if n_sites > 1:
        assert 0 <= evaluator.evaluate("new").value <= 0.05 ** (2 / len(X))


@pytest.mark.parametrize("kind", ["box", "hull"])
@pytest.mark.filterwarnings("ignore:These columns are constant")
def test_the_sets_without_error_keep_a_reward_without_events_within_the_rule_of_three(kind):
    X = trial(8, 40)[1]
    worst = SEMRobustEvaluator(bounds_of(kind)).fit(X, np.zeros(len(X))).evaluate("new")
    assert 0 <= worst.value <= worst.nominal < 3 / (len(X) / 2)
