"""The row-wise program, against the joint method and closed forms."""

import numpy as np
import pandas as pd
import pytest
from oracle import MIXED_EDGES, MIXED_LEVELS, Oracle, clinics, known, random_table, site_logs
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy
from sklearn_semrobust._sets.two_stage import worst_sem
from sklearn_semrobust._sets.two_stage.rows import RowModel
from sklearn_semrobust._sets.two_stage.sigmoid import Sigmoid
from sklearn_semrobust.datasets import make_benchmark

pytestmark = pytest.mark.filterwarnings(
    "ignore:The worst case.*below every observed", "ignore:The published non-negativity"
)
OPEN = (None, None)
TWO_STAGE = {"method": "two-stage"}


def test_the_papers_worked_value():
    assert Sigmoid.spanning(-10, 10, 4)(-2) == pytest.approx(0.2)


def test_the_error_falls_as_breakpoints_are_added():
    x = np.linspace(-10, 10, 2001)
    curves = [Sigmoid.spanning(-10, 10, count) for count in range(4, 21)]
    errors = np.array([np.abs(curve(x) - expit(x)).max() for curve in curves])
    assert [len(curve.x) for curve in curves] == list(range(4, 21))
    assert (np.diff(errors) <= 1e-12).all()
    assert (np.diff(errors[::2]) < 0).all()
    assert errors[-1] < 0.005


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_the_program_takes_the_sigmoid_at_minus_two_for_a_fifth(solver):
    """y = 5 + b may not fall below 5.2, so the log-odds stop where the program gives b 0.2."""
    X, table = pd.DataFrame({"b": np.arange(100) % 2}), known(("b", None, "intercept", -8, 8))
    y = 5 + X["b"] + 1e-6 * np.arange(100)
    bounds = SEMBoundEstimator(known_bounds=table, value_ranges={"y": (5.2, None)})
    for breakpoints, expected in [(4, -2), (40, np.log(0.2 / 0.8))]:
        evaluator = SEMRobustEvaluator(bounds, **TWO_STAGE, solver=solver, breakpoints=breakpoints)
        worst = evaluator.fit(X, y).worst_case_
        assert worst.mechanisms["value"][0] == pytest.approx(expected, abs=0.01)


def test_a_range_binds_the_true_probability():
    X, table = pd.DataFrame({"x": np.arange(100) // 50}), known(("y", None, "intercept", -3, 3))
    bounds = SEMBoundEstimator(known_bounds=table, value_ranges={"y": (0.25, 1)})
    worst = SEMRobustEvaluator(bounds, **TWO_STAGE).fit(X, np.arange(100) % 2).worst_case_
    assert worst.value == pytest.approx(0.25, abs=1e-4)


def positive_diamond(seed):
    """Linear equations whose parents stay positive throughout the box."""
    rng = np.random.default_rng(seed)
    edges = [("x", "m"), ("act", "m"), ("m", "p"), ("m", "q"), ("p", "y"), ("q", "y"), ("x", "y")]
    table = random_table(edges, {}, rng)
    intercepts = table["term"] == "intercept"
    table.loc[intercepts, "value"] += table["variable"].map({"x": 6, "m": 20}).fillna(80)
    X = Oracle(edges, table).sample(500, {"a": 0.5, "b": 0.5}, rng)
    table = table[(table["variable"] != "x") & (table["term"] != "noise_scale")]
    table = table.assign(lower=table["value"] - 0.2, upper=table["value"] + 0.2)
    ranges = {"y": OPEN}
    bounds = SEMBoundEstimator(edges, action="act", center=None, known_bounds=table)
    return bounds.set_params(value_ranges=ranges), X, X.pop("y")


# Intercepts at zero are far from the data, so their estimates are rough.
@pytest.mark.filterwarnings("ignore:known_bounds for.*lie far")
@pytest.mark.parametrize("seed", range(6))
def test_both_methods_agree_under_the_papers_assumptions(seed):
    bounds, X, y = positive_diamond(seed)
    joint, published = (SEMRobustEvaluator(bounds, **p).fit(X, y) for p in ({}, TWO_STAGE))
    for policy in [None, "a", "b", lambda contexts: np.where(contexts["x"] > 6, "a", "b")]:
        worst = published.evaluate(policy)
        assert worst.value == pytest.approx(joint.evaluate(policy).value, abs=1e-6)
        assert (worst.lower_bound, worst.exact) == (-np.inf, False)
    learned = [SEMRobustPolicy(bounds, **p).fit(X, y).worst_case_.value for p in ({}, TWO_STAGE)]
    assert learned[0] == pytest.approx(learned[1], abs=0.01)


def test_they_part_where_a_context_shifts():
    """x ~ N(m, 1) with m in [-1, 1]; a gives x and b gives -2x."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=2000), "act": rng.choice(["a", "b"], 2000)})
    y = np.where(X["act"] == "a", X["x"], -2 * X["x"])
    bounds = SEMBoundEstimator(action="act", known_bounds=known(("x", None, "intercept", -1, 1)))
    values = [
        SEMRobustEvaluator(bounds, policy="a", **params).fit(X, y).worst_case_.value
        for params in ({}, TWO_STAGE)
    ]
    assert values == pytest.approx([-1, 1])


def noisy_line():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(size=3000)})
    return X, 10 + X["x"] + rng.normal(size=3000), known(("y", None, "intercept", -20, 20))


@pytest.mark.parametrize(
    ("params", "floor"),
    [({}, "logged"), ({"center": None}, 0), ({"value_ranges": {"y": (3, 99)}}, 3)],
)
def test_rows_outside_the_subsample_keep_their_range(params, floor):
    X, y, table = noisy_line()
    bounds = SEMBoundEstimator(known_bounds=table, **params)
    worst = SEMRobustEvaluator(bounds, **TWO_STAGE, subsample=5).fit(X, y).worst_case_
    room = 0 if floor == "logged" else y.min() - floor
    assert worst.value == pytest.approx(y.mean() - room, abs=1e-3)


@pytest.mark.parametrize("center", ["min", "mean"])
def test_the_sem_that_is_read_back_keeps_every_range(center):
    rng = np.random.default_rng(1)
    table, shifted = random_table(MIXED_EDGES, MIXED_LEVELS, rng), ["age", "stage", "dose", "y"]
    X, y = site_logs(MIXED_EDGES, table, MIXED_LEVELS, rng, shifted=shifted, n_rows=200)
    roles = {"action": "act", "environment": "site", "uncertain": shifted, "center": center}
    bounds = SEMBoundEstimator(MIXED_EDGES, **roles)
    evaluator = SEMRobustEvaluator(bounds, policy="a", **TWO_STAGE, subsample=4).fit(X, y)
    worst, rows = evaluator.worst_case_, RowModel(evaluator.bounds_._sem, 4)
    values = rows.spans(*[evaluator._stage.model] * 2, limited=False).values
    assert all((values[index][0] >= low - 1e-4).all() for index, (low, _) in rows.limits.items())
    table = worst.mechanisms
    assert table["value"].between(table["lower"] - 1e-12, table["upper"] + 1e-12).all()
    assert Oracle(MIXED_EDGES, table, MIXED_LEVELS).mean("a") == pytest.approx(
        worst.value, abs=0.02
    )
    assert SEMRobustEvaluator(bounds, policy="a").fit(X, y).worst_case_.value <= worst.value


def test_levels_sum_to_one_and_the_worst_level_gains():
    kind = np.array(list("ppqqqr") * 50)
    X, y = pd.DataFrame({"kind": kind}), pd.Series(kind).map({"p": 2.5, "q": 1, "r": 0})
    bounds = SEMBoundEstimator(known_bounds=known(("kind", None, "intercept", -2, 1)))
    evaluator = SEMRobustEvaluator(bounds, **TWO_STAGE).fit(X, y + np.arange(300) * 1e-9)
    odds = np.exp([-2, 0, 1])
    assert evaluator.worst_case_.value == pytest.approx(odds @ [2.5, 1, 0] / odds.sum(), abs=1e-5)


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_ranges_in_conflict_are_named(solver):
    X, _, _ = noisy_line()
    X = X.assign(z=X["x"] ** 2)
    table = known(("x", None, "intercept", -9, 9), ("z", None, "intercept", -9, 9))
    ranges = {"x": (3, None), "y": (None, 2), "z": (-50, 50)}
    edges = [("x", "y"), ("z", "y")]
    bounds = SEMBoundEstimator(edges, known_bounds=table, value_ranges=ranges)
    with pytest.raises(ValueError, match=r"infeasible.*ranges of 'x', 'y'\. Widen"):
        SEMRobustEvaluator(bounds, **TWO_STAGE, solver=solver).fit(X, X["x"] + 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The environments")
def test_a_time_limit_gives_a_flagged_incumbent(star, monkeypatch):
    real = worst_sem.solve

    def hurried(program, settings):
        late = type(settings)(settings.solver, {}, settings.seed, deadline=0.0)
        return real(program, late if program.sos2 else settings)

    monkeypatch.setattr(worst_sem, "solve", hurried)
    bounds = SEMBoundEstimator(star.graph, **star.roles, center="min", pooling=None)
    with pytest.warns(ConvergenceWarning, match="time_limit was reached"):
        evaluator = SEMRobustEvaluator(bounds, policy="small", **TWO_STAGE)
        worst = evaluator.fit(star.X, star.y).worst_case_
    assert star.y.min() < worst.value < worst.nominal


@pytest.mark.parametrize(("name", "value"), [("breakpoints", 3), ("subsample", 0.5)])
def test_bad_counts_are_named(name, value):
    X, y, table = noisy_line()
    with pytest.raises(ValueError, match=f"{name} must be a whole number"):
        SEMRobustEvaluator(SEMBoundEstimator(known_bounds=table), **{name: value}).fit(X, y)


def test_its_parameters_are_not_ignored_in_silence():
    X, y, table = noisy_line()
    with pytest.warns(UserWarning, match="subsample is used only with method='two-stage'"):
        SEMRobustEvaluator(SEMBoundEstimator(known_bounds=table), subsample=9).fit(X, y)


def test_the_default_floor_is_flagged_and_admits_the_nominal_model():
    X, y = clinics()
    bounds = SEMBoundEstimator(action="act", environment="site")
    with pytest.warns(UserWarning, match="non-negativity binds for 'y'"):
        worst = SEMRobustEvaluator(bounds, **TWO_STAGE).fit(X[["act", "site"]], y).worst_case_
    assert worst.value <= worst.nominal


@pytest.mark.filterwarnings("ignore:The parents.*collinear", "ignore:A shift of.*may be missed")
@pytest.mark.parametrize("seed", range(10))
def test_the_default_floors_leave_a_solution_no_better_than_the_nominal_one(seed):
    data = make_benchmark(1000, uncertain=2, random_state=seed)
    bounds = SEMBoundEstimator(data.graph, **data.roles, center="min", pooling=None)
    worst = SEMRobustEvaluator(bounds, **TWO_STAGE, subsample=30).fit(data.X, data.y).worst_case_
    assert worst.value <= worst.nominal + 0.005
