"""Rewards net of the actions' costs."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.pipeline import make_pipeline

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, ShiftSelector
from sklearn_semrobust.metrics import make_policy_scorer, policy_value

GRAPH, ROLES = [("x", "y"), ("act", "y")], {"action": "act", "environment": "site"}


def visits(n_rows=6000):
    """A visit raises the log-odds by 1, and its `fare` averages 0.1, 0.2 and 0.3 by site."""
    rng, site = np.random.default_rng(0), np.arange(n_rows) % 3
    X = pd.DataFrame({"x": rng.normal(size=n_rows), "act": rng.choice(["none", "visit"], n_rows)})
    X = X.assign(site=site, fare=0.1 * site + rng.uniform(0, 0.2, n_rows))
    return X, (rng.random(n_rows) < expit(X["x"] + (X["act"] == "visit") + site / 3)).astype(int)


def bounds_of(costs, **settings):
    return SEMBoundEstimator(GRAPH, **ROLES, costs=costs, **settings)


@pytest.mark.parametrize("kind", ["box", "hull"])
def test_a_fixed_cost_lowers_every_figure_and_leaves_the_mechanisms_alone(kind):
    X, y = visits()
    gross, net = (
        SEMRobustEvaluator(bounds_of(costs, uncertainty_set=kind), policy="visit").fit(X, y)
        for costs in (None, {"visit": 0.15})
    )
    pd.testing.assert_frame_equal(net.bounds_.bounds_, gross.bounds_.bounds_)
    for field in ("value", "lower_bound", "nominal"):
        expected = getattr(gross.worst_case_, field) - 0.15
        assert getattr(net.worst_case_, field) == pytest.approx(expected, abs=1e-5)
    paid = 0.15 * (X["act"] == "visit").to_numpy()
    assert net.predict(X) == pytest.approx(gross.predict(X) - 0.15, abs=1e-5)
    assert net.bounds_.predict(X) == pytest.approx(gross.bounds_.predict(X) - paid)
    ranges = gross.bounds_.predict_interval(X) - paid[:, None]
    assert net.bounds_.predict_interval(X) == pytest.approx(ranges)
    assert net.score(X, y) == pytest.approx(gross.score(X, y), abs=1e-5)
    explained = 1 - ((y - gross.bounds_.predict(X)) ** 2).mean() / np.var(y - paid)
    assert net.bounds_.score(X, y) == pytest.approx(explained)


@pytest.mark.parametrize("method", ["joint", "two-stage"])
def test_costs_match_a_continuous_reward_from_which_they_were_taken(method):
    X, _ = visits()
    y = 50 + 7 * X["x"] + 3 * X["site"] + np.random.default_rng(1).normal(size=len(X))
    settings = {"uncertain": ["y"], "value_ranges": {"y": (None, None)}}
    net = SEMRobustEvaluator(bounds_of({"visit": 4}, **settings), policy="visit", method=method)
    by_hand = SEMRobustEvaluator(bounds_of(None, **settings), policy="visit", method=method)
    by_hand.fit(X, y - 4 * (X["act"] == "visit"))
    assert net.fit(X, y).worst_case_.value == pytest.approx(by_hand.worst_case_.value, abs=1e-3)
    assert net.worst_case_.exact == (method == "joint")


@pytest.mark.parametrize("selection", ["own", "pipeline", "nested"])
def test_a_cost_column_that_differs_between_sites_is_at_its_worst(selection):
    X, y = visits()
    uncertain = ShiftSelector() if selection == "nested" else "auto"
    steps = [ShiftSelector(GRAPH, **ROLES)] if selection == "pipeline" else []
    net = SEMRobustEvaluator(bounds_of({"visit": "fare"}, uncertain=uncertain), policy="visit")
    make_pipeline(*steps, net).fit(X, y)
    gross = SEMRobustEvaluator(bounds_of(None), policy="visit").fit(X, y).worst_case_
    assert net.bounds_.uncertain_ == ["fare", "y"]
    assert net.worst_case_.value == pytest.approx(gross.value - 0.3, abs=0.005)
    assert net.worst_case_.lower_bound <= net.worst_case_.value


@pytest.mark.parametrize("fares", [(0.01, 0.6), (0.01, 0.02, 0.6), pd.Categorical([0, 0.01, 0.6])])
def test_the_learner_acts_where_the_gain_exceeds_the_rows_cost(fares):
    X, y = visits()
    X["fare"] = pd.Series(fares).take(np.arange(len(X)) // 3 % len(fares)).array
    policy = SEMRobustPolicy(bounds_of({"visit": "fare"})).fit(X, y)
    new = pd.DataFrame({"x": 0.0, "fare": fares})
    assert policy.predict(new).tolist() == [*["visit"] * (len(fares) - 1), "none"]
    gains = np.diff(policy.predict_value(new))[:, 0] + np.array(fares, dtype=float)
    assert np.ptp(gains) < 1e-9


def test_scores_and_off_policy_values_are_net_too():
    X, y = visits()
    costs, net = {"visit": "fare"}, y - X["fare"] * (X["act"] == "visit")
    policy = SEMRobustPolicy(bounds_of(costs)).fit(X, y)
    expected = policy_value(policy, X, net, costs={})
    assert policy_value(policy, X, y).value == pytest.approx(expected.value)
    assert policy.score(X, y) == pytest.approx(expected.by_environment["value"].min())
    scorer = make_policy_scorer(**ROLES, costs=costs)
    assert scorer("visit", X, y) == pytest.approx(make_policy_scorer(**ROLES)("visit", X, net))
    logging = SEMRobustEvaluator(bounds_of(costs), risk=0.5).fit(X, y)
    loss = (net.groupby(X["site"]).mean() - logging.worst_case_.value).abs().mean() / 2
    assert logging.score(X, y) == pytest.approx(-loss)
    with pytest.raises(ValueError, match="Did you mean 'visit'"):
        policy_value("visit", X, y, **ROLES, costs={"vist": 1})


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ([0, 1], "dict by action"),
        ({"vist": 1}, "Did you mean 'visit'"),
        ({"visit": np.nan}, "finite number"),
        ({"visit": np.ones(60)}, "in a column of X"),
        ({"visit": "far"}, "Did you mean 'fare'"),
        ({"visit": "note"}, "'note' must hold numbers"),
        ({"visit": "gaps"}, "'gaps' is missing"),
        ({"visit": "bill"}, "'bill' descends from the action"),
    ],
)
def test_faulty_costs_are_refused(costs, message):
    X, y = visits(60)
    X = X.assign(note="free", gaps=X["fare"].where(X.index > 0), bill=X["fare"])
    with pytest.raises((TypeError, ValueError), match=message):
        SEMBoundEstimator([*GRAPH, ("act", "bill")], **ROLES, costs=costs).fit(X, y)


def test_a_cost_above_any_that_was_logged_is_heeded():
    X, y = visits()
    y = y + 3.0 * (X["act"] == "visit")
    policy = SEMRobustPolicy(bounds_of({"visit": "fare"}, uncertain=["y"])).fit(X, y)
    assert policy.predict(pd.DataFrame({"x": 0, "fare": [0.1, 100]})).tolist() == ["visit", "none"]
