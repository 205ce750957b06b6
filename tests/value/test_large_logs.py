"""The short cuts for many rows and for sweeps agree with the plain paths."""

import numpy as np
import pytest
from objectives import objective_of
from oracle import MIXED_EDGES, MIXED_LEVELS, random_table, site_logs
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    sweep_percentiles,
)
from sklearn_semrobust._value import population


def problem(seed, shifted, n_rows, **settings):
    rng = np.random.default_rng(seed)
    table = random_table(MIXED_EDGES, MIXED_LEVELS, rng)
    X, y = site_logs(
        MIXED_EDGES, table, MIXED_LEVELS, rng, shifted=shifted, n_sites=4, n_rows=n_rows, spread=0.6
    )
    roles = {"action": "act", "environment": "site", "uncertain": shifted}
    return SEMBoundEstimator(MIXED_EDGES, **roles, **settings), X, y


def search_a_sample(monkeypatch):
    monkeypatch.setattr(population, "MOST_SEARCHED", 1000)
    monkeypatch.setattr(population, "BLOCK_ROWS", 700)
    monkeypatch.setattr(population, "_LAST_OF_FIT", {})


@pytest.mark.slow
@pytest.mark.parametrize("shifted", [["y"], ["age", "y"], ["sex", "stage", "y"]], ids=str)
@pytest.mark.parametrize("policy", [None, "b", lambda X: np.where(X["sex"] == "f", "a", "b")])
def test_a_search_on_a_sample_is_still_valued_on_all_rows(shifted, policy, monkeypatch):
    bounds, X, y = problem(0, shifted, 700)
    evaluator = SEMRobustEvaluator(bounds, policy=policy).fit(X, y)
    plain, whole = (
        evaluator.worst_case_,
        objective_of(evaluator.bounds_, policy),
    )
    search_a_sample(monkeypatch)
    assert objective_of(evaluator.bounds_, policy).population.whole
    short = evaluator.fit(X, y).worst_case_
    assert short.nominal == pytest.approx(plain.nominal, abs=1e-9)
    assert short.value == pytest.approx(whole.value(evaluator._worst_model), abs=1e-9)
    # A sample cannot tell apart SEMs that differ by less than its own error.
    assert short.lower_bound <= plain.value == pytest.approx(short.value, abs=0.25 / np.sqrt(700))


def test_the_learner_and_the_attribution_work_on_a_sample(monkeypatch):
    bounds, X, y = problem(1, ["stage", "y"], 500, uncertainty_set="hull")
    plain = SEMRobustPolicy(bounds).fit(X, y).worst_case_
    search_a_sample(monkeypatch)
    policy = SEMRobustPolicy(bounds).fit(X, y)
    assert policy.worst_case_.value == pytest.approx(plain.value, abs=0.005)
    worst = (
        SEMRobustEvaluator(FrozenEstimator(policy.bounds_), policy="a").fit(X, y).explain(policy)
    )
    assert worst.attribution.sum() == pytest.approx(worst.nominal - worst.value)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The worst SEM favours")
@pytest.mark.parametrize("seed", range(3))
def test_a_sweeps_warm_starts_find_what_separate_fits_do(seed):
    bounds, X, y = problem(seed, ["age", "stage", "bleed", "y"], 150)
    table = sweep_percentiles(bounds, X, y, percentiles=[30, 100, 80], policies="b")
    for level, value in zip(table["percentile"], table["worst_case"], strict=True):
        alone = SEMRobustEvaluator(bounds.set_params(percentile=level), policy="b").fit(X, y)
        assert value == pytest.approx(alone.worst_case_.value, abs=1e-4)
