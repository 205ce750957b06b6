"""`known_bounds` and `value_ranges` in the ellipsoid and in forecasts."""

import numpy as np
import pandas as pd
import pytest
from drawn_sites import ROLES, ellipsoid, fitted, layout, two_arms
from oracle import known

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy


@pytest.mark.parametrize("kind", ["box", "hull", "ellipsoid"])
def test_a_stated_interval_is_the_central_95_percent_in_a_new_site(kind):
    X, y, _ = two_arms()
    table = known(("y", "b", "intercept", -2, 1))
    evaluator = fitted(X, y, known_bounds=table, uncertainty_set=kind, percentile=95)
    assert evaluator.forecast("b").interval(0.95) == pytest.approx((-2, 1), abs=2e-3)
    assert evaluator.evaluate("b").value == pytest.approx(-2)
    assert evaluator.forecast("a").interval() == pytest.approx(
        fitted(X, y).forecast("a").interval()
    )


def test_the_learner_heeds_what_is_stated():
    X, y, _ = two_arms(lift=0.05)
    for table, expected in ((None, "b"), (known(("y", "b", "intercept", -4, 2)), "a")):
        assert set(SEMRobustPolicy(ellipsoid(known_bounds=table)).fit(X, y).predict(X)) == {
            expected
        }


def test_a_context_that_never_moved_moves_as_stated():
    rng, _, X = layout(10, 400)
    X["x"] = rng.normal(size=len(X))
    y = 2 * X["x"] + rng.normal(0, 0.1, len(X))
    evaluator = fitted(X, y, known_bounds=known(("x", None, "intercept", -1, 3)))
    assert evaluator.forecast("a").interval(0.95) == pytest.approx((-2, 6), abs=0.03)


def test_a_stated_point_has_no_width():
    rng, _, X = layout(10, 100)
    X["x"] = rng.normal(size=len(X))
    table = known(("y", None, "x", 0.5, 0.5))
    for target in (None, 2):
        bounds = ellipsoid(known_bounds=table, target=target).fit(
            X, 0.6 * X["x"] + rng.normal(size=len(X))
        )
        ends = bounds.bounds_.query("term == 'x'")[["lower", "upper"]]
        np.testing.assert_allclose(ends, 0.5, atol=1e-7)


def test_a_logged_sites_rows_update_what_is_stated():
    X, y, _ = two_arms(40, 40)
    own = y[(X["site"] == 0) & (X["act"] == "b")]
    table = known(("y", "b", "intercept", 0.5 - 1.96 * 0.2, 0.5 + 1.96 * 0.2))
    forecast = fitted(X, y, known_bounds=table).forecast("b", environment=0)
    precision = len(own) + 1 / 0.2**2
    assert forecast.mean == pytest.approx((own.sum() + 0.5 / 0.2**2) / precision, abs=0.03)
    assert forecast.std == pytest.approx(precision**-0.5, rel=0.07)


def test_one_environment_and_stated_bounds_make_a_forecast():
    X, y, _ = two_arms(1, 2000)
    bounds = ellipsoid(known_bounds=known(("y", "b", "intercept", -1, 2)))
    evaluator = SEMRobustEvaluator(bounds.set_params(environment=None)).fit(X[["act"]], y)
    assert evaluator.forecast("b").interval(0.95) == pytest.approx((-1, 2), abs=2e-3)


@pytest.mark.parametrize("kind", ["box", "ellipsoid"])
def test_a_range_censors_the_rewards_mean(kind):
    X, y, _ = two_arms()
    free = fitted(X, y).forecast("b")
    floor = free.quantile(0.3)
    evaluator = fitted(X, y, value_ranges={"y": (floor, None)}, uncertainty_set=kind)
    forecast = evaluator.forecast("b")
    np.testing.assert_allclose(forecast.draws, np.maximum(free.draws, floor), atol=1e-6)
    worst = evaluator.evaluate("b")
    assert worst.lower_bound <= worst.value == pytest.approx(floor, abs=1e-5)


def test_a_range_that_never_binds_changes_nothing():
    X, y, _ = two_arms()
    free, ranged = (fitted(X, y, value_ranges=it).evaluate("b") for it in (None, {"y": (-50, 50)}))
    assert ranged.exact and ranged.value == pytest.approx(free.value)


def test_a_mediators_range_binds_its_mean_under_each_action():
    rng, site, X = layout(30, 200)
    X["m"] = rng.normal(0, 1, 30)[site] + (X["act"] == "b") + rng.normal(size=len(X))
    y, graph = 2 * X["m"] + rng.normal(0, 0.05, len(X)), [("act", "m"), ("m", "y")]
    evaluator = fitted(X, y, graph, value_ranges={"m": (0.5, None)}, uncertain=["m"])
    worst, forecast = evaluator.evaluate("b"), evaluator.forecast("b")
    assert worst.value == pytest.approx(1, abs=0.01) == forecast.quantile(0.1)
    table = worst.mechanisms
    assert table.query("variable == 'm' and term == 'intercept'")["value"].min() > 0.5 - 1e-6
    assert table["value"].between(table["lower"] - 1e-9, table["upper"] + 1e-9).all()


def test_a_rows_interval_is_cut_to_the_rewards_range():
    X, y, _ = two_arms()
    bounds = SEMBoundEstimator(**ROLES, uncertainty_set="ellipsoid", value_ranges={"y": (0, None)})
    assert bounds.fit(X, y).predict_interval(pd.DataFrame({"act": ["a"]}))[0, 0] == pytest.approx(0)
