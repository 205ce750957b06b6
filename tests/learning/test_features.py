"""A policy that may read only some contexts is the best function of those."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from sklearn_semrobust import CompactPolicy, SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

SETS = ["box", "hull", "ellipsoid"]


def logs(n_rows=3000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n_rows, 2)), columns=["x", "hidden"])
    X = X.assign(site=np.arange(n_rows) % 5, arm=rng.integers(2, size=n_rows))
    return X, rng.normal(0.1 * X["site"], 0.3), rng


def bounds(graph=None, **parameters):
    return SEMBoundEstimator(graph, action="arm", environment="site", **parameters)


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("depth", [None, 2])
def test_a_proxy_of_a_hidden_context_is_used(kind, depth):
    """The effect is the hidden context, whose mean given x is x² - 1."""
    X, noise, _ = logs()
    X["hidden"] += X["x"] ** 2 - 1
    own = bounds(uncertainty_set=kind, uncertain=["y"])
    policy = SEMRobustPolicy(own, features=["x"], max_depth=depth)
    policy.fit(X, noise + X["arm"] * X["hidden"])
    assert np.mean(policy.predict(X[["x"]]) == (abs(X["x"]) > 1)) > 0.94
    assert np.array_equal(policy.predict(X.assign(hidden=np.nan)), policy.predict(X[["x"]]))
    values = policy.predict_value(pd.DataFrame({"x": [0, 2]}))
    assert np.diff(values).ravel() == pytest.approx([-1, 3], abs=0.3)


def test_levels_that_matter_only_together_are_found():
    X, noise, rng = logs()
    X = X.assign(x=rng.choice(list("abc"), len(X)), w=rng.random(len(X)) < 0.5)
    signs = (X["x"] == "c") ^ X["w"]
    X["hidden"] += signs - 0.5
    policy = SEMRobustPolicy(bounds(), features=["w", "x"]).fit(X, noise + X["arm"] * X["hidden"])
    assert np.array_equal(policy.predict(X[["x", "w"]]), signs)


def test_a_hidden_context_still_adjusts_for_confounding():
    """The treated look better by about 2.5, but the effect is x - 0.5."""
    X, noise, rng = logs()
    X["arm"] = rng.binomial(1, expit(X["hidden"]))
    y = noise + 3 * X["hidden"] + X["arm"] * (X["x"] - 0.5)
    policy = SEMRobustPolicy(bounds(), features="x").fit(X, y)
    assert np.mean(policy.predict(X[["x"]]) == (X["x"] > 0.5)) > 0.96
    evaluated = SEMRobustEvaluator(bounds()).fit(X, y).evaluate(policy)
    assert policy.worst_case_.value == pytest.approx(evaluated.value, abs=1e-3)
    blind = X.drop(columns="hidden")
    assert SEMRobustPolicy(bounds()).fit(blind, y).predict(blind).mean() > 0.9


def test_a_feature_that_is_no_cause_of_the_reward_and_a_hidden_cost():
    X, noise, rng = logs()
    X["fee"] = 1 + X["x"] + X.pop("hidden") / 2
    X["x"] += rng.normal(0, 1e-3, len(X))
    own = bounds([("x", "fee"), ("arm", "y")], costs={1: "fee"})
    policy = SEMRobustPolicy(own, features=["x"]).fit(X, noise + 2 * X["arm"])
    assert np.mean(policy.predict(X[["x"]]) == (X["x"] < 1)) > 0.97
    assert np.array_equal(policy.compact().predict(X[["x"]]), policy.predict(X))


@pytest.mark.parametrize("kind", SETS)
def test_with_none_all_rows_get_the_same_chances(kind):
    X, noise, _ = logs(1000)
    y, nothing = noise + X["arm"] * (0.5 + X["x"]), pd.DataFrame(index=range(3))
    policy = SEMRobustPolicy(bounds(uncertainty_set=kind), features=[])
    assert policy.fit(X, y).predict(nothing).tolist() == [1, 1, 1]
    policy.set_params(capacity={1: 0.3}).fit(X, y)
    for own in (policy, policy.compact()):
        assert own.predict_proba(nothing)[:, 1] == pytest.approx([0.3] * 3, abs=1e-3)


def test_with_all_it_is_the_unrestricted_policy():
    X, noise, _ = logs(1000)
    y = noise + X["arm"] * (X["hidden"] + X["x"])
    free, full = (
        SEMRobustPolicy(bounds(), features=it).fit(X, y) for it in (None, ["x", "hidden"])
    )
    assert free.compact().to_json() == full.compact().to_json()


@pytest.mark.parametrize("depth", [None, 1])
def test_gaps_that_a_hidden_column_shares_are_read_from_the_feature(depth):
    X, noise, rng = logs()
    gaps = rng.random(len(X)) < 0.3
    X.loc[gaps, ["x", "hidden"]] = np.nan
    policy = SEMRobustPolicy(bounds(), features=["x"], max_depth=depth)
    policy.fit(X, noise + X["arm"] * (gaps - 0.5))
    for own in (policy, CompactPolicy.from_json(policy.compact().to_json())):
        assert np.array_equal(own.predict(X[["x"]]), gaps)
    assert "hidden" not in policy.compact().to_sql("lot") + getattr(policy, "rules_", "")


def test_eligibility_must_be_among_them():
    X, noise, _ = logs(1000)
    X["adult"], y = X["hidden"] > 0, noise + X["arm"]
    policy = SEMRobustPolicy(bounds(eligible={1: "adult"}), features=["x"])
    with pytest.raises(ValueError, match=r"must read 'adult'.*Add them to features"):
        policy.fit(X, y)
    policy.set_params(features=["adult"]).fit(X, y)
    assert np.array_equal(policy.predict(X[["adult"]]), X["adult"])


def test_a_reference_that_reads_more_is_not_followed():
    X, noise, _ = logs(1000)
    y = noise + X["arm"] * (X["hidden"] + X["x"] / 2)
    reference = SEMRobustPolicy(bounds()).fit(X, y)
    with pytest.warns(UserWarning, match="can lose"):
        policy = SEMRobustPolicy(bounds(), features=["x"], reference=reference).fit(X, y)
    assert np.mean(policy.predict(X[["x"]]) == (X["x"] > 0)) > 0.9
    # Acting on an effect with the spread s gains s / sqrt(2 pi).
    loss = (np.sqrt(1.25) - 0.5) / np.sqrt(2 * np.pi)
    assert policy.improvement_.nominal == pytest.approx(-loss, abs=0.04)


@pytest.mark.filterwarnings("ignore:.*(tried|overlap):UserWarning")
def test_an_action_is_withheld_from_those_like_the_rows_where_it_was_never_tried():
    X, noise, _ = logs()
    X["arm"] *= X["hidden"] < 0.5
    X["x"] = X["hidden"] + X["x"] / 5
    own = bounds(uncertainty_set="ellipsoid", uncertain=["y"])
    policy = SEMRobustPolicy(own, features=["x"]).fit(X, noise + X["arm"])
    rows = pd.DataFrame({"x": [-2, -0.5, 1.5, 2.5]})
    assert policy.predict(rows).tolist() == policy.compact().predict(rows).tolist() == [1, 1, 0, 0]
