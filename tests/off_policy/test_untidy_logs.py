"""Off-policy values with clusters, wrong propensities, rare rewards and sites of one arm."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, ttest_1samp

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy
from sklearn_semrobust.metrics import make_policy_scorer, policy_value

ROLES = {"action": "arm", "environment": "site"}
METHODS = ["snipw", "ipw", "dr"]


def villages(seed):
    rng, village = np.random.default_rng(seed), np.repeat(np.arange(20), 50)
    arm = rng.permutation(np.arange(20) % 2)[village]
    X = pd.DataFrame({"village": village, "age": rng.normal(size=1000), "arm": arm, "p": 0.5})
    return X, 0.3 * arm + rng.normal(size=20)[village] + rng.normal(size=1000)


def covers(result, truth):
    low, high = result.interval()
    return low <= truth <= high


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("propensity", ["p", None])
def test_a_cluster_trials_interval_holds_the_effect(method, propensity):
    options = {"propensity": propensity, "cluster": "village", "method": method, "reference": 0}
    found = [policy_value(1, *villages(s), action="arm", **options) for s in range(100)]
    assert np.mean([covers(it, 0.3) for it in found]) >= 0.92
    assert np.mean([it.std_error for it in found]) == pytest.approx(np.sqrt(0.204), rel=0.2)


def test_its_interval_is_about_students_for_the_villages_means():
    X, y = villages(0)
    found = policy_value(1, X, y, action="arm", propensity="p", cluster="village")
    peer = ttest_1samp(y[X["arm"] == 1].reshape(10, 50).mean(axis=1), 0).confidence_interval()
    assert np.ptp(found.interval()) == pytest.approx(np.ptp(peer), rel=0.12)


@pytest.mark.filterwarnings("ignore:The policy matches no logged action")
def test_an_action_that_is_constant_within_environments_asks_for_clusters():
    X, y = villages(0)
    roles = {"action": "arm", "propensity": "p", "environment": "village"}
    with pytest.warns(UserWarning, match="constant within every environment.*cluster='village'"):
        policy_value(1, X, y, **roles)
    found = policy_value(1, X, y, **roles, cluster="village")
    expected = policy_value(1, X, y, action="arm", propensity="p", cluster="village")
    assert (found.value, found.std_error) == pytest.approx((expected.value, expected.std_error))


def test_a_difference_is_paired():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=4000), "arm": rng.integers(2, size=4000), "p": 0.5})
    y, roles = X["arm"] + rng.normal(size=4000), {"action": "arm", "propensity": "p"}

    def most(contexts):
        return (contexts["x"] > -1.5).astype(int)

    found = policy_value(most, X, y, reference=1, method="ipw", **roles)
    terms = 2 * y * (1.0 * (most(X) == X["arm"]) - (X["arm"] == 1))
    assert found.value == pytest.approx(terms.mean())
    assert found.std_error == pytest.approx(terms.sem(), rel=0.01)
    assert policy_value(1, X, y, reference=1, **roles).interval() == (0, 0)
    from_logs = policy_value(1, X, y, reference="logging", **roles).value
    assert from_logs == pytest.approx(y[X["arm"] == 1].mean() - y.mean())


@pytest.mark.parametrize("clicks", [0, 1, 5])
def test_the_interval_for_rare_clicks_is_about_the_exact_poisson_one(clicks):
    X = pd.DataFrame({"arm": np.arange(10_000) % 10, "p": 0.1})
    y = np.where(X["arm"] == 0, X.index < 10 * clicks, X.index < 100)
    found = policy_value(0, X, y, action="arm", propensity="p").interval()
    exact = np.nan_to_num([chi2.ppf(0.025, 2 * clicks), chi2.ppf(0.975, 2 * clicks + 2)]) / 2000
    assert found[0] == pytest.approx(exact[0], abs=2e-5)
    assert found[1] == pytest.approx(exact[1], rel=0.01) or (not clicks and found[1] > exact[1])


def test_logs_without_any_click_still_give_an_upper_end():
    found = policy_value(None, pd.DataFrame({"x": np.zeros(1000)}), np.zeros(1000)).interval()
    assert found == pytest.approx((0, -np.log(0.025) / 1000), rel=0.01)


@pytest.mark.slow
def test_the_interval_holds_a_skewed_mean_and_is_the_normal_one_for_a_plain_mean():
    rng, X = np.random.default_rng(0), pd.DataFrame({"arm": np.arange(8000) % 2, "p": 0.5})
    revenues = (rng.random((300, 8000)) < 0.05) * rng.lognormal(3, 1.5, (300, 8000))
    found = [policy_value(1, X, y, action="arm", propensity="p") for y in revenues]
    assert np.mean([covers(it, 0.05 * np.exp(3 + 1.5**2 / 2)) for it in found]) >= 0.92
    plain = policy_value(None, X, rng.normal(size=8000))
    assert np.ptp(plain.interval(0.9)) == pytest.approx(2 * 1.645 * plain.std_error, rel=0.04)
    with pytest.raises(ValueError, match="level must be"):
        plain.interval(95)


@pytest.mark.parametrize("chance_of", [lambda risk: 1 / (1 + np.exp(-risk)), lambda risk: 0.7])
def test_the_chance_of_treatment_in_place_of_the_logged_actions_is_noticed(chance_of):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"risk": rng.normal(size=4000), "site": rng.integers(5, size=4000)})
    X["p"] = chance_of(X["risk"])
    X["arm"], y = (rng.random(4000) < X["p"]).astype(int), rng.normal(size=4000)
    policy_value(1, X.assign(p=X["p"].where(X["arm"] == 1, 1 - X["p"])), y, **ROLES, propensity="p")
    with pytest.warns(
        UserWarning, match="'p' does not fit the logged actions.*chance of treatment"
    ):
        policy_value(1, X, y, **ROLES, propensity="p")
    with pytest.warns(UserWarning, match="does not fit the logged actions"):
        SEMBoundEstimator(**ROLES, propensity="p", uncertain=[]).fit(X, y)


def one_arm_sites(seed):
    """Sites 4 to 7 have a base rate higher by 1, and give everyone the drug, which costs 0.3."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"site": np.arange(4000) % 8, "age": rng.normal(size=4000)})
    X["p"] = np.where(X["site"] >= 4, 1, 0.5)
    X["arm"] = np.where(rng.random(4000) < X["p"], "drug", "none")
    return X, (X["site"] >= 4) - 0.3 * (X["arm"] == "drug") + rng.normal(size=4000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The policy matches no logged action", "ignore:Overlap is poor")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("propensity", ["p", None])
@pytest.mark.parametrize(
    ("policy", "truth"), [("none", 0.5), (lambda X: np.where(X["age"] > 0, "drug", "none"), 0.35)]
)
def test_with_sites_of_one_arm_the_value_agrees_with_its_table(method, propensity, policy, truth):
    options = {"method": method, "propensity": propensity, "contexts": ["age"]}
    found = [policy_value(policy, *one_arm_sites(s), **ROLES, **options) for s in range(25)]
    errors = np.array([it.value - truth for it in found])
    assert abs(errors.mean()) < 0.025
    assert np.mean([it.std_error for it in found]) == pytest.approx(errors.std(), rel=0.45)
    assert found[0].value == pytest.approx(found[0].by_environment["value"].mean(), abs=0.01)


@pytest.mark.filterwarnings("ignore:The environments 4, 5, 6, 7 lack")
@pytest.mark.parametrize("options", [{}, {"uncertainty_set": "hull"}, {"pooling": None}])
def test_and_no_fit_credits_the_drug_with_their_base_rate(options):
    X, y = one_arm_sites(0)
    bounds = SEMBoundEstimator(**ROLES, propensity="p", **options)
    gain = SEMRobustEvaluator(bounds).fit(X, y).evaluate("drug", reference="none")
    assert gain.nominal == pytest.approx(-0.3, abs=0.08)
    assert set(SEMRobustPolicy(bounds).fit(X, y).predict(X)) == {"none"}


@pytest.mark.parametrize("contexts", [None, ["spend"]])
def test_a_column_is_dropped_for_its_values_and_not_for_its_name(contexts):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"spend": rng.normal(size=5000), "site": rng.integers(4, size=5000)})
    arm = (rng.random(5000) < 1 / (1 + np.exp(-X["spend"]))).astype(int)
    y = 2 * X["spend"] + arm + rng.normal(size=5000)
    options = {"environment": "site", "contexts": contexts}
    expected = policy_value(1, X, y.rename("later"), action=arm.to_numpy(), **options).value
    assert expected == pytest.approx(1, abs=0.15)
    assert (
        policy_value(1, X, y.rename("spend"), action=arm.rename("spend"), **options).value
        == expected
    )
    assert (
        policy_value(1, X.assign(copy=y), y.to_numpy(), action=arm.values, **options).value
        == expected
    )
    score = make_policy_scorer(**options)(1, X, y.rename("spend"), action=arm)
    assert score == pytest.approx(expected, abs=0.02)
