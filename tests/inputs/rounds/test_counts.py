"""Rates with their trials, and relative weights, in everything that reads logs."""

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    ShiftSelector,
    baselines,
    bootstrap_worst_case,
    sweep_percentiles,
)
from sklearn_semrobust.metrics import make_policy_scorer, policy_value

ROLES = {"action": "arm", "environment": "site"}
BASELINES = [name for name in baselines.__all__ if name != "Estimate"]


def rounds(n=6000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": rng.integers(6, size=n), "segment": rng.choice(list("abc"), n)})
    X["arm"] = (rng.random(n) < np.where(X["segment"] == "a", 0.7, 0.4)).astype(int)
    chance = 0.1 + 0.03 * X["site"] + 0.2 * (X["segment"] == "a") + 0.05 * X["arm"]
    return X, (rng.random(n) < chance).astype(int)


def as_cells(X, y):
    cells = X.assign(y=y).groupby(list(X))["y"].agg(["mean", "size"]).reset_index()
    return cells[list(X)], cells["mean"], cells["size"]


def figures(name, X, y, **logs):
    """What one reader of logs makes of them."""
    if name in ("snipw", "ipw"):
        found = policy_value(1, X, y, **ROLES, method=name, reference="logging", **logs)
        return [*found.interval(), *found.by_environment.to_numpy().ravel()]
    if name == "scorer":
        return make_policy_scorer("worst", **ROLES)(1, X, y, **logs)
    if name == "selector":
        return np.log(ShiftSelector(**ROLES).fit(X, y, **logs).pvalues_ + 1e-300)
    if name == "sweep":
        table = sweep_percentiles(SEMBoundEstimator(**ROLES), X, y, percentiles=[80], **logs)
        return table["worst_case"]
    if name == "bounds":
        return SEMBoundEstimator(**ROLES).fit(X, y, **logs).score(X, y, **logs)
    if name in BASELINES:
        estimator = getattr(baselines, name)(**ROLES)
    elif name == "policy":
        estimator = SEMRobustPolicy(SEMBoundEstimator(**ROLES, uncertain=ShiftSelector()))
    else:
        estimator = SEMRobustEvaluator(SEMBoundEstimator(**ROLES, uncertainty_set=name), policy=1)
    return estimator.fit(X, y, **logs).worst_case_.value, estimator.score(X, y, **logs)


READERS = ["snipw", "ipw", "scorer", "selector", "sweep", "bounds", "policy", "box", "hull"]
READERS += ["ellipsoid", *BASELINES]


@pytest.mark.slow
@pytest.mark.parametrize("name", READERS)
def test_rates_with_trials_give_what_their_rounds_give(name):
    X, y, trials = as_cells(*rounds())
    expected = figures(name, *rounds())
    np.testing.assert_allclose(figures(name, X, y, trials=trials), expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", ["snipw", "selector", "ellipsoid", "MetaAnalysisEvaluator"])
def test_trials_and_relative_weights_combine(name):
    def weights(X):
        return 0.3 + X["segment"].map({"a": 1, "b": 2, "c": 4})

    (X, y), (cells, rates, trials) = rounds(), as_cells(*rounds())
    found = figures(name, cells, rates, trials=trials, sample_weight=weights(cells))
    np.testing.assert_allclose(found, figures(name, X, y, sample_weight=weights(X)), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", READERS)
def test_the_scale_of_relative_weights_changes_nothing(name):
    X, y = rounds(1500)
    weights = np.random.default_rng(0).uniform(800, 2400, len(X))
    large, small = (figures(name, X, y, sample_weight=weights / it) for it in (1, 1e6))
    np.testing.assert_allclose(large, small, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", ["snipw", "selector", "NominalPolicy", "DROEvaluator"])
def test_equal_relative_weights_are_no_weights(name):
    X, y = rounds(1500)
    found = figures(name, X, y, sample_weight=np.full(len(X), 1 / len(X)))
    np.testing.assert_allclose(found, figures(name, X, y))


def users(kind, n=900):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.arange(n) % 6, "arm": rng.integers(2, size=n)})
    trials = rng.geometric(1 / 25, n)
    clicks = rng.binomial(trials, rng.beta(2 + X["site"] / 2, 8)) / trials
    return X, clicks if kind == "clicks" else rng.gamma(4 + X["site"] / 2, 10), trials


@pytest.mark.parametrize("name", [it for it in READERS if it not in ("snipw", "ipw")])
def test_rows_with_their_own_rates_are_read_as_clusters(name):
    X, y, trials = users("clicks")
    expected = figures(name, X, y, trials=trials, cluster=np.arange(len(X)))
    np.testing.assert_allclose(figures(name, X, y, trials=trials), expected, rtol=1e-6)


@pytest.mark.parametrize("name", READERS)
def test_the_trials_of_other_rounds_are_relative_weights(name):
    X, y, trials = users("revenue")
    expected = figures(name, X, y, sample_weight=trials / trials.sum())
    np.testing.assert_allclose(figures(name, X, y, trials=trials), expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("kind", ["clicks", "revenue"])
@pytest.mark.parametrize("name", ["snipw", "selector", "ellipsoid"])
def test_a_whole_weight_repeats_a_row_with_its_trials(kind, name):
    X, y, trials = users(kind)
    counts = np.arange(len(X)) % 4
    rows = np.repeat(np.arange(len(X)), counts)
    expected = figures(name, X.iloc[rows], y[rows], trials=trials[rows])
    found = figures(name, X, y, trials=trials, sample_weight=counts)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_the_error_under_relative_weights_is_that_of_a_survey_mean():
    rng = np.random.default_rng(0)
    weights = rng.lognormal(7, 1, 4000)
    y = rng.normal(size=4000) * np.sqrt(weights)  # the heavy rows are the noisy ones
    found = policy_value(None, pd.DataFrame({"x": y * 0}), y, sample_weight=weights)
    expected = np.linalg.norm(weights * (y - np.average(y, weights=weights))) / weights.sum()
    assert found.std_error == pytest.approx(expected, rel=1e-3) and found.n_rows == 4000


@pytest.mark.slow
def test_a_bootstrap_of_rates_draws_their_rounds():
    X, y, trials = as_cells(*rounds())
    bounds, options = SEMBoundEstimator(**ROLES, uncertain=[]), {"policy": 1, "n_resamples": 60}
    found = bootstrap_worst_case(bounds.set_params(trials="n"), X.assign(n=trials), y, **options)
    expected = policy_value(1, *rounds(), **ROLES).std_error
    assert found.std_error == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize("name", ["snipw", "selector", "bounds", "NominalEvaluator"])
def test_rates_without_trials_get_a_warning(name):
    X, y, trials = as_cells(*rounds())
    with pytest.warns(UserWarning) as caught:
        figures(name, X, y, sample_weight=trials)
    assert any("pass their number as trials=" in str(it.message) for it in caught)


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, "many"])
def test_bad_trials_are_refused_by_name(bad):
    X, y, trials = as_cells(*rounds())
    X = X.assign(n=[bad, *trials[1:]])
    with pytest.raises(ValueError, match=r"trials 'n' must be a positive number.*drop the rows"):
        SEMBoundEstimator(**ROLES, trials="n").fit(X, y)


def test_counts_of_successes_are_refused():
    X, y, trials = as_cells(*rounds())
    with pytest.raises(ValueError, match=r"trials 'n', y must be the mean.*Divide"):
        policy_value(1, X.assign(n=trials), y * trials, **ROLES, trials="n")


@pytest.mark.parametrize("digits", [1, 2])
def test_rounded_shares_get_a_warning(digits):
    X, y, trials = as_cells(*rounds())
    with pytest.warns(UserWarning, match="shares of the trials 'n' that were rounded"):
        policy_value(None, X.assign(n=trials), y.round(digits), **ROLES, trials="n")
