"""What every worst case must satisfy, on fitted bounds with every kind of variable."""

import warnings

import numpy as np
import pandas as pd
import pytest
from oracle import MIXED_EDGES, MIXED_LEVELS, Oracle, known, random_table, site_logs

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

pytestmark = pytest.mark.filterwarnings("ignore:The worst case.*below every observed")
SHIFTED = ["sex", "age", "stage", "dose", "y"]
POLICIES = {
    "constant": "a",
    "random": {"a": 0.25, "b": 0.75},
    "discrete rule": lambda contexts: np.where(contexts["stage"] == "ii", "a", "b"),
    "threshold": lambda contexts: np.where(contexts["age"] > 0.2, "a", "b"),
}


def evaluate(X, y, edges=MIXED_EDGES, **params):
    params = {"action": "act", "environment": "site", "uncertain": SHIFTED, **params}
    return SEMRobustEvaluator(SEMBoundEstimator(edges, **params), policy="a").fit(X, y)


@pytest.fixture(scope="module", params=["binary reward", "continuous reward"])
def problem(request):
    rng, levels = np.random.default_rng(len(request.param)), dict(MIXED_LEVELS)
    if request.param == "continuous reward":
        del levels["y"]
    table = random_table(MIXED_EDGES, levels, rng)
    X, y = site_logs(MIXED_EDGES, table, levels, rng, shifted=SHIFTED)
    return X, y, levels, evaluate(X, y)


@pytest.mark.slow
@pytest.mark.parametrize("name", POLICIES)
def test_the_worst_sem_is_in_the_set_and_attains_the_value(problem, name):
    _, y, levels, evaluator = problem
    worst, rng = evaluator.evaluate(POLICIES[name]), np.random.default_rng(0)
    table, tolerance = worst.mechanisms, 0.025 * y.std()
    assert worst.lower_bound <= worst.value < worst.nominal
    assert table["value"].between(table["lower"] - 1e-12, table["upper"] + 1e-12).all()
    pd.testing.assert_frame_equal(table.drop(columns="value"), evaluator.bounds_.bounds_)
    for column, expected in [("value", worst.value), ("nominal", worst.nominal)]:
        drawn = Oracle(MIXED_EDGES, table, levels, column).sample(100_000, POLICIES[name], rng)
        assert drawn["y"].mean() == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("name", ["constant", "random", "discrete rule"])
def test_no_sem_drawn_from_the_set_does_worse(problem, name):
    _, y, levels, evaluator = problem
    worst, rng = evaluator.evaluate(POLICIES[name]), np.random.default_rng(0)
    table = worst.mechanisms
    oracle = Oracle(MIXED_EDGES, table, levels)
    # Draws far from the worst SEM would pass trivially, so most keep nearly all of it.
    for share in np.repeat([0.05, 0.2, 1], 8):
        corner = np.where(rng.random(len(table)) < 0.5, table["lower"], table["upper"])
        values = np.where(rng.random(len(table)) < share, corner, table["value"])
        assert oracle.mean(POLICIES[name], values) >= worst.value - 0.02 * y.std()


@pytest.mark.slow
@pytest.mark.parametrize("pooling", ["partial", None])
def test_sets_are_nested_and_the_worst_case_never_rises(problem, pooling):
    X, y, _, _ = problem
    fits = [evaluate(X, y, percentile=p, pooling=pooling) for p in (0, 40, 80, 100)]
    assert (np.diff([fit.worst_case_.value for fit in fits]) < 0).all()
    lower, nominal, upper = (
        np.array([fit.bounds_.bounds_[column] for fit in fits])
        for column in ("lower", "nominal", "upper")
    )
    assert (np.diff(lower, axis=0) <= 1e-9).all()
    assert (np.diff(upper, axis=0) >= -1e-9).all()
    assert ((lower <= nominal) & (nominal <= upper) & (nominal == nominal[0])).all()


def test_results_follow_a_change_of_units(problem):
    X, y, _, evaluator = problem
    other = evaluate(X.assign(age=1e9 * X["age"] - 3e9, dose=-1e-9 * X["dose"]), 100 * y + 7)
    for field in ("value", "lower_bound", "nominal"):
        expected = 100 * getattr(evaluator.worst_case_, field) + 7
        assert getattr(other.worst_case_, field) == pytest.approx(expected, abs=0.01)


def test_results_follow_a_change_of_labels(problem):
    X, y, _, evaluator = problem
    labels = {"i": "z", "ii": "é", "iii": "a", "f": "woman", "m": "man", "a": "b", "b": "a"}
    relabelled = X.replace(labels).assign(site=X["site"].map(lambda site: -int(site[1:])))
    names = {"age": "years", "stage": "Grade"}
    edges = [tuple(names.get(node, node) for node in edge) for edge in MIXED_EDGES]
    shifted = [names.get(name, name) for name in SHIFTED]
    other = evaluate(relabelled.rename(columns=names), y, edges, uncertain=shifted)
    assert other.evaluate("b").value == pytest.approx(evaluator.worst_case_.value, abs=1e-4)


@pytest.mark.slow
def test_results_ignore_the_order_of_rows_columns_and_edges(problem):
    X, y, _, _ = problem
    rows = np.random.default_rng(0).permutation(len(X))
    first, second = (
        SEMRobustPolicy(SEMBoundEstimator(edges, action="act", environment="site")).fit(*logs)
        for edges, logs in [
            (MIXED_EDGES, (X, y)),
            (MIXED_EDGES[::-1], (X.iloc[rows, ::-1], y.iloc[rows])),
        ]
    )
    pd.testing.assert_frame_equal(first.bounds_.bounds_, second.bounds_.bounds_, atol=1e-7)
    assert first.worst_case_.value == pytest.approx(second.worst_case_.value, abs=1e-4)
    assert (first.predict(X) == second.predict(X)).mean() > 0.995


def test_a_level_that_was_hardly_logged_can_still_become_common():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=4000), "rare": np.arange(4000) < 3})
    y = X["x"] - 2 * X["rare"]
    bounds = SEMBoundEstimator(known_bounds=known(("rare", None, "intercept", -8, np.log(9))))
    worst = SEMRobustEvaluator(bounds).fit(X, y).worst_case_
    # The three logged rows make up 6% of their level, so their own x adds an error of about 0.03.
    assert worst.value == pytest.approx(X["x"].mean() - 2 * 0.9, abs=0.06)


def test_levels_that_the_logs_cannot_cover_are_flagged():
    rng = np.random.default_rng(0)
    flags = pd.DataFrame(rng.random((3000, 8)) < 0.05).add_prefix("flag")
    X = flags.assign(x=rng.normal(size=3000))
    table = known(*((name, None, "intercept", -4, 3) for name in flags))
    with pytest.warns(UserWarning, match="logs hardly hold"):
        SEMRobustEvaluator(SEMBoundEstimator(known_bounds=table)).fit(X, X["x"] - flags.sum(axis=1))


@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_the_logging_policy_responds_to_a_context_that_it_read(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000) if kind == "continuous" else 1.0 * (rng.random(20_000) < 0.03)
    treated = rng.random(20_000) < 1 / (1 + np.exp(1 - 2 * x))
    X = pd.DataFrame({"x": x, "act": np.where(treated, "b", "a")})
    table = known(("x", None, "intercept", -4, 1))
    bounds = SEMBoundEstimator([("x", "act"), ("act", "y")], action="act", known_bounds=table)
    worst = SEMRobustEvaluator(bounds).fit(X, -1.0 * treated + 0.01 * rng.normal(size=20_000))
    moved = 1 + rng.normal(size=200_000) if kind == "continuous" else rng.random(200_000) < 0.731
    expected = -(1 / (1 + np.exp(1 - 2 * moved))).mean()
    assert worst.worst_case_.value == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 9])
def test_every_seed_finds_the_deepest_of_several_basins(seed):
    """Wide slopes on shifting categories give minima that differ in many coefficients at once."""
    rng, levels = np.random.default_rng(seed), {name: MIXED_LEVELS[name] for name in SHIFTED[:3:2]}
    edges = [edge for edge in MIXED_EDGES if "bleed" not in edge]
    table = random_table(edges, levels, rng, actions="abc")
    X, y = site_logs(edges, table, levels, rng, shifted=SHIFTED, n_rows=100, spread=0.9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # sites this small can lack a level
        evaluator = evaluate(X, y, edges, pooling=None)
    values = [evaluator.set_params(random_state=state).evaluate("a").value for state in range(5)]
    assert np.ptp(values) < 1e-3 * y.std()
