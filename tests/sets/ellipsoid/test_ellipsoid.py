"""Worst cases over the ellipsoid, and everything else that takes a set."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from drawn_sites import ROLES, ellipsoid, fitted, layout, two_arms
from oracle import CLINIC_EDGES, MIXED_EDGES, MIXED_LEVELS, Oracle, clinics, random_table, site_logs
from scipy.special import expit
from sklearn.model_selection import GridSearchCV, GroupKFold

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    bootstrap_worst_case,
    sweep_percentiles,
)
from sklearn_semrobust._sets.ellipsoid.ball import Coordinates, condensed, unit
from sklearn_semrobust._value.objective import Objective, constant_policy


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    table, shifted = random_table(MIXED_EDGES, MIXED_LEVELS, rng), ["age", "stage", "dose", "y"]
    X, y = site_logs(MIXED_EDGES, table, MIXED_LEVELS, rng, shifted=shifted, n_sites=8, n_rows=500)
    return fitted(X, y, MIXED_EDGES, uncertain=shifted), X, y


def objective_of(evaluator, chances=(0.0, 1.0)):
    return Objective.of(evaluator.bounds_._sem, constant_policy(np.array(chances)))


@pytest.mark.parametrize("percentile", [0, 50, 80, 98])
@pytest.mark.parametrize("reference", [None, "a", "logging"])
def test_a_linear_worst_case_is_exact_and_is_the_forecasts_quantile(percentile, reference):
    X, y, _ = two_arms()
    X["x"] = np.random.default_rng(1).normal(size=len(X))
    evaluator = fitted(X, y + X["x"], percentile=percentile)
    for policy in ("b", lambda rows: np.where(rows["x"] > 0, "a", "b")):
        worst = evaluator.evaluate(policy, reference=reference)
        forecast = evaluator.forecast(policy, reference=reference)
        assert worst.exact
        assert worst.value == pytest.approx(forecast.quantile(0.5 - percentile / 200), abs=2e-3)
        assert worst.nominal == pytest.approx(forecast.mean)


def test_the_default_percentile_follows_the_set():
    X, y, _ = two_arms()
    for kind, percentile in (("box", 100), ("hull", 100), ("ellipsoid", 90)):
        bounds = SEMBoundEstimator(**ROLES, uncertainty_set=kind)
        table = bounds.fit(X, y).bounds_
        pd.testing.assert_frame_equal(
            bounds.set_params(percentile=percentile).fit(X, y).bounds_, table
        )
    with pytest.raises(ValueError, match="below 100"):
        ellipsoid(percentile=100).fit(X, y)
    with pytest.raises(ValueError, match="below 100"):
        sweep_percentiles(ellipsoid(), X, y, percentiles=[50, 100])
    with pytest.raises(ValueError, match="method='joint'"):
        SEMRobustEvaluator(ellipsoid(), method="two-stage").fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["b", lambda rows: np.where(rows["age"] > 0, "a", "b")])
def test_the_witness_earns_the_value_under_the_oracle(mixed, policy):
    worst = mixed[0].explain(policy)
    table = worst.mechanisms
    sampled = Oracle(MIXED_EDGES, table, MIXED_LEVELS).sample(
        200_000, policy, np.random.default_rng(0)
    )
    assert sampled["y"].mean() == pytest.approx(worst.value, abs=0.01)
    assert table["value"].between(table["lower"] - 1e-9, table["upper"] + 1e-9).all()
    assert worst.lower_bound <= worst.value < worst.nominal
    assert worst.attribution.sum() == pytest.approx(worst.nominal - worst.value)
    assert worst.value == pytest.approx(mixed[0].forecast(policy).quantile(0.1), abs=0.011)


def test_many_sems_at_once_and_merged_rows_give_each_ones_value(mixed):
    X, y = clinics()
    for evaluator in (mixed[0], fitted(X, y, CLINIC_EDGES, uncertain="all")):
        objective, coordinates = (
            objective_of(evaluator, (0.3, 0.7)),
            Coordinates(evaluator.bounds_._sem),
        )
        models = coordinates.model(np.random.default_rng(0).normal(size=(7, coordinates.size)))
        expected = list(map(objective.value, models))
        np.testing.assert_allclose(objective.values(models), expected, atol=1e-10)
        np.testing.assert_allclose(condensed(objective).values(models), expected, atol=1e-10)
    assert len(condensed(objective).population) == 3


def test_a_mediators_minimum_is_exact_and_no_descent_finds_a_lower():
    X, y = clinics()
    evaluator = fitted(X, y, CLINIC_EDGES)
    sem, worst = evaluator.bounds_._sem, evaluator.evaluate("b")
    coordinates, radius = Coordinates(sem), sem.ellipsoid.radius(80)
    starts = radius * unit(np.random.default_rng(0).normal(size=(10, coordinates.size)))
    lowest = min(coordinates.descend(objective_of(evaluator), it, radius)[0] for it in starts)
    assert worst.exact
    assert worst.value == pytest.approx(sem.schema.as_reward(lowest), abs=1e-5)


def test_products_of_shifts_lower_the_worst_case_below_any_one_point_of_the_ball():
    """Four slopes and four means vary about 0, so a ball of radius 1.28 reaches only -0.82."""
    rng, site, X = layout(150, 60)
    means, slopes = rng.normal(size=(2, 150, 4))
    X[list("pqrs")] = means[site] + rng.normal(size=(len(X), 4))
    y = (X[list("pqrs")] * slopes[site]).sum(axis=1) + rng.normal(0, 0.3, len(X))
    truth = np.quantile(rng.normal(size=(2, 4, 100_000)).prod(axis=0).sum(axis=0), 0.1)
    assert fitted(X, y).evaluate("b").value == pytest.approx(truth, rel=0.25)


# The sites' values come in five steps, of which the lowest two rightly crowd the forecast's tail.
@pytest.mark.filterwarnings("ignore:In .* of the 60 logged environments")
def test_a_share_that_levels_off_does_not_drag_the_worst_case_down():
    rng, site, X = layout(60, 100)
    traits = rng.random((60, 4)) < 0.5
    X[list("pqrs")] = traits[site] ^ (rng.random((len(X), 4)) < 0.03)
    y = X[list("pqrs")].sum(axis=1) + rng.normal(0, 0.3, len(X))
    evaluator = fitted(X, y)
    worst = evaluator.evaluate("b")
    assert worst.value == pytest.approx(evaluator.forecast("b").quantile(0.1), abs=0.021 * y.std())


def test_sweeps_fall_with_the_percentile_and_match_separate_fits(mixed):
    evaluator, X, y = mixed
    table = sweep_percentiles(evaluator.bounds, X, y, policies=["b"]).set_index("percentile")
    assert table["worst_case"].is_monotonic_decreasing
    assert table["worst_case"][0] == pytest.approx(table["nominal"][0])
    assert table["worst_case"][80] == pytest.approx(evaluator.evaluate("b").value)


@pytest.mark.parametrize("kind", ["linear", "binary", "mediated"])
def test_a_rows_interval_is_the_worst_case_of_rows_like_it(kind):
    rng, site, X = layout(10, 300)
    X["g"], graph = rng.integers(2, size=len(X)), [("g", "y"), ("act", "y")]
    y = rng.normal(0, 0.5, 10)[site] * (1 + X["g"]) + (X["act"] == "b")
    if kind == "mediated":
        X["m"], graph = y + rng.normal(size=len(X)), [("g", "m"), ("act", "m"), ("m", "y")]
        y = X["m"] * rng.normal(1, 0.2, 10)[site]
    y = rng.random(len(X)) < expit(y) if kind == "binary" else y + rng.normal(size=len(X))
    bounds = ellipsoid(graph).fit(X, y)
    rows = pd.DataFrame({"g": [0, 1, 0], "act": "b"})
    found, sem = bounds.predict_interval(rows), bounds._sem
    coordinates, radius = Coordinates(sem), sem.ellipsoid.radius(80)
    everyone = Objective.of(sem, constant_policy(np.array([0.0, 1.0])))
    for g in (0, 1):
        one = everyone.population.take(np.zeros(1, dtype=int))
        one.features[:] = g
        for side, sign in enumerate((1, -1)):
            one.choices[:] = [[0], [sign]]
            own = dataclasses.replace(everyone, population=one)
            lowest = coordinates.descend(own, np.zeros(coordinates.size), radius)[0]
            assert found[g, side] == pytest.approx(sem.schema.as_reward(sign * lowest), abs=1e-4)
    np.testing.assert_array_equal(found[0], found[2])


def test_the_learner_weighs_a_higher_mean_against_a_wider_law():
    X, y, _ = two_arms(30, level=0.1, lift=0.7)
    for percentile, expected in ((0, "b"), (90, "a")):
        policy = SEMRobustPolicy(ellipsoid(percentile=percentile)).fit(X, y)
        assert set(policy.predict(X)) == {expected}


@pytest.mark.slow
def test_trees_costs_capacity_and_references():
    X, y = clinics(n_rows=400)
    bounds, old = ellipsoid(CLINIC_EDGES, costs={"b": 1}), X["age"] > 65
    for params in ({}, {"max_depth": 1}, {"reference": "a"}):
        policy = SEMRobustPolicy(bounds, **params).fit(X, y)
        assert np.mean((policy.predict(X) == "b") == old) > 0.93
    evaluator = SEMRobustEvaluator(bounds).fit(X, y)
    assert policy.improvement_.value == pytest.approx(
        evaluator.evaluate(policy, reference="a").value
    )
    assert policy.improvement_.nominal == pytest.approx(
        old @ (X["age"] - 65) / 5 / len(X), abs=0.05
    )
    limited = SEMRobustPolicy(bounds, capacity={"b": 0.1}).fit(X, y)
    assert limited.predict_proba(X)[:, 1].mean() == pytest.approx(0.1, abs=0.005)
    assert X["age"][limited.predict(X) == "b"].min() > 69
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(limited)).predict(X), limited.predict(X)
    )


def test_a_search_over_percentiles_finds_the_one_that_matches_the_risk():
    X, y, _ = two_arms(60, 300)
    evaluator = SEMRobustEvaluator(ellipsoid(), policy="b", risk=0.1)
    search = GridSearchCV(evaluator, {"bounds__percentile": [0, 80, 99.9]}, cv=GroupKFold(3))
    assert search.fit(X, y, groups=X["site"]).best_params_ == {"bounds__percentile": 80}


@pytest.mark.slow
def test_the_bootstrap_covers_the_worst_case_of_unlimited_rows():
    X, y, means = two_arms()
    interval = bootstrap_worst_case(ellipsoid(), X, y, policy="b", n_resamples=20)
    exact = means[X["site"], (X["act"] == "b").astype(int)]
    limit = fitted(X, exact + (y - exact) / 100).evaluate("b").value
    assert interval.low < limit < interval.high < interval.low + 0.3


def test_dowhy_samples_the_worst_sem():
    gcm = pytest.importorskip("dowhy.gcm")
    from sklearn_semrobust._options.seeds import global_seed
    from sklearn_semrobust.interop import to_gcm

    evaluator = fitted(*clinics(), CLINIC_EDGES)
    with global_seed(0):
        sampled = gcm.draw_samples(to_gcm(evaluator, worst_case=True), 50_000)
    assert sampled["y"].mean() == pytest.approx(evaluator.worst_case_.value, abs=0.03)


def test_one_environment_leaves_the_error_of_estimation():
    X, y, _ = two_arms(1, 2000)
    with pytest.warns(UserWarning, match="only the error of estimation"):
        worst = fitted(X, y).worst_case_
    own = y[X["act"] == "a"]
    assert worst.nominal - worst.value == pytest.approx(
        1.2816 * own.std() / len(own) ** 0.5, rel=0.03
    )
