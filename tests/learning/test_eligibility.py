"""Who may get what."""

import pickle

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    sweep_percentiles,
)

ROLES = {"action": "arm", "environment": "site"}


def logs(n=1500, kept=True):
    """The drug earns 1 and a visit 0.4, for all. Children get no drug if the rule was `kept`."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": rng.integers(6, size=n)})
    X["age"] = rng.uniform(2, 60 + 4 * X["site"])
    X["adult"] = X["age"] >= 18
    X["arm"] = rng.choice(["drug", "none", "visit"], n)
    X.loc[~X["adult"] & (X["arm"] == "drug") & kept, "arm"] = "none"
    gain = X["arm"].map({"drug": 1, "none": 0, "visit": 0.4})
    return X, gain - 0.01 * X["age"] + 0.05 * X["site"] + rng.normal(0, 0.5, n)


def bounds(**options):
    return SEMBoundEstimator(
        **ROLES, **{"eligible": {"drug": "adult"}, "uncertain": ["adult", "y"]} | options
    )


def for_adults(contexts):
    return np.where(contexts["adult"], "drug", "none")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The learned policy gives up")
@pytest.mark.parametrize("uncertainty_set", ["box", "hull", "ellipsoid"])
@pytest.mark.parametrize(
    ("options", "drugged"),
    [
        ({}, 1),
        ({"max_depth": 1}, 1),
        ({"reference": "none"}, 1),
        ({"reference": "logging"}, 1),
        ({"reference": for_adults}, 1),
        ({"capacity": {"drug": 0.38}}, 0.5),
        ({"capacity": {"drug": 0.38, "visit": 0.1}, "max_depth": 2, "reference": "none"}, 0.5),
    ],
)
def test_no_child_gets_the_drug(uncertainty_set, options, drugged):
    X, y = logs()
    policy = SEMRobustPolicy(bounds(uncertainty_set=uncertainty_set), **options).fit(X, y)
    policy = pickle.loads(pickle.dumps(policy))
    chances = policy.predict_proba(X)
    assert chances[~X["adult"], 0].max() == 0
    assert chances[X["adult"], 0].mean() == pytest.approx(drugged, abs=0.02)
    for action, limit in options.get("capacity", {}).items():
        assert chances[:, policy.classes_ == action].mean() <= limit + 1e-5
    # No other column may stand in for the one that says who is eligible.
    assert not policy.predict_proba(X.assign(adult=False))[:, 0].any()
    assert (policy.predict_value(X).argmax(axis=1) == chances.argmax(axis=1)).all()
    again = SEMRobustEvaluator(policy.bounds).fit(X, y).evaluate(policy)
    assert again.nominal == pytest.approx(policy.worst_case_.nominal, abs=1e-6)


@pytest.mark.filterwarnings("ignore:The published non-negativity")
@pytest.mark.parametrize("method", ["joint", "two-stage"])
def test_the_column_need_not_be_in_the_graph_nor_the_rule_in_the_logs(method):
    X, y = logs(kept=False)
    learner = SEMRobustPolicy(bounds(graph=[("age", "y")], uncertain=["y"]), method=method)
    assert (learner.fit(X, y).predict(X) == np.where(X["adult"], "drug", "visit")).all()


@pytest.mark.filterwarnings("ignore:These columns are constant")
def test_logs_of_adults_alone_still_keep_it_from_a_child():
    X, y = logs()
    policy = SEMRobustPolicy(bounds()).fit(X[X["adult"]], y[X["adult"]])
    assert ((policy.predict(X) == "drug") == X["adult"]).all()


def test_the_rules_say_what_the_ineligible_get():
    rules = SEMRobustPolicy(bounds(), max_depth=1).fit(*logs()).rules_
    assert (
        "Unless adult is true, 'drug' gives way to the first eligible of 'visit', 'none'" in rules
    )


@pytest.mark.parametrize(
    "use",
    [
        lambda it: it.evaluate("drug"),
        lambda it: it.evaluate({"drug": 0.01, "none": 0.99}),
        lambda it: it.evaluate("none", reference="drug"),
        lambda it: it.forecast("drug"),
        lambda it: SEMRobustPolicy(it.bounds, reference="drug").fit(*logs()),
    ],
)
def test_a_policy_that_breaks_it_is_refused(use):
    evaluator = SEMRobustEvaluator(bounds(), policy=for_adults).fit(*logs())
    with pytest.raises(ValueError, match=r"gives 'drug' to \d+ logged rows .* column 'adult'"):
        use(evaluator)


def test_a_sweep_leaves_out_the_actions_that_not_all_may_get():
    table = sweep_percentiles(bounds(), *logs(), percentiles=[100])
    assert table["policy"].tolist() == ["logging", "none", "visit"]


@pytest.mark.parametrize(
    ("eligible", "message"),
    [
        ({"drug": "age"}, "column 'age' must be True or False"),
        ({"drug": "gappy"}, "column 'gappy' must be True or False in every row, with no gaps"),
        ({"drug": "adlt"}, "must name a context column.*Did you mean 'adult'"),
        ({"pill": "adult"}, "eligible names 'pill'"),
        (dict.fromkeys(["drug", "none", "visit"], "adult"), "'adult', .* eligible for no action"),
    ],
)
def test_bad_eligibility_is_refused_by_name(eligible, message):
    X, y = logs(300)
    with pytest.raises(ValueError, match=message):
        bounds(eligible=eligible).fit(X.assign(gappy=X["adult"].mask(X.index == 0)), y)


@pytest.mark.parametrize("max_depth", [None, 1])
def test_new_rows_must_say_who_is_eligible(max_depth):
    policy = SEMRobustPolicy(bounds(), max_depth=max_depth).fit(*logs())
    with pytest.raises(ValueError, match="'adult' must be True or False"):
        policy.predict(pd.DataFrame({"age": [30.0], "adult": [None]}))


@pytest.mark.parametrize("max_depth", [None, 1])
def test_limits_that_leave_the_ineligible_nothing_are_refused(max_depth):
    learner = SEMRobustPolicy(bounds(), capacity={"none": 0.05, "visit": 0.05}, max_depth=max_depth)
    with pytest.raises(ValueError, match="keeps both `capacity` and `eligible`"):
        learner.fit(*logs())
