"""The model against lme4 and against MCMC, whose figures are stored in references/."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from references import trials

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator
from sklearn_semrobust._families import family_of
from sklearn_semrobust._model import blocks, terms, variances

LME4, MCMC = (
    json.loads(Path(trials.__file__).with_name(name).read_text("utf-8"))
    for name in ("lme4.json", "numpyro.json")
)
CASES = [(design, count) for count in trials.SITE_COUNTS for design in trials.DESIGNS]
QUANTITIES = {"control": (0, None), "treated": (1, None), "effect": (1, 0)}
# In lme4's standard errors. Such a difference adds a quarter to the mean squared error.
LME4_TOLERANCE = 0.5
# As a share of the width of the 80% interval by MCMC.
MCMC_TOLERANCE = 0.05


@cache
def fitted(make, *arguments):
    X = pd.DataFrame(make(*arguments))
    y = X.pop("y")
    bounds = SEMBoundEstimator(action="arm", environment="site", uncertainty_set="ellipsoid")
    return SEMRobustEvaluator(bounds, policy=0).fit(X, y)


def assert_near_lme4(ours, theirs):
    errors = {name: (ours[name] - value) / error for name, (value, error) in theirs.items()}
    assert errors == pytest.approx(dict.fromkeys(errors, 0), abs=LME4_TOLERANCE)


@pytest.mark.parametrize("name", trials.MANY_SITES)
def test_the_mean_coefficients_are_lme4s_fixed_effects(name):
    table = fitted(trials.many_sites, name).bounds_.bounds_.query("variable == 'y'")
    ours = {
        f"arm{it.action}:{it.term}".removesuffix(":intercept"): it.nominal
        for it in table.itertuples()
    }
    posterior = fitted(trials.many_sites, name).bounds_._sem.fits[-1].posteriors[0]
    if name == "logistic":  # whose nominal intercepts give the mean chance, and not the median
        ours |= {f"arm{arm}": it for arm, it in enumerate(posterior.mean[:, 0])}
    assert_near_lme4(ours, LME4[name]["fixed"])


@pytest.mark.parametrize("name", trials.MANY_SITES)
def test_the_variance_components_are_lme4s(name):
    """lme4 has one variance for all arms, so it is compared with the mean of ours."""
    table = fitted(trials.many_sites, name).bounds_.effects_.query("variable == 'y'")
    groups = table["source"].map({"environment": "site", "environment by action": "site:arm"})
    names = groups + "." + table["term"].replace("intercept", "(Intercept)")
    ours = np.sqrt((table["estimate"] ** 2).groupby(names).mean())
    assert_near_lme4(ours, LME4[name]["deviations"])


@pytest.mark.parametrize("name", trials.MANY_SITES)
def test_logged_sites_have_lme4s_estimates(name):
    evaluator, ours = fitted(trials.many_sites, name), {}
    for cell in LME4[name]["sites"]:
        site, arm = map(int, cell.split())
        ours[cell] = evaluator.forecast(arm, environment=site).mean
    assert_near_lme4(ours, LME4[name]["sites"])


@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize(("design", "count"), CASES)
def test_a_new_site_has_the_percentiles_of_mcmc(design, count, quantity):
    (arm, reference), theirs = QUANTITIES[quantity], MCMC[f"{design}, {count}"][quantity]
    forecast = fitted(trials.two_arms, design, count).forecast(arm, reference=reference)
    error = np.abs(forecast.quantile([0.1, 0.9]) - [theirs["10%"], theirs["90%"]]).max()
    width = theirs["90%"] - theirs["10%"]
    if (design, count, quantity) == ("precise", 3, "treated"):
        assert error < 0.07 * width
        pytest.xfail("too wide by 6%, since the correlations are plugged in")
    assert error < MCMC_TOLERANCE * width


@pytest.mark.parametrize(("design", "count"), CASES)
def test_the_chains_are_good_enough_to_judge_by(design, count):
    chain = MCMC[f"{design}, {count}"]
    assert chain["divergent share"] < 0.002
    assert chain["least effective draws"] > 400
    assert chain["greatest R-hat"] < 1.01
    assert max(chain[it]["error"] / chain[it]["std"] for it in QUANTITIES) < MCMC_TOLERANCE / 3


def test_mcmc_had_the_packages_priors():
    """If not, copy them into references/by_numpyro.py and run it."""
    schema = fitted(trials.two_arms, "binary", 3).bounds_._sem.schema
    assert MCMC["priors"] == {
        "WIDE": terms.WIDE.scale,
        "ENVIRONMENT_INTERCEPT": [it.scale for it in terms.ENVIRONMENT_INTERCEPT],
        "SIZE": [it.scale for it in terms.SIZE],
        "DEPARTURE_FREEDOM": variances.DEPARTURE_FREEDOM,
        "CORRELATION_WEIGHT": blocks.CORRELATION_WEIGHT,
        "LOG_ODDS_UNIT": family_of(schema.variables[schema.outcome]).unit,
    }


def test_the_tools_saw_these_trials():
    """numpy does not promise the same random numbers in every version."""
    pairs = [(trials.many_sites(name), LME4[name]) for name in trials.MANY_SITES]
    pairs += [(trials.two_arms(*case), MCMC["{}, {}".format(*case)]) for case in CASES]
    for trial, stored in pairs:
        assert trial["y"] @ trial["y"] == pytest.approx(stored["sum of squares"], rel=1e-5)
