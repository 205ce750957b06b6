"""Amounts and rates: a log link, with the dispersion estimated."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.linear_model import PoissonRegressor

from sklearn_semrobust import (
    CompactPolicy,
    ModelMismatchWarning,
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    bootstrap_worst_case,
)

ROLES = {"action": "arm", "environment": "site"}
SETS = ["box", "hull", "ellipsoid"]


def bounds_of(family, kind="ellipsoid", graph=None, **params):
    families = family if isinstance(family, dict) else {"y": family}
    return SEMBoundEstimator(graph, **ROLES, families=families, uncertainty_set=kind, **params)


def markets(n_sites=60):
    """The new arm lifts sales by 5% in markets whose sizes are evenly spread over a log-normal."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(n_sites), 60)
    sizes, new = (
        np.exp(norm.ppf((np.arange(n_sites) + 0.5) / n_sites, 6, 1.2)),
        np.arange(len(site)) % 2,
    )
    X = pd.DataFrame({"site": site, "arm": np.where(new, "new", "old")})
    return X, sizes[site] * (1 + 0.05 * new) * rng.normal(1, 0.03, len(site)), sizes


@pytest.mark.filterwarnings("ignore:.*trends with 'site'")  # the sites are sorted
def test_effects_are_proportional_and_no_market_sells_less_than_nothing():
    X, y, _ = markets()
    evaluator = SEMRobustEvaluator(bounds_of("tweedie")).fit(X, y)
    assert evaluator.forecast("new", reference="old").probability_below(0) < 0.002
    assert evaluator.evaluate("new").value == pytest.approx(1.05 * np.exp(6 - 1.645 * 1.2), rel=0.1)
    assert evaluator.forecast("new").draws.min() > 0


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.filterwarnings("ignore:.*trends with 'site'")  # the sites are sorted
def test_a_cautious_learner_takes_a_lift_that_holds_everywhere(kind):
    X, y, sizes = markets()
    policy = SEMRobustPolicy(bounds_of("tweedie", kind), reference="old").fit(X, y)
    assert set(policy.predict(X)) == {"new"} and policy.improvement_.value > 0
    if kind != "ellipsoid":
        assert policy.worst_case_.value == pytest.approx(1.05 * sizes.min(), rel=0.03)


@pytest.mark.parametrize("size", [0, 59])
def test_a_small_and_a_large_market_are_known_equally_well(size):
    X, y, sizes = markets()
    there = SEMRobustEvaluator(bounds_of("tweedie")).fit(X, y).forecast("old", environment=size)
    assert there.std / sizes[size] == pytest.approx(0.03 / np.sqrt(60), rel=0.4)


@pytest.mark.parametrize("kind", SETS)
def test_without_the_family_a_forecast_names_it(kind):
    X, y, _ = markets()
    with pytest.warns(ModelMismatchWarning, match="never negative.*families={'y': 'tweedie'}"):
        SEMRobustEvaluator(bounds_of({}, kind)).fit(X, y).forecast("new", reference="old")


def test_one_huge_amount_is_noise_and_no_unusual_site():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.arange(4000) // 200, "arm": ["new", "old"] * 2000})
    y = (rng.random(4000) < 0.1) * rng.lognormal(3, 1, 4000)
    y[0] = 5000
    forecast = SEMRobustEvaluator(bounds_of("tweedie")).fit(X, y).forecast("new")
    assert y[2::2].mean() < forecast.mean < 1.1 * y[::2].mean()


@pytest.mark.filterwarnings("ignore:In . of the 40 logged")
def test_the_mean_gain_is_right_though_a_few_markets_lose_much():
    X, y, _ = markets(40)
    lifts = np.where((X["site"] % 5 == 0) & (X["arm"] == "new"), 0.25, 1)
    y = np.random.default_rng(0).gamma(100, 1, len(X)) * lifts
    gain = SEMRobustEvaluator(bounds_of("tweedie")).fit(X, y).forecast("new", reference="old")
    # A log-normal fit to these lifts has a mean gain of -11.
    assert gain.mean == pytest.approx(-15, abs=1.8)


def test_means_that_differ_by_factors_warn_though_some_rows_are_negative():
    X, y, _ = markets()
    with pytest.warns(ModelMismatchWarning, match="no negative rows, so use .*'hull'"):
        SEMRobustPolicy(bounds_of({})).fit(X, np.random.default_rng(0).normal(y, 20))


def test_a_closed_market_refutes_a_log_normal_forecast():
    X, y, _ = markets(20)
    evaluator = SEMRobustEvaluator(bounds_of("tweedie")).fit(X, y * (X["site"] != 3))
    with pytest.warns(ModelMismatchWarning, match="log-normal.*Leave out any that were closed"):
        evaluator.forecast("new")


def follow_up(n=6000):
    """The new arm has 1.6 events a year and the old one 2, but it is followed twice as long."""
    rng = np.random.default_rng(0)
    new = rng.random(n) < 0.5
    X = pd.DataFrame({"site": rng.integers(12, size=n), "x": rng.normal(size=n)})
    years = rng.uniform(0.2, 1, n) * (1 + new)
    counts = rng.poisson(years * (2 - 0.4 * new) * np.exp(0.3 * X["x"] - 0.045))
    return X.assign(arm=np.where(new, "new", "old")), counts, years


@pytest.mark.parametrize("way", ["years", "whole days", "trials", "dask"])
def test_a_rate_takes_its_exposure_as_a_weight(way):
    X, counts, years = follow_up()
    days = (365 * years).round()
    arguments, keywords = (
        (X, counts / years),
        {"sample_weight": days if way == "whole days" else years},
    )
    if way == "trials":
        keywords = {"trials": years}
    elif way == "dask":
        lazy = pytest.importorskip("dask.dataframe").from_pandas(
            X.assign(y=counts / years, w=days), 3
        )
        arguments, keywords = (lazy[list(X)], lazy["y"]), {"sample_weight": lazy["w"]}
    evaluator = SEMRobustEvaluator(bounds_of("poisson", uncertain=[])).fit(*arguments, **keywords)
    gain = evaluator.forecast("new", reference="old")
    error = np.sqrt(
        sum(
            counts[own].sum() / years[own].sum() ** 2
            for own in (X["arm"] == "new", X["arm"] == "old")
        )
    )
    assert gain.mean == pytest.approx(-0.4, abs=3 * error)
    assert gain.std == pytest.approx(error, rel=0.2)


def test_a_rates_coefficients_are_scikit_learns():
    X, counts, years = follow_up()
    bounds = SEMBoundEstimator(families={"y": "poisson"}, center=None)
    with pytest.warns(UserWarning, match="nothing is uncertain"):
        table = bounds.fit(X[["x"]], counts / years, years).bounds_.query("variable == 'y'")
    peer = PoissonRegressor(alpha=0, tol=1e-10).fit(X[["x"]], counts / years, years)
    assert table["nominal"].tolist() == pytest.approx([peer.intercept_, *peer.coef_], abs=1e-5)


@pytest.mark.slow
def test_a_rates_worst_case_can_be_resampled():
    X, counts, years = follow_up(1500)
    evaluator = SEMRobustEvaluator(bounds_of("poisson", "box", uncertain=[]), policy="old")
    found = bootstrap_worst_case(evaluator, X, counts / years, sample_weight=years, n_resamples=30)
    old = X["arm"] == "old"
    assert found.std_error == pytest.approx(counts[old].sum() ** 0.5 / years[old].sum(), rel=0.35)


def spending(n=8000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": rng.integers(8, size=n), "x": rng.normal(size=n)})
    new = rng.random(n) < 0.5
    X["spend"] = rng.gamma(2, np.exp(1 + 0.4 * X["x"] * new))
    return X.assign(arm=np.where(new, "new", "old")), rng.normal(0.5 * X["spend"])


EDGES = [("x", "spend"), ("arm", "spend"), ("spend", "y")]


def test_an_amount_can_be_a_mediator_and_its_policy_can_be_shipped():
    X, y = spending()
    policy = SEMRobustPolicy(bounds_of({"spend": "tweedie"}, graph=EDGES)).fit(X, y)
    assert (policy.predict(X) == np.where(X["x"] > 0, "new", "old")).mean() > 0.9
    best = np.e * (0.5 + np.exp(0.08) * norm.cdf(0.4))
    assert policy.worst_case_.nominal == pytest.approx(best, rel=0.03)
    shipped = CompactPolicy.from_json(policy.compact().to_json())
    assert (shipped.predict(X) == policy.predict(X)).all()


@pytest.mark.parametrize(
    ("families", "graph", "change", "message"),
    [
        ({"y": "tweedie"}, EDGES, np.copy, "'y' cannot have the family 'tweedie': -.* is negative"),
        ({"y": "tweedie"}, EDGES, np.zeros_like, "never above zero"),
        ({"spend": "tweedie"}, None, np.copy, "'spend' is an amount.*is a context.*Leave it out"),
        ({"spend": "poisson"}, EDGES, np.sign, "'spend' is an amount or a rate.*feeds an equation"),
    ],
)
def test_what_has_no_log_linear_mean_is_refused(families, graph, change, message):
    X, y = spending(400)
    with pytest.raises(ValueError, match=message):
        bounds_of(families, graph=graph).fit(X, change(y))
