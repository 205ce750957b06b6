"""Pooling neither hides a site that differs nor charges for slopes that no row needs."""

import warnings

import numpy as np
import pandas as pd
import pytest
from oracle import known

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy


def lowest(X, y, term):
    table = SEMBoundEstimator(environment="site", uncertain=["y"]).fit(X, y).bounds_
    return table.query("variable == 'y' and term == @term")["lower"].item()


@pytest.mark.parametrize("kind", ["intercept", "slope", "log-odds"])
def test_one_bad_site_among_many_stays_put(kind):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(80), 200)
    X, bad = pd.DataFrame({"x": rng.normal(size=len(site)), "site": site}), site == 0
    y = rng.normal(size=len(site)) + (X["x"] * (0.3 - 0.7 * bad) if kind == "slope" else -0.8 * bad)
    if kind == "log-odds":
        y = y > 0
        expected, tolerance = np.log(y[bad].mean() / (1 - y[bad].mean())), 0.15
    else:
        expected, tolerance = np.polyfit(X["x"][bad], y[bad], 1)[int(kind != "slope")], 0.05
    assert lowest(X, y, "x" if kind == "slope" else "intercept") == pytest.approx(
        expected, abs=tolerance
    )


def test_a_small_but_quiet_site_counts_as_precise():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(6), [20, *[500] * 5])
    noise = rng.normal(size=len(site))
    y = np.where(site == 0, -1 + 0.01 * noise, 2 * noise)
    assert lowest(pd.DataFrame({"site": site}), y, "intercept") == pytest.approx(-1, abs=0.05)


def test_a_reward_that_is_mostly_zero_is_not_taken_for_quiet():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(60), 15)
    y = (rng.random(900) < 0.1) * rng.uniform(5, 15, 900)
    assert lowest(pd.DataFrame({"site": site}), y, "intercept") > 0.2  # taken for quiet, it is 0


def trial(rng):
    site = np.repeat(np.arange(6), 400)
    return site, rng.integers(2, size=2400), np.linspace(-0.3, 0.3, 6)[site] + rng.normal(size=2400)


@pytest.mark.parametrize("pooling", ["partial", None])
@pytest.mark.parametrize("dose", ["taken or not", "any amount"])
def test_control_is_not_charged_for_a_dose_that_it_never_gives(dose, pooling):
    rng = np.random.default_rng(0)
    site, act, base = trial(rng)
    m = act * (rng.random(2400) < 0.8 if dose == "taken or not" else rng.uniform(1, 3, 2400))
    X, y = pd.DataFrame({"site": site, "act": act, "m": m}), pd.Series(base - 0.5 * m)
    edges = [("act", "m"), ("m", "y"), ("act", "y")]
    bounds = SEMBoundEstimator(
        edges, action="act", environment="site", uncertain=["y"], pooling=pooling
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The levels of 'm'.*separated")
        worst = SEMRobustEvaluator(bounds, policy=0).fit(X, y).worst_case_
    assert worst.value == pytest.approx(y[act == 0].groupby(site[act == 0]).mean().min(), abs=0.1)


def test_a_group_that_was_never_treated_is_flagged_and_costs_the_others_nothing():
    rng = np.random.default_rng(0)
    site, act, base = trial(rng)
    group = rng.choice(["p", "q", "r"], 2400)
    act = act * (group != "r")
    X, y = pd.DataFrame({"site": site, "act": act, "group": group}), base + act - 2 * (group == "r")
    bounds = SEMBoundEstimator(action="act", environment="site", uncertain=["y"])
    with pytest.warns(UserWarning, match="action 1 was never logged with some values of 'group'"):
        evaluator = SEMRobustEvaluator(bounds).fit(X, y)
    sites = pd.Series(y).groupby(site).mean()
    assert evaluator.worst_case_.value == pytest.approx(sites.min(), abs=0.15)
    untreated, treated = (
        evaluator.bounds_.predict(pd.DataFrame({"group": ["r"], "act": [arm]})) for arm in (0, 1)
    )
    assert treated - untreated == pytest.approx(1, abs=0.2)


def test_actions_that_tie_at_the_rewards_floor_are_ranked_by_their_nominal_value():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"act": rng.choice(["a", "b"], 400)})
    table = known(("y", "a", "intercept", -3, 1.5), ("y", "b", "intercept", -1, 3.5))
    bounds = SEMBoundEstimator(action="act", known_bounds=table, value_ranges={"y": (0, None)})
    with pytest.warns(UserWarning, match="below every observed reward"):
        policy = SEMRobustPolicy(bounds).fit(X, np.where(X["act"] == "a", 1, 3) + rng.random(400))
    assert set(policy.predict(X)) == {"b"}


@pytest.mark.slow
def test_one_bad_site_among_many_small_ones_is_in_the_default_box():
    errors, site = [], np.repeat(np.arange(20), 50)
    for seed in range(100, 160):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(
            {"site": site, "act": rng.integers(2, size=1000), "x": rng.normal(size=1000)}
        )
        y = rng.normal(-0.5 * (site == 0) + X["x"] / 2 + 0.3 * X["act"])
        bounds = SEMBoundEstimator(action="act", environment="site")
        errors.append(SEMRobustEvaluator(bounds, policy=1).fit(X, y).worst_case_.value + 0.2)
    assert abs(np.mean(errors)) < 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The environments")
@pytest.mark.parametrize(("n_arms", "first_release"), [(2, 0.204), (5, 0.196)])
def test_a_hundred_tiny_sites_leave_the_box_about_as_tight_as_in_the_first_release(
    n_arms, first_release
):
    """`first_release` is the mean worst case that 0.1.0 gives on these logs."""
    values, site = [], np.repeat(np.arange(100), 25)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        level, effect, mix = rng.normal(0, [[0.5], [0.2], [0.4]], (3, 100))[:, site]
        x, z = mix + rng.normal(size=2500), rng.random(2500) < 0.4
        X = pd.DataFrame({"x": x, "z": z, "act": rng.integers(n_arms, size=2500), "site": site})
        y = rng.logistic(level + (0.4 + effect) * (X["act"] == 1) + 0.5 * x - 0.4 * z) > 0
        bounds = SEMBoundEstimator(action="act", environment="site")
        values.append(SEMRobustEvaluator(bounds, policy=1).fit(X, y).worst_case_.value)
    # 0.1.0 allowed for no outlier, and did not shrink the best of five arms toward the rest.
    assert np.mean(values) >= first_release - 0.02


def test_a_slope_that_never_varies_has_next_to_no_width_in_the_box():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(100), 25)
    X = pd.DataFrame(rng.normal(size=(2500, 4)), columns=list("pqrs")).assign(site=site)
    slope = rng.normal(0.5, 0.3, 100)
    y = rng.normal(rng.normal(0, 0.5, 100)[site] + slope[site] * X["p"] + 0.3 * X["q"])
    table = SEMBoundEstimator(environment="site").fit(X, y).bounds_.set_index("term")
    widths = (table["upper"] - table["lower"])[list("pqrs")]
    assert widths["p"] == pytest.approx(np.ptp(slope), rel=0.3)
    assert widths[list("qrs")].sum() < 0.15  # their posterior means span three times that


@pytest.mark.slow
def test_few_sites_that_say_little_are_not_taken_to_hold_an_outlier():
    flagged = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, y = pd.DataFrame({"site": np.arange(3000) % 5}), rng.random(3000) < 0.005
        flagged.append(bool(SEMBoundEstimator(environment="site").fit(X, y).uncertain_))
    assert np.mean(flagged) <= 0.25
