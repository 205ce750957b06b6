"""Linear worst cases against enumeration of the box's corners."""

import itertools

import numpy as np
import pandas as pd
import pytest
from oracle import Oracle, known, random_table, widened
from scipy.optimize import OptimizeResult
from sklearn.exceptions import ConvergenceWarning

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator
from sklearn_semrobust._numerics.solvers import highs

pytestmark = pytest.mark.filterwarnings("ignore:The worst case.*below every observed")
UNIFORM = {"a": 0.5, "b": 0.5}


def random_problem(seed, n_uncertain=8):
    """A diamond from m0 to y, with further edges at random. The root `w` never shifts."""
    rng = np.random.default_rng(seed)
    order = ["w", "x", "z", "m0", "m1", "m2", "y"]
    edges = {("act", "m0"), ("m0", "m1"), ("m0", "m2"), ("m1", "y"), ("m2", "y")}
    edges |= {("w", "m0"), ("x", "z"), ("z", "m1")}
    edges |= {pair for pair in itertools.combinations(order, 2) if rng.random() < 0.25}
    edges |= {("act", name) for name in order[4:] if rng.random() < 0.3}
    edges = sorted(edges)
    table = random_table(edges, {}, rng)
    X = Oracle(edges, table).sample(200, UNIFORM, rng)
    table = widened(table[table["variable"] != "w"].reset_index(drop=True), n_uncertain, rng)
    return edges, table, X, X.pop("y")


def corners(table):
    return itertools.product(*({low, high} for low, high in table[["lower", "upper"]].to_numpy()))


def fitted(edges, table, X, y, **params):
    bounds = SEMBoundEstimator(edges, action="act", known_bounds=table)
    return SEMRobustEvaluator(bounds, **params).fit(X, y)


@pytest.mark.parametrize("seed", range(25))
def test_worst_case_is_the_lowest_corner(seed):
    edges, table, X, y = random_problem(seed)
    evaluator, oracle = fitted(edges, table, X, y), Oracle(edges, table)
    w = {"w": np.array([X["w"].mean()])}
    means = np.array([[oracle.linear_means(a, c, w)[0] for a in "ab"] for c in corners(table)])
    for policy, shares in [("a", [1, 0]), ("b", [0, 1]), ({"a": 0.3, "b": 0.7}, [0.3, 0.7])]:
        worst = evaluator.evaluate(policy)
        assert worst.exact
        assert worst.value == pytest.approx((means @ shares).min(), abs=1e-6)
        assert worst.value - 1e-4 <= worst.lower_bound <= worst.value


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_policy_that_reads_fixed_contexts_is_exact(seed):
    edges, table, X, y = random_problem(seed, n_uncertain=12)
    table = table[~table["variable"].isin(["x", "z"])]
    oracle, given = Oracle(edges, table), {name: X[name].to_numpy() for name in "wxz"}
    takes_a = given["w"] > given["z"]
    lowest = min(
        np.where(takes_a, *(oracle.linear_means(a, corner, given) for a in "ab")).mean()
        for corner in corners(table)
    )
    worst = fitted(edges, table, X, y).evaluate(lambda c: np.where(c["w"] > c["z"], "a", "b"))
    assert worst.exact
    assert worst.value == pytest.approx(lowest, abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_predict_interval_is_each_rows_range_over_the_corners(seed):
    edges, table, X, y = random_problem(seed)
    bounds, oracle = fitted(edges, table, X, y).bounds_, Oracle(edges, table)
    given = {name: X[name].to_numpy() for name in "wxz"}
    means = np.array([oracle.linear_means("b", corner, given) for corner in corners(table)])
    interval = bounds.predict_interval(X.assign(act="b"))
    np.testing.assert_allclose(interval.T, [means.min(axis=0), means.max(axis=0)], atol=1e-9)
    nominal = oracle.linear_means("b", None, given)
    assert ((interval[:, 0] - 1e-9 <= nominal) & (nominal <= interval[:, 1] + 1e-9)).all()


def open_signs(n_nodes):
    rng = np.random.default_rng(0)
    names = [*(f"v{i}" for i in range(n_nodes)), "y"]
    edges = [("act", "v0"), *itertools.pairwise(names)]
    edges += [(names[j], names[i]) for i in range(3, n_nodes) for j in rng.choice(i - 1, 2, False)]
    table = random_table(edges, {}, rng)
    table[["value", "lower", "upper"]] *= 0.5
    X = Oracle(edges, table).sample(300, UNIFORM, rng)
    return edges, widened(table, len(table), rng, most=0.6), X, X.pop("y")


def test_time_limit_gives_an_incumbent_and_a_valid_bound():
    edges, table, X, y = open_signs(60)
    with pytest.warns(ConvergenceWarning, match="time_limit was reached"):
        worst = fitted(edges, table, X, y, policy="a", time_limit=1e-6).worst_case_
    assert not worst.exact
    assert -np.inf < worst.lower_bound < worst.value < worst.nominal
    attained = Oracle(edges, worst.mechanisms).linear_means("a", None, {"unused": [0]})
    assert worst.value == pytest.approx(attained[0])


@pytest.mark.parametrize("fault", ["infeasible", "out of bounds"])
def test_a_faulty_presolve_is_retried(monkeypatch, fault):
    problem = open_signs(6)
    expected = fitted(*problem, policy="a").worst_case_.value
    real, presolves = highs.milp, []

    def faulty(cost, **arguments):
        presolves.append(arguments["options"]["presolve"])
        if not presolves[-1]:
            return real(cost, **arguments)
        if fault == "infeasible":
            return OptimizeResult(status=2, x=None, message="infeasible")
        return OptimizeResult(status=0, x=np.full(len(cost), -9.0), fun=-9.0, message="optimal")

    monkeypatch.setattr(highs, "milp", faulty)
    assert fitted(*problem, policy="a").worst_case_.value == pytest.approx(expected)
    assert presolves == [True, False]


def test_a_solver_that_keeps_failing_is_an_error(monkeypatch):
    failure = OptimizeResult(status=4, x=None, message="numerical trouble")
    monkeypatch.setattr(highs, "milp", lambda *args, **kwargs: failure)
    with pytest.raises(RuntimeError, match="numerical trouble"):
        fitted(*open_signs(6), policy="a")


def test_a_worst_case_below_every_reward_names_its_mechanism():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=200), "act": rng.choice(["a", "b"], 200)})
    table = known(("x", None, "intercept", -50, 1), ("y", None, "intercept", -1, 1))
    with pytest.warns(UserWarning, match="below every observed reward.*mechanism of 'x'"):
        fitted(None, table, X, X["x"] + rng.normal(size=200))
