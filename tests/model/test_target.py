"""A site of which the logs hold something."""

import warnings

import numpy as np
import pandas as pd
import pytest
from drawn_sites import ROLES, ellipsoid, fitted, layout, two_arms
from scipy import stats
from scipy.special import expit

from sklearn_semrobust import SEMBoundEstimator

pytestmark = pytest.mark.filterwarnings("ignore:The environments 0 lack an action")


@pytest.mark.parametrize("between", [1.0, 0.0, -1.0])
def test_contexts_say_what_they_say_between_sites_and_not_within(between):
    rng, site, X = layout(25, 200)
    mean = np.r_[1.5, rng.normal(size=24)]
    X["x"] = mean[site] + rng.normal(size=len(X))
    y = X["x"] + (between - 1) * mean[site] + rng.normal(0, 0.5, len(X))
    X["act"] = X["act"].where(site > 0)
    forecast = fitted(X, y.where(site > 0)).forecast("b", environment=0)
    assert forecast.mean == pytest.approx(1.5 * between, abs=0.2)
    assert forecast.std < 0.2


def test_the_status_quo_gives_the_normal_conditional():
    X, y, means = two_arms(150, 400, level=1.0, lift=0.3)
    kept = (X["site"] > 0) | (X["act"] == "a")
    y = y + 1.5 * (X["site"] == 0)
    own, lead = y[kept & (X["site"] == 0)], means[1:, 1] - means[1:, 0]
    forecast = fitted(X[kept], y[kept]).forecast("b", environment=0)
    slope = stats.linregress(means[1:, 0], means[1:, 1])
    assert forecast.mean == pytest.approx(slope.intercept + slope.slope * own.mean(), abs=0.05)
    assert forecast.std == pytest.approx(np.sqrt(lead.var() + 1 / len(own)), rel=0.1)


@pytest.mark.parametrize(("gap", "least", "most"), [(0.3, 0.0, 0.5), (1.2, 0.8, 1.0)])
def test_a_small_sites_status_quo_is_shrunk_unless_it_stands_apart(gap, least, most):
    """Its error is 0.2, and the others differ by 0.1, so a normal prior keeps a fifth of a gap."""
    X, y, _ = two_arms(40, 400, level=0.1, lift=0.05)
    own = (X["act"] == "a") & (X.index < 50)
    kept, usual = (X["site"] > 0) | own, y[(X["site"] > 0) & (X["act"] == "a")].mean()
    y = y + own * (usual + gap - y[own].mean())
    assert least < (fitted(X[kept], y[kept]).forecast("a", environment=0).mean - usual) / gap < most


@pytest.mark.parametrize("binary", [False, True])
def test_a_growing_pilot_closes_on_the_sites_true_value(binary):
    rng, errors, widths = np.random.default_rng(0), [], []
    effects = np.r_[[[0.9, -0.8]], rng.normal(0, 0.4, (15, 2))]
    link = expit if binary else np.asarray
    for size in (20, 400, 20_000):
        site = np.repeat(np.arange(16), [size] + [200] * 15)
        treated = np.arange(len(site)) % 2
        mean = link(effects[site, 0] + treated * (0.5 + effects[site, 1]))
        y = rng.random(len(site)) < mean if binary else mean + rng.normal(size=len(site))
        X = pd.DataFrame({"site": site, "act": np.array(["a", "b"])[treated]})
        forecast = fitted(X, y, target=0).forecast("b", reference="a")
        errors.append(abs(forecast.mean - (link(0.6) - link(0.9))))
        widths.append(forecast.std)
    assert errors[0] > errors[-1] and errors[-1] < 3 * widths[-1]
    assert widths == sorted(widths, reverse=True)
    standard_error = np.sqrt((y[:size:2].var() + y[1:size:2].var()) * 2 / size)
    assert widths[-1] == pytest.approx(standard_error, rel=0.05)


def test_a_target_turns_the_set_and_the_forecast_to_that_site():
    X, y, means = two_arms(12, 1000)
    X["site"] = pd.period_range("2024-01", periods=12, freq="M")[X["site"]]
    may = pd.Period("2024-05", "M")
    general, targeted = fitted(X, y), fitted(X, y, target=may)
    expected = general.forecast("b", environment=may)
    np.testing.assert_allclose(targeted.forecast("b").draws, expected.draws)
    worst = targeted.evaluate("b")
    assert worst.value == pytest.approx(expected.quantile(0.1), abs=1e-4)
    assert worst.nominal == pytest.approx(means[4, 1], abs=0.12)
    assert targeted.forecast("b", environment=may + 1).mean == pytest.approx(means[5, 1], abs=0.12)


def test_a_target_must_be_one_logged_environment_of_an_ellipsoid():
    X, y, _ = two_arms(5, 40)
    X["site"] = np.array(["Bath", "Hull", "Leeds", "York", "Ely"])[X["site"]]
    with pytest.raises(ValueError, match=r"target='Leed' is no environment.*mean 'Leeds'"):
        ellipsoid(target="Leed").fit(X, y)
    with pytest.raises(ValueError, match="environment='Rome' is no environment"):
        fitted(X, y).forecast("a", environment="Rome")
    with pytest.raises(TypeError, match="one environment"):
        ellipsoid(target=["Bath", "Hull"]).fit(X, y)
    with pytest.raises(ValueError, match="uncertainty_set='ellipsoid'"):
        SEMBoundEstimator(**ROLES, target="Bath").fit(X, y)
    with pytest.raises(ValueError, match="the logs have none"):
        ellipsoid(target="Bath").set_params(environment=None).fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize("pilot", [False, True])
def test_a_logged_site_lies_below_its_tenth_percentile_one_time_in_ten(pilot):
    ranks = []
    for seed in range(60):
        X, y, means = two_arms(20, 150, seed)
        kept = pilot | (X["site"] >= 10) | (X["act"] == "a")
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            evaluator = fitted(X[kept], y[kept], uncertain=["y"])
        forecasts = [evaluator.forecast("b", environment=site) for site in range(10)]
        ranks += [
            it.probability_below(true) for it, true in zip(forecasts, means[:10, 1], strict=True)
        ]
    assert np.mean(np.array(ranks) < 0.1) == pytest.approx(0.1, abs=0.04)
    assert np.mean(ranks) == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("uncertain", ["auto", "all", ["y"]])
@pytest.mark.parametrize(("n_rows", "shift"), [(15, 0.7), (100, 0.35)])
def test_a_targets_own_contexts_count_though_no_test_finds_them(uncertain, n_rows, shift):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(30), [n_rows] + [300] * 29)
    x = rng.normal(size=len(site))
    x[:n_rows] = (x[:n_rows] - x[:n_rows].mean()) / x[:n_rows].std() + shift
    X = pd.DataFrame({"site": site, "x": x, "act": rng.choice(["a", "b"], len(site))})
    y = ((X["act"] == "b") * (0.2 - x) + rng.normal(0, 0.3, len(x))).mask(site == 0)
    forecast = fitted(X, y, target=0, uncertain=uncertain).forecast("b", reference="a")
    assert forecast.mean == pytest.approx(0.2 - shift, abs=0.06)
    assert forecast.std == pytest.approx(n_rows**-0.5, rel=0.15)


def test_a_policy_is_valued_on_the_targets_own_rows():
    rng, site, X = layout(10, 500)
    X["x"] = np.where(site == 0, rng.exponential(size=len(X)) - 1, rng.normal(size=len(X)))
    y = (X["act"] == "b") * X["x"] + rng.normal(0, 0.1, len(X))
    evaluator = fitted(X, y, uncertain=["y"])
    forecast = evaluator.forecast(lambda rows: np.where(rows["x"] > 1, "b", "a"), environment=0)
    assert forecast.mean == pytest.approx((X["x"] * (X["x"] > 1))[site == 0].mean(), abs=0.01)
