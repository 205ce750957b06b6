"""Worst cases with logistic and categorical nodes, against a grid over the box."""

import itertools

import numpy as np
import pytest
from objectives import objective_of
from oracle import MIXED_EDGES, MIXED_LEVELS, Oracle, random_table, widened
from scipy.optimize import approx_fprime

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator
from sklearn_semrobust._value.proofs.relaxation import relaxed_bound

BINARY, THREE = [0, 1], ["p", "q", "r"]
CHAIN = [("c", "m"), ("act", "m"), ("m", "y"), ("c", "y")]
PROBLEMS = {
    "all discrete": (
        [*CHAIN, ("b", "c"), ("act", "y")],
        {"b": BINARY, "c": THREE, "m": BINARY, "y": BINARY},
    ),
    "categorical mediator": (CHAIN, {"c": BINARY, "m": THREE}),
    "noisy mediator": (CHAIN, {"c": THREE, "y": BINARY}),
    "two mediators": (
        [*CHAIN, ("m", "n"), ("act", "n"), ("n", "y")],
        {"c": BINARY, "m": THREE, "n": BINARY, "y": BINARY},
    ),
    "continuous cause of a category": (
        [("x", "c"), ("c", "y"), ("x", "y"), ("act", "y")],
        {"c": THREE, "y": BINARY},
    ),
    "categorical reward": (CHAIN, {"c": BINARY, "m": BINARY, "y": [0.0, 0.3, 1.0]}),
    "mixed": (MIXED_EDGES, MIXED_LEVELS),
}


def evaluator_for(name, seed, n_uncertain, n_rows):
    rng, (edges, levels) = np.random.default_rng(seed), PROBLEMS[name]
    table = widened(random_table(edges, levels, rng), 0, rng)
    X = Oracle(edges, table, levels).sample(n_rows, {"a": 0.5, "b": 0.5}, rng)
    table = widened(table, n_uncertain or len(table), rng)
    bounds = SEMBoundEstimator(edges, action="act", categorical=list(levels), known_bounds=table)
    y = X.pop("y")
    return SEMRobustEvaluator(bounds, policy="a").fit(X, y), Oracle(edges, table, levels), table


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", PROBLEMS)
def test_worst_case_matches_a_grid_search(name, seed):
    evaluator, oracle, table = evaluator_for(name, seed, n_uncertain=3, n_rows=20_000)
    axes = [set(np.linspace(*ends, 5)) for ends in table[["lower", "upper"]].to_numpy()]
    policies = [{"a": 0.4, "b": 0.6}]
    if name in ("all discrete", "two mediators"):
        policies.append(lambda contexts: np.where(contexts["c"].isin(["q", 1]), "a", "b"))
    for policy in policies:
        lowest = min(oracle.mean(policy, point) for point in itertools.product(*axes))
        worst = evaluator.evaluate(policy)
        assert worst.value == pytest.approx(lowest, abs=0.005)
        assert worst.lower_bound <= lowest + 0.005


@pytest.mark.filterwarnings("ignore:The worst case.*below every observed")
@pytest.mark.parametrize("name", PROBLEMS)
def test_gradient_matches_finite_differences(name):
    bounds = evaluator_for(name, 0, n_uncertain=None, n_rows=300)[0].bounds_
    objective = objective_of(bounds, None)
    layout = objective.layout
    model = np.random.default_rng(1).uniform(layout.lower, layout.upper)
    value, gradient = objective.value_and_gradient(model)
    assert value == pytest.approx(objective.value(model))
    np.testing.assert_allclose(gradient, approx_fprime(model, objective.value, 1e-7), atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The worst case.*below every observed")
@pytest.mark.parametrize("name", PROBLEMS)
def test_no_corner_of_a_wide_box_is_below_the_value(name):
    evaluator, _, _ = evaluator_for(name, 0, n_uncertain=None, n_rows=500)
    bounds, worst = evaluator.bounds_, evaluator.evaluate(None)
    objective = objective_of(bounds, None)
    layout, rng = objective.layout, np.random.default_rng(2)
    draws = np.where(rng.random((300, len(layout.lower))) < 0.5, layout.lower, layout.upper)
    lowest = bounds._sem.schema.as_reward(min(map(objective.value, draws)))
    bound = bounds._sem.schema.as_reward(relaxed_bound(objective))
    assert bound - 1e-9 <= worst.value <= lowest + 1e-9


@pytest.mark.parametrize("name", ["two mediators", "categorical reward", "noisy mediator"])
def test_predict_interval_encloses_every_sem(name):
    evaluator, oracle, table = evaluator_for(name, 0, n_uncertain=None, n_rows=5000)
    level, rng = PROBLEMS[name][1]["c"][0], np.random.default_rng(3)
    low, high = evaluator.bounds_.predict_interval(
        evaluator.bounds_._table.head(1).assign(c=level, act="b")
    )[0]
    for _ in range(50):
        values = np.where(rng.random(len(table)) < 0.5, table["lower"], table["upper"])
        values[table["variable"] == "c"] = -50  # every row is at the reference level
        assert low - 0.005 <= oracle.mean("b", values) <= high + 0.005
