"""The default propensity model, against known propensities and independent computations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

from sklearn_semrobust._off_policy.logit import ActionLogit
from sklearn_semrobust._off_policy.propensities import estimate_propensities
from sklearn_semrobust._off_policy.rounds import Rounds
from sklearn_semrobust.metrics import policy_value


def propensity_error(log_odds, n_sites, n_rows):
    rng = np.random.default_rng(0)
    n = n_sites * n_rows
    x, site = rng.normal(size=(n, 4)), np.repeat(np.arange(n_sites), n_rows)
    chance = expit(log_odds(x, site))
    action = (rng.random(n) < chance).astype(int)
    reward = rng.normal(size=n_sites)[site] + action + rng.normal(size=n)
    rounds = Rounds(x, action, site, reward, np.ones(n), None, 2, n_sites)
    truth = np.where(action, chance, 1 - chance)
    return np.sqrt(np.mean((estimate_propensities(rounds).values - truth) ** 2))


def test_small_randomised_sites_keep_flat_propensities():
    # Five coefficients give sqrt(5 / 4 / 2500) = 0.022; each site's own share would give 0.1.
    assert propensity_error(lambda x, site: 0 * site, 100, 25) < 0.04


@pytest.mark.parametrize(
    "log_odds",
    [
        lambda x, site: x[:, 0] - site,
        lambda x, site: x[:, 0] * (site - 1),
        lambda x, site: 0.5 * x[:, 1] ** 2 - 1,
        lambda x, site: x[:, 1] * x[:, 2],
        lambda x, site: np.where(x[:, 3] > 0.77, 1.5, -1),
    ],
    ids=["site", "slope by site", "curve", "product", "threshold"],
)
def test_logging_policies_are_recovered(log_odds):
    assert propensity_error(log_odds, 3, 2000) < 0.04


def test_the_regression_matches_scikit_learn():
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=3000), rng.integers(3, size=3000)
    chances = softmax(np.outer(x * (site - 1) / 2 + site / 2, [-1, 0, 1]), axis=1)
    action = (rng.random((3000, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    ours = ActionLogit(np.c_[np.ones(3000), x], np.eye(3)[action], site, [0, 1])
    table = np.c_[np.eye(3)[site], np.eye(3)[site] * x[:, None]]
    theirs = LogisticRegression(C=1e6, tol=1e-9, max_iter=1000).fit(table, action)
    assert_allclose(ours.chances, theirs.predict_proba(table), atol=0.003)


@pytest.mark.parametrize("method", ["snipw", "ipw"])
def test_standard_errors_match_those_of_stratified_means(method):
    """With one propensity per site, weighting is post-stratification, whose variance is known."""
    rng = np.random.default_rng(0)
    site = rng.integers(3, size=6000)
    X = pd.DataFrame({"site": site, "arm": rng.random(6000) < 0.3 + 0.2 * site})
    y = pd.Series(100 + site + rng.normal(size=6000))
    result = policy_value(True, X, y, action="arm", environment="site", method=method)
    treated, share = y[X["arm"]].groupby(X["site"]), np.bincount(site) / 6000
    mean = share @ treated.mean()
    assert_allclose(result.by_environment["value"], treated.mean(), atol=0.02)
    assert_allclose(result.by_environment["std_error"], treated.sem(), rtol=0.02)
    variance = share**2 @ treated.sem() ** 2 + share @ (treated.mean() - mean) ** 2 / 6000
    assert result.std_error == pytest.approx(np.sqrt(variance), rel=0.02)


def test_a_given_classifier_corrects_what_the_default_cannot_see():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 30, 4000)
    stripe = x // 1 % 2
    X = pd.DataFrame({"x": x, "arm": rng.random(4000) < 0.25 + 0.5 * stripe})
    y = stripe + rng.normal(0, 0.1, 4000)
    model = HistGradientBoostingClassifier(max_iter=15, learning_rate=0.3, random_state=0)
    value = policy_value(True, X, y, action="arm", propensity_model=model).value
    assert y[X["arm"]].mean() > 0.7
    assert value == pytest.approx(0.5, abs=0.07)
