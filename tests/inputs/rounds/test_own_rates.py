"""With trials, errors follow how the rows scatter."""

from itertools import product

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    ShiftSelector,
    bootstrap_worst_case,
)
from sklearn_semrobust._mechanisms.partitions import sampling
from sklearn_semrobust._numerics.rows.clusters import Parts
from sklearn_semrobust._numerics.rows.dispersion import are_overdispersed
from sklearn_semrobust.metrics import policy_value

ROLES = {"action": "arm", "environment": "site"}


def users(kind, seed=0, n=900):
    """Neither sites nor arms differ. Returns the logs, their rewards and their trials."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"site": np.arange(n) % 6, "arm": rng.integers(2, size=n)})
    trials = rng.geometric(1 / 25, n)
    if kind == "clicks":
        return X, rng.binomial(trials, rng.beta(2, 8, n)) / trials, trials
    if kind == "revenue":
        return X, rng.gamma(4, 10, n) + trials / 2, trials
    years = trials / 17
    return X, rng.poisson(years * rng.gamma(2, 1, n)) / years, years


def ratio_error(y, trials):
    """That of a ratio of two sums over independent rows, by the delta method."""
    return np.linalg.norm(trials * (y - np.average(y, weights=trials))) / trials.sum()


def binomial_error(y, trials):
    rate = np.average(y, weights=trials)
    return np.sqrt(rate * (1 - rate) / trials.sum())


KINDS = ["clicks", "revenue", "events"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_value_and_its_error_are_those_of_a_ratio_of_sums(kind):
    X, y, trials = users(kind, n=6000)
    found, own = policy_value(1, X, y, **ROLES, trials=trials), X["arm"] == 1
    plain = policy_value(1, X, y, action="arm", contexts=[], trials=trials)
    assert plain.value == pytest.approx(np.average(y[own], weights=trials[own]))
    assert found.std_error == pytest.approx(ratio_error(y[own], trials[own]), rel=0.05)
    for site, error in found.by_environment["std_error"].items():
        rows = own & (X["site"] == site)
        assert error == pytest.approx(ratio_error(y[rows], trials[rows]), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_equal_arms_seldom_seem_to_differ(kind):
    alarms = 0
    for seed in range(120):
        X, y, trials = users(kind, seed)
        low, high = policy_value(
            1, X[["arm"]], y, reference=0, action="arm", trials=trials
        ).interval()
        alarms += not low <= 0 <= high
    assert alarms <= 13  # 6 are due, and more than 13 have a chance of 0.3%


def test_equal_sites_seldom_seem_to_shift():
    logs = (users("clicks", seed) for seed in range(40))
    assert sum(bool(ShiftSelector(**ROLES).fit(X, y, trials=n).shifted_) for X, y, n in logs) <= 6


@pytest.mark.slow
def test_a_logged_sites_forecast_covers_its_effect():
    covered = []
    for seed in range(15):
        (X, _, trials), rng = users("clicks", seed), np.random.default_rng([seed, 1])
        means = rng.normal(0.3, 0.05, (6, 2))
        mean = means[X["site"], X["arm"]]
        y = rng.binomial(trials, rng.beta(6 * mean, 6 * (1 - mean))) / trials
        bounds = SEMBoundEstimator(**ROLES, uncertainty_set="ellipsoid")
        evaluator = SEMRobustEvaluator(bounds).fit(X, y, trials=trials)
        for site, (control, treated) in enumerate(means):
            low, high = evaluator.forecast(1, reference=0, environment=site).interval(0.9)
            covered.append(low <= treated - control <= high)
    assert np.mean(covered) >= 0.8  # three standard errors below 0.9


def test_no_error_is_below_the_binomial_one():
    X, y, trials = users("clicks")
    calm = (X["site"] == 0).to_numpy()
    y[calm], trials[calm] = 0.2, 50
    errors = policy_value(None, X, y, **ROLES, trials=trials).by_environment["std_error"]
    assert 1 <= errors[0] / binomial_error(y[calm], trials[calm]) < 1.1


def test_a_cross_tabulation_is_binomial_and_rows_that_drew_their_columns_are_not():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(product(range(6), range(2), "abcd"), columns=["site", "arm", "device"])
    X = X.assign(region=X["site"] // 2, dose=X["arm"] * 5).drop(index=[3, 20])
    trials = np.full(len(X), 400)
    y = rng.binomial(trials, np.where(X["device"] == "a", 0.5, 0.1)) / trials

    def error(table):
        return policy_value(None, table, y, **ROLES, trials=trials).std_error

    assert error(X) == pytest.approx(binomial_error(y, trials), rel=1e-3)
    days = pd.to_datetime(X["device"].map(ord), unit="D")
    many = {f"x{k}": rng.integers(4, size=len(X)) for k in range(6)}
    for table in (
        X.assign(device=rng.permutation(X["device"])),
        X.assign(device=days),
        X.assign(**many),
    ):
        assert error(table) == pytest.approx(ratio_error(y, trials), rel=0.05)


@pytest.mark.parametrize(("n_rows", "size", "rate"), [(600, 30, 0.1), (2000, 4, 0.02)])
def test_binomial_rows_seem_overdispersed_at_the_tests_level(n_rows, size, rate):
    rng, cell, once = np.random.default_rng(0), np.arange(n_rows) % 10, np.ones(n_rows)
    trials = rng.geometric(1 / size, (1000, n_rows))
    shares = [(rng.binomial(n, rate) / n, n * 1.0) for n in trials]
    found = [are_overdispersed(p, p * (1 - p), n, once, cell) for p, n in shares]
    assert np.mean(found) == pytest.approx(0.05, abs=0.02)


def test_the_correlation_is_unbiased_in_cells_that_one_cluster_dominates():
    rng, sizes = np.random.default_rng(0), np.tile([60, 10, 10], 2000)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    values = 0.2 * rng.normal(size=len(sizes))[cluster] + rng.normal(size=len(cluster))
    parts = Parts(cluster, cluster // 3, np.ones(len(cluster)))
    assert parts.correlation(parts.centred(values)) == pytest.approx(0.04 / 1.04, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["clicks", "revenue"])
def test_a_bootstrap_draws_rows(kind):
    X, y, trials = users(kind)
    bounds, own = SEMBoundEstimator(**ROLES, uncertain=[], trials="n"), X["arm"] == 1
    found = bootstrap_worst_case(bounds, X.assign(n=trials), y, policy=1, n_resamples=60)
    assert found.std_error == pytest.approx(ratio_error(y[own], trials[own]), rel=0.3)


def test_row_clusters_do_not_hide_that_whole_sites_got_an_action():
    X, y, trials = users("clicks")
    with pytest.warns(UserWarning) as caught:
        policy_value(1, X.assign(arm=X["site"] % 2), y, **ROLES, trials=trials)
    assert any("cluster='site'" in str(it.message) for it in caught)


def test_whole_weights_on_means_get_a_warning():
    X, y, trials = users("revenue")
    with pytest.warns(UserWarning, match="hardly ever repeats.*trials="):
        policy_value(1, X, y, **ROLES, sample_weight=trials)
    policy_value(1, X, (y / 10).round(), **ROLES, sample_weight=trials)


@pytest.fixture
def lazily(monkeypatch):
    def cut(X, y, sample_rows):
        monkeypatch.setattr(sampling, "SAMPLE_ROWS", sample_rows)
        table = dd.from_pandas(X.assign(y=y), npartitions=4)
        return table[list(X)], table["y"]

    with dask.config.set(scheduler="synchronous"):
        yield cut


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS, "one row of other rounds"])
@pytest.mark.parametrize("sample_rows", [4000, 100_000])
@pytest.mark.parametrize("weighted", [False, True])
def test_dask_reads_trials_as_pandas_does(kind, sample_rows, weighted, lazily):
    X, y, trials = users(kind if kind in KINDS else "clicks", n=12_000)
    if kind not in KINDS:
        y[7001], trials[7001] = 0.123, 5
    X, roles = X.assign(n=trials, w=1 + X.index % 3 * weighted), {**ROLES, "trials": "n"}
    exact, lazy = (
        policy_value(1, table, reward, **roles, contexts=[], sample_weight=table["w"])
        for table, reward in [(X, y), lazily(X, y, sample_rows)]
    )
    assert (lazy.value, lazy.n_rows) == pytest.approx((exact.value, exact.n_rows), rel=1e-4)
    assert lazy.std_error == pytest.approx(exact.std_error, rel=0.15)


def test_a_dask_fit_to_means_is_that_of_pandas(lazily):
    X, y, trials = users("revenue", n=12_000)
    X, bounds = X.assign(n=trials), SEMBoundEstimator(**ROLES, trials="n", uncertain="all")
    expected = bounds.fit(X, y).bounds_
    pd.testing.assert_frame_equal(bounds.fit(*lazily(X, y, 3000)).bounds_, expected, rtol=1e-5)


@pytest.mark.slow
def test_dask_takes_no_scatter_of_rows_for_a_shift(lazily):
    logs = (users("clicks", seed, 9000) for seed in range(8))
    selector = ShiftSelector(**ROLES, trials="n")
    found = [selector.fit(*lazily(X.assign(n=n), y, 3000)).shifted_ for X, y, n in logs]
    assert sum(map(bool, found)) <= 2
