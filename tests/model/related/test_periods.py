"""Forecasts and policies for the next period."""

import pickle

import numpy as np
import pandas as pd
import pytest
from related_logs import bounds_of, evaluator_of, gain_in, logs_of, width

from sklearn_semrobust import ModelMismatchWarning, SEMRobustEvaluator, SEMRobustPolicy

WEEKS = np.arange(30)
FALLING = logs_of({"week": WEEKS}, 0, 1 - 0.05 * WEEKS)


@pytest.fixture(scope="module")
def falling():
    return evaluator_of(*FALLING, "week", time="week")


def sources_of(evaluator):
    effects = evaluator.bounds_.effects_.query("variable == 'y' and term == 'intercept'")
    return effects.groupby("source")["estimate"].max()


@pytest.mark.parametrize("week", [-5, 10, 10.5, 30, 40])
def test_a_trend_is_followed_to_any_period(falling, week):
    low, high = gain_in(falling, {"week": week}).interval(0.95)
    assert low < 1 - 0.05 * week < high < low + 0.8


def test_the_default_is_the_next_period_and_later_ones_are_wider(falling):
    assert gain_in(falling).mean == pytest.approx(gain_in(falling, {"week": 30}).mean)
    assert (np.diff([width(gain_in(falling, {"week": it})) for it in (30, 35, 60)]) > 0).all()


def test_effects_name_the_trend(falling):
    found = sources_of(falling)
    assert found["trend, on the treatment effect"] == pytest.approx(0.05 * WEEKS.std(), rel=0.15)
    assert found["drift, on the treatment effect"] < 0.1


def test_metadata_dask_and_a_pickle_give_the_same(falling):
    import dask.dataframe as dd

    X, y = FALLING
    roles = {"action": X["arm"], "environment": X["week"], "time": X["week"]}
    routed = SEMRobustEvaluator(bounds_of(None, None, action=None), policy=1)
    table = dd.from_pandas(X.assign(y=y), 3)
    for other in (
        routed.fit(X[[]], y, **roles),
        evaluator_of(table[["week", "arm"]], table["y"], "week", time="week"),
        pickle.loads(pickle.dumps(falling)),
    ):
        found, expected = (gain_in(it).interval(0.8) for it in (other, falling))
        np.testing.assert_allclose(found, expected, atol=0.005)


@pytest.mark.parametrize(("target", "best"), [(None, 0), ({"week": 35}, 0), (3, 1)])
def test_the_learner_follows_an_effect_that_changes_sign(target, best):
    X, y = FALLING
    X = X.assign(age=np.random.default_rng(1).normal(size=len(X)))
    bounds = bounds_of("week", None, time="week", target=target)
    assert (SEMRobustPolicy(bounds).fit(X, y).predict(X) == best).all()


@pytest.mark.parametrize("kind", ["box", "hull"])
def test_time_shapes_only_the_forecast_of_a_box_or_a_hull(falling, kind):
    with pytest.warns(ModelMismatchWarning, match="spans only the logged periods"):
        timed = evaluator_of(*FALLING, "week", time="week", uncertainty_set=kind)
    with pytest.warns(ModelMismatchWarning, match="set time='week'"):
        plain = evaluator_of(*FALLING, "week", uncertainty_set=kind)
    assert timed.worst_case_.value == pytest.approx(plain.worst_case_.value)
    assert gain_in(timed).mean == pytest.approx(gain_in(falling).mean, abs=0.005)


def test_a_context_that_drifts_carries_the_reward_along():
    X, y = logs_of({"week": WEEKS}, 0, 0.2)
    X["age"] = np.random.default_rng(1).normal(0.05 * X["week"])
    found = evaluator_of(X, y + 0.5 * X["age"], "week", graph=None, time="week").forecast(1)
    assert found.mean == pytest.approx(0.2 + 0.5 * 0.05 * 30, abs=0.1)
    assert width(found) < 0.3


@pytest.mark.parametrize("since", [2, 8])
@pytest.mark.parametrize("size", [-1, 1])
def test_after_a_step_the_forecast_is_at_the_new_level_and_narrow(since, size):
    after = WEEKS + since >= 30
    evaluator = evaluator_of(*logs_of({"week": WEEKS}, 0, size * after, 400), "week", time="week")
    found = gain_in(evaluator)
    assert found.mean == pytest.approx(size, abs=0.15)
    # A random walk that made this move would give 2.56 / sqrt(30).
    assert width(found) < 0.35
    assert sources_of(evaluator)["steps, on the treatment effect"] > 0.2
    # By then another is likely.
    assert width(gain_in(evaluator, {"week": 60})) > 1


def test_dates_follow_the_week():
    days = pd.date_range("2026-01-05", periods=40)
    evaluator = evaluator_of(*logs_of({"day": days}, 0, days.day_of_week >= 5), "day", time="day")
    saturday, monday = (gain_in(evaluator, it).mean for it in (None, "2026-02-16"))
    assert (saturday, monday) == pytest.approx((1, 0), abs=0.15)


def test_dates_follow_the_year():
    months = pd.date_range("2023-01-01", periods=36, freq="MS")
    logs = logs_of({"month": months}, np.cos(2 * np.pi * np.arange(36) / 12), 0)
    evaluator = evaluator_of(*logs, "month", time="month")
    found = [evaluator.forecast(1, environment=it).mean for it in ("2026-01-01", "2026-07-01")]
    assert found == pytest.approx([1, -1], abs=0.2)


def test_a_store_keeps_its_level_and_shares_the_trend():
    store, week = np.indices((6, 20)).reshape(2, -1)
    logs = logs_of({"store": store, "week": week}, 0.4 * store - 0.05 * week, 0, rows=60)
    evaluator = evaluator_of(*logs, ["store", "week"], time="week")
    known, new = (evaluator.forecast(1, environment={"store": it}) for it in (5, 99))
    assert known.mean == pytest.approx(2 - 1, abs=0.12)
    assert new.mean == pytest.approx(1 - 1, abs=0.2)
    assert width(new) > 5 * width(known)


@pytest.mark.slow
def test_time_costs_little_where_nothing_drifts():
    """Without the spike in the terms' priors, the ratio is 1.6."""
    widths = []
    for seed in range(10):
        logs = logs_of({"week": WEEKS}, 0, 0, rows=100, seed=seed)
        timed, plain = (gain_in(evaluator_of(*logs, "week", time=it)) for it in ("week", None))
        widths.append([width(timed), width(plain)])
    assert np.divide(*np.mean(widths, axis=0)) < 1.25


@pytest.mark.parametrize(
    "labels", [WEEKS + 2000, pd.date_range("2026-01-05", periods=30, freq="W")], ids=type
)
def test_a_trend_without_time_is_warned_of(labels):
    X, y = logs_of({"week": labels}, 0, 1 - 0.05 * WEEKS)
    with pytest.warns(ModelMismatchWarning, match="trends with 'week'.* set time='week'"):
        evaluator_of(X, y, "week")
    X["store"] = np.arange(len(X)) // 2 % 2
    with pytest.warns(ModelMismatchWarning, match="trends with 'week'"):
        evaluator_of(X, y, ["store", "week"])


@pytest.mark.filterwarnings("error")
def test_names_and_shuffled_numbers_show_no_trend():
    for labels in ([f"site {it:02}" for it in WEEKS], np.random.default_rng(0).permutation(30)):
        evaluator = evaluator_of(*logs_of({"site": labels}, 0, 1 - 0.05 * WEEKS), "site")
        assert gain_in(evaluator).mean == pytest.approx(0.275, abs=0.06)
