"""The proved bound where contexts are discrete and the outcome is logistic."""

import itertools

import numpy as np
import pytest
from objectives import objective_of
from oracle import random_table, site_logs, widened

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator
from sklearn_semrobust._evaluator import solving_of
from sklearn_semrobust._value import objective as objectives
from sklearn_semrobust._value import population
from sklearn_semrobust._value.proofs import relaxation

EDGES = [("u", "v"), ("u", "w"), ("v", "w"), ("w", "x"), *((it, "y") for it in ["act", *"uvwx"])]
LEVELS = {"u": [0, 1], "v": ["i", "ii", "iii"], "w": [0, 1], "y": [0, 1]}


def problem(seed, *, edges=EDGES, levels=LEVELS, **settings):
    rng = np.random.default_rng(seed)
    table = random_table(edges, levels, rng)
    X, y = site_logs(edges, table, levels, rng, shifted=["y"], n_sites=3, n_rows=200, spread=0.5)
    stated = widened(table[table["variable"] != "y"].reset_index(drop=True), 6, rng, most=0.7)
    roles = {"action": "act", "environment": "site", "uncertain": ["y"]}
    bounds = SEMBoundEstimator(
        edges, **roles, known_bounds=stated.drop(columns="value"), **settings
    )
    return SEMRobustEvaluator(bounds, policy="a").fit(X, y), rng


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("reference", [None, "b"])
def test_the_bound_holds_even_if_the_search_missed_the_minimum(seed, reference, monkeypatch):
    """The bound is told that a poor SEM is the lowest, and to branch as far as it can."""
    levels = LEVELS if seed % 3 else {name: it for name, it in LEVELS.items() if name != "y"}
    evaluator, rng = problem(seed, levels=levels, costs={"a": "x"} if seed % 2 else None)
    policy = {"a": 0.7, "b": 0.3}
    lowest = evaluator.evaluate(policy, reference=reference)
    objective = objective_of(evaluator.bounds_, policy, reference)
    layout, outcome = objective.layout, objective.rewards.variables[objective.rewards.outcome]
    monkeypatch.setattr(relaxation, "WANTED_GAP", 1e-3)
    monkeypatch.setattr(relaxation, "WITHIN_REACH", np.inf)
    monkeypatch.setattr("sklearn_semrobust._value.proofs.branching.WORK", 3e6)
    for near in (layout.nominal, rng.uniform(layout.lower, layout.upper)):
        bound = relaxation.relaxed_bound(objective, near, solving_of(evaluator).settings())
        assert outcome.location * (reference is None) + outcome.scale * bound <= lowest.value + 1e-9


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_exact_for_one_discrete_root(seed):
    edges, levels = [("v", "y"), ("act", "y")], {"v": ["i", "ii", "iii"]}
    rng = np.random.default_rng(seed)
    table = random_table(edges, levels, rng)
    X, y = site_logs(edges, table, levels, rng, shifted=["v"], n_sites=3, n_rows=300, spread=1)
    bounds = SEMBoundEstimator(edges, action="act", environment="site", uncertain=["v"])
    evaluator = SEMRobustEvaluator(bounds, policy="a").fit(X, y)
    objective = objective_of(evaluator.bounds_, "a")
    ends = map(set, zip(objective.layout.lower, objective.layout.upper, strict=True))
    lowest = min(objective.value(np.array(corner)) for corner in itertools.product(*ends))
    assert relaxation.relaxed_bound(objective) == pytest.approx(lowest, abs=1e-9)
    assert evaluator.worst_case_.exact


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("reference", ["a", "logging"])
def test_rows_of_means_give_what_all_rows_do(seed, reference, monkeypatch):
    edges = [("u", "v"), ("v", "m"), ("act", "m"), ("m", "y"), ("v", "y"), ("w", "y")]
    evaluator, _ = problem(seed, edges=edges, levels={})
    assert len(objective_of(evaluator.bounds_, "b").population) == 1
    short = evaluator.evaluate("b", reference=reference)
    monkeypatch.setattr(objectives, "mean_row", lambda it: population.logged_population(it, []))
    monkeypatch.setattr(objectives, "means_by_action", lambda it: it)
    plain = evaluator.evaluate("b", reference=reference)
    assert (short.value, short.nominal) == pytest.approx((plain.value, plain.nominal), abs=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("trial", "arm"), [("star", "small"), ("voting", "Neighbors")])
def test_the_gap_on_real_trials_is_under_two_percent_of_the_range(trial, arm, request):
    data = request.getfixturevalue(trial)
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(data.graph, **data.roles), policy=arm)
    worst = evaluator.fit(data.X, data.y).worst_case_
    assert 0 <= worst.value - worst.lower_bound < 0.02 * np.ptp(data.y)
