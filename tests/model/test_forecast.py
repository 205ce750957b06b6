"""Forecasts against closed forms and against the laws that made the logs."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from drawn_sites import ROLES, ellipsoid, fitted, layout, two_arms
from scipy import stats
from scipy.special import expit, softmax

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator


def assert_like(forecast, values, tolerance):
    """The same middle and 10th and 90th percentiles, to within a share of the spread."""
    levels = [0.1, 0.5, 0.9]
    expected, spread = np.quantile(values, levels), np.std(values)
    np.testing.assert_allclose(forecast.quantile(levels), expected, atol=tolerance * spread)


@pytest.mark.parametrize("n_sites", [8, 30, 500])
def test_precise_sites_give_students_prediction_interval(n_sites):
    rng, site, X = layout(n_sites, 30)
    means = rng.normal(size=(n_sites, 2)) @ [[1, 0.8], [0, 0.5]]
    y = means[site, (X["act"] == "b").astype(int)] + rng.normal(0, 0.01, len(X))
    evaluator = fitted(X, y)
    for values, reference in ((means[:, 1], None), (means[:, 1] - means[:, 0], "a")):
        scale = values.std(ddof=1) * np.sqrt(1 + 1 / n_sites)
        expected = stats.t.interval(0.8, n_sites - 1, values.mean(), scale)
        found = evaluator.forecast("b", reference=reference).interval(0.8)
        np.testing.assert_allclose(found, expected, atol=scale / min(n_sites, 15))


def test_two_sites_give_a_wider_law_than_their_own_range():
    X, y, means = two_arms(2, 2000)
    low, high = fitted(X, y).forecast("b").interval(0.8)
    assert low < means[:, 1].min() < means[:, 1].max() < high < low + 4 * np.std(y)


@pytest.mark.parametrize("uncertain", [[], "auto"])
def test_what_does_not_shift_carries_its_estimation_error(uncertain):
    rng, _, X = layout(10, 400)
    X["x"] = rng.normal(size=len(X))
    y = 4 * X["x"] + rng.normal(size=len(X))
    std = fitted(X, y, uncertain=uncertain).forecast("b").std
    error = np.sqrt(1 / 2000 + 16 / 4000)
    assert 0.9 * error < std < (1.25 if uncertain == [] else 1.6) * error


def test_the_outcome_and_the_mediators_vary_though_no_test_finds_it():
    rng, _, X = layout(6, 60)
    X["m"] = rng.normal(size=len(X))
    y, graph = X["m"] + rng.normal(size=len(X)), [("act", "m"), ("m", "y")]
    assert SEMBoundEstimator(graph, **ROLES).fit(X, y).uncertain_ == []
    assert ellipsoid(graph).fit(X, y).uncertain_ == ["m", "y"]
    assert ellipsoid(graph, uncertain=["y"]).fit(X, y).uncertain_ == ["y"]


@pytest.mark.parametrize("sign", [1, -0.7])
@pytest.mark.parametrize("upstream", ["mediator", "context"])
def test_mechanisms_that_shift_together_add_up_or_cancel(upstream, sign):
    rng, site, X = layout(60, 150)
    quality, rest = rng.normal(0, [[0.6], [0.2]], (2, 60))
    X["m"] = quality[site] + rng.normal(size=len(X))
    y = X["m"] + (sign * quality + rest)[site] + rng.normal(0, 0.5, len(X))
    graph = [("m", "y"), ("act", "m" if upstream == "mediator" else "y")]
    spread = ((1 + sign) * quality + rest).std(ddof=1)
    apart = np.hypot(quality.std(), (sign * quality + rest).std())
    assert abs(fitted(X, y, graph).forecast("b").std - spread) < abs(apart - spread) / 4


def test_a_slope_that_shifts_with_the_intercept():
    rng, site, X = layout(60, 400)
    X["x"], effect = rng.normal(size=len(X)), rng.normal(0, 0.5, 60)
    y = (X["act"] == "b") * effect[site] * (1 + X["x"]) + rng.normal(0, 0.5, len(X))
    evaluator = fitted(X, y)
    for side in (1, -1):
        rule = lambda rows, side=side: np.where(side * rows["x"] > 0, "b", "a")  # noqa: E731
        expected = effect.std() * (0.5 + side * stats.norm.pdf(0))
        assert evaluator.forecast(rule, reference="a").std == pytest.approx(expected, abs=0.025)


def test_an_arm_that_varies_more_gets_the_wider_law():
    X, y, means = two_arms(40, level=0.05, lift=0.8)
    evaluator = fitted(X, y)
    assert evaluator.forecast("a").std < 0.12
    assert evaluator.forecast("b").std == pytest.approx(means[:, 1].std(), rel=0.1)


def test_a_multinomial_context_and_mediator_and_a_logistic_reward():
    rng, site, X = layout(300, 150)
    treated, worth = (X["act"] == "b").to_numpy(), np.array([0, 1.0, -1.0])

    def world(count):
        mix, stage, level = np.split(rng.normal(0, 0.6, (count, 7)), [3, 6], axis=1)
        return softmax(mix, axis=1), stage, level[:, 0]

    def draw(chances):
        return (rng.random((len(chances), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)

    mix, stage, level = world(300)
    kind, reached = draw(mix[site]), draw(softmax(stage[site] + np.outer(treated, worth), axis=1))
    X["kind"], X["stage"] = np.array(list("pqr"))[kind], np.array(list("uvw"))[reached]
    y = rng.random(len(X)) < expit(level[site] + worth[kind] + worth[reached])
    rewards = expit(level[:, None, None] + worth[:, None] + worth)
    truth = np.einsum("ek,es,eks->e", mix, softmax(stage + worth, axis=1), rewards)
    graph = [("kind", "y"), ("act", "stage"), ("stage", "y")]
    assert_like(fitted(X, y, graph).forecast("b"), truth, 0.2)


@pytest.mark.slow
def test_a_policy_that_reads_a_shifting_context():
    rng, site, X = layout(200, 100)
    mean = rng.normal(0, 0.7, 200)
    X["x"] = mean[site] + rng.normal(size=len(X))
    y = (X["act"] == "b") * X["x"] + rng.normal(0, 0.3, len(X))
    forecast = fitted(X, y).forecast(lambda rows: np.where(rows["x"] > 0, "b", "a"))
    mean = stats.norm.ppf(np.linspace(0.001, 0.999, 999), mean.mean(), mean.std())
    assert_like(forecast, mean * stats.norm.cdf(mean) + stats.norm.pdf(mean), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("n_sites", [3, 10])
def test_one_new_site_in_ten_is_worse(n_sites):
    below = []
    for seed in range(80):
        X, y, _ = two_arms(n_sites, 200, seed)
        evaluator = fitted(X, y, uncertain=["y"])
        value, lead = (evaluator.evaluate("b", reference=it).value for it in (None, "a"))
        below.append(stats.norm.cdf([value, lead], 0.4, [np.hypot(0.5, 0.3), 0.3]))
    assert (np.mean(below, axis=0) < 0.13).all()
    assert (np.mean(below, axis=0) > (0.07 if n_sites == 10 else 0.04)).all()


@pytest.mark.parametrize("kind", ["box", "hull"])
def test_every_set_gives_the_same_forecast_and_stays_as_it_was(kind):
    X, y, _ = two_arms()
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(**ROLES, uncertainty_set=kind)).fit(X, y)
    before = pickle.dumps(evaluator)
    for asked in ({}, {"reference": "logging"}, {"environment": 3}):
        expected = fitted(X, y, percentile=0).forecast("b", **asked).draws
        np.testing.assert_allclose(evaluator.forecast("b", **asked).draws, expected, atol=1e-9)
    assert pickle.dumps(evaluator) == before


def test_a_forecast_is_seeded_frozen_and_in_the_rewards_units():
    X, y, _ = two_arms()
    evaluator = fitted(X, y)
    forecast = evaluator.forecast("b")
    np.testing.assert_array_equal(evaluator.forecast("b").draws, forecast.draws)
    assert (evaluator.set_params(random_state=1).forecast("b").draws != forecast.draws).any()
    scaled = fitted(X, 1000 + 50 * y, costs={"b": 20}).forecast("b")
    assert (scaled.mean, scaled.std) == pytest.approx((980 + 50 * forecast.mean, 50 * forecast.std))
    assert forecast.probability_below(forecast.quantile(0.3)) == pytest.approx(0.3)
    assert forecast.interval(0.5) == tuple(forecast.quantile([0.25, 0.75]))
    assert not evaluator.forecast("b", reference="b").draws.any()
    with pytest.raises(dataclasses.FrozenInstanceError):
        forecast.mean = 0
    for ask in (forecast.quantile, forecast.interval):
        with pytest.raises(ValueError, match="must be a share"):
            ask(90)


@pytest.mark.filterwarnings("ignore:sample_weight holds uneven")  # these do count rows
@pytest.mark.filterwarnings("ignore:sample_weight holds uneven")
def test_labels_order_and_counts_do_not_matter():
    X, y, _ = two_arms()
    X["x"] = np.random.default_rng(1).normal(X["site"] / 6)
    counts = np.random.default_rng(2).integers(1, 3, len(X))
    evaluator = SEMRobustEvaluator(ellipsoid(uncertain="all"))
    expected = evaluator.fit(X, y, counts).evaluate("b", reference="a").value
    rows = np.repeat(X.index, counts)[::-1]
    renamed = X.assign(site=-X["site"], act=X["act"].map({"a": "z", "b": "c"})).loc[rows]
    found = evaluator.fit(renamed, y[rows]).evaluate("c", reference="z").value
    assert found == pytest.approx(expected, abs=1e-4)


UNSERVED = {
    "pool": ({"pooling": None}, "pooling='partial'"),
}


@pytest.mark.parametrize("option", UNSERVED)
def test_what_the_law_cannot_serve_is_refused_with_a_remedy(option):
    (params, remedy), (X, y, _) = UNSERVED[option], two_arms(5, 40)
    X["x"] = pd.Series(np.random.default_rng(1).normal(size=len(X)))
    with pytest.raises(ValueError, match=f"ellipsoid.*{option}.*{remedy}"):
        ellipsoid(**params | {"uncertainty_set": "ellipsoid"}).fit(X, y)
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(**ROLES, **params)).fit(X, y)
    with pytest.raises(ValueError, match=f"forecast.*{option}.*{remedy}"):
        evaluator.forecast("a")


def test_a_rare_events_chance_is_not_forecast_too_high():
    rng, site, X = layout(300, 50)
    y = rng.random(len(X)) < expit(rng.normal(-5, 1, 300))[site]
    assert fitted(X, y).forecast({"a": 0.5, "b": 0.5}).mean == pytest.approx(y.mean(), rel=0.08)


@pytest.mark.filterwarnings("ignore:.*trends with 'site'")  # the sites are sorted
def test_a_lead_that_is_the_same_in_probability_is_not_taken_to_grow_with_the_base_rate():
    rng, site, X = layout(30, 8000)
    chance = np.linspace(0.05, 0.2, 30)[site] + 0.1 * (X["act"] == "b")
    lead = fitted(X, rng.random(len(X)) < chance).forecast("b", reference="a")
    # With equal log-odds ratios, the leads would run from 0.05 to 0.14.
    low, high = lead.interval(0.8)
    assert 0.05 < low < 0.1 < high < 0.14
