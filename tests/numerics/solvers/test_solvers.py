"""Gurobi against HiGHS, and what Gurobi says when it cannot solve."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from oracle import Oracle, random_table, widened
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, sweep_percentiles
from sklearn_semrobust._numerics.solvers import SOLVERS

pytest.importorskip("gurobipy")
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*The worst case.*below", "ignore:The environments", "ignore:The published"
)
EDGES = [("x", "m"), ("act", "m"), ("m", "p"), ("m", "q"), ("p", "y"), ("q", "y"), ("x", "y")]


@pytest.fixture
def optima(monkeypatch):
    """Solves every program with both solvers, and records its kind and their optimal costs."""
    found, solvers = [], dict(SOLVERS)

    def both(program, settings):
        solutions = [solve(program, settings) for solve in solvers.values()]
        assert all(solution.optimal for solution in solutions)
        kind = "SOS2" if program.sos2 else "MILP" if any(program.binary) else "LP"
        found.append((kind, *(solution.point @ program.cost for solution in solutions)))
        return solutions[-1]

    monkeypatch.setitem(SOLVERS, "gurobi", both)
    return found


def problem(seed, levels=None, only=None):
    rng, levels = np.random.default_rng(seed), levels or {}
    table = random_table(EDGES, levels, rng)
    X = Oracle(EDGES, table, levels).sample(300, {"a": 0.5, "b": 0.5}, rng)
    table = table[table["variable"].isin(only or table["variable"])].reset_index(drop=True)
    ranges = {name: (None, None) for name in "xmpqy" if name not in levels}
    bounds = SEMBoundEstimator(EDGES, action="act", known_bounds=widened(table, len(table), rng))
    return bounds.set_params(value_ranges=ranges), X, X.pop("y")


@pytest.mark.parametrize(
    ("params", "levels", "only", "kind"),
    [
        ({}, {}, None, "MILP"),
        ({}, {}, ["x", "m"], None),
        ({"method": "two-stage", "subsample": 20}, {}, ["m"], "LP"),
        ({"method": "two-stage", "subsample": 4}, {}, None, "MILP"),
        ({"method": "two-stage", "subsample": 6}, {"p": [0, 1], "y": [0, 1]}, ["m", "p"], "SOS2"),
    ],
)
def test_both_solvers_reach_the_same_optimum(optima, params, levels, only, kind):
    for seed in range(5):
        bounds, X, y = problem(seed, levels, only)
        fit = SEMRobustEvaluator(bounds, solver="gurobi", **params).fit(X, y).worst_case_
        if not params:
            assert fit.exact
            assert fit.value == pytest.approx(
                SEMRobustEvaluator(bounds).fit(X, y).worst_case_.value
            )
    assert kind is None or kind in [found[0] for found in optima]
    for _, highs, gurobi in optima:
        assert highs == pytest.approx(gurobi, abs=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The mechanism of.*bends in 'yob'")
@pytest.mark.parametrize(("name", "subsample"), [("star", 12), ("voting", 15)])
def test_they_agree_on_real_trials(request, optima, name, subsample):
    data = request.getfixturevalue(name)
    X, y = data.X.iloc[:: len(data.X) // 20_000 + 1], data.y.iloc[:: len(data.X) // 20_000 + 1]
    bounds = SEMBoundEstimator(data.graph, **data.roles, center="min", uncertain="all")
    frozen = FrozenEstimator(bounds.fit(X, y))
    SEMRobustEvaluator(frozen, solver="gurobi", method="two-stage", subsample=subsample).fit(X, y)
    assert "SOS2" in [found[0] for found in optima]
    joint = SEMRobustEvaluator(frozen, solver="gurobi").fit(X, y).worst_case_.value
    assert joint == pytest.approx(SEMRobustEvaluator(frozen).fit(X, y).worst_case_.value)
    for _, highs, gurobi in optima:
        assert highs == pytest.approx(gurobi, abs=1e-5)


@pytest.mark.slow
def test_gurobi_is_silent_from_its_first_use(tmp_path):
    (tmp_path / "problem").write_bytes(pickle.dumps(problem(0)))
    code = (
        "import pickle; from sklearn_semrobust import SEMRobustEvaluator; "
        "bounds, X, y = pickle.load(open('problem', 'rb')); "
        "SEMRobustEvaluator(bounds, solver='gurobi', method='two-stage', subsample=3).fit(X, y)"
    )
    command = [sys.executable, "-W", "ignore", "-c", code]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=True)
    assert result.stdout + result.stderr == ""
    assert [path.name for path in tmp_path.iterdir()] == ["problem"]


def test_it_works_in_workers_and_its_fits_pickle():
    bounds, X, y = problem(0)
    evaluator = SEMRobustEvaluator(bounds, solver="gurobi", method="two-stage", subsample=4)
    table = sweep_percentiles(evaluator, X, y, percentiles=[100], policies=["a", "b"], n_jobs=2)
    stored = pickle.loads(pickle.dumps(evaluator.fit(X, y)))
    assert table["worst_case"].tolist() == pytest.approx([stored.evaluate(a).value for a in "ab"])


def test_options_reach_gurobi(tmp_path):
    bounds, X, y = problem(0)
    options = {"OutputFlag": 1, "LogToConsole": 0, "LogFile": str(tmp_path / "solve.log")}
    SEMRobustEvaluator(bounds, solver="gurobi", solver_options=options).fit(X, y)
    assert "Optimal solution found" in (tmp_path / "solve.log").read_text()
    with pytest.raises(RuntimeError, match=r"NoSuchOption.*solver_options"):
        SEMRobustEvaluator(bounds, solver="gurobi", solver_options={"NoSuchOption": 1}).fit(X, y)


def test_a_limit_gives_a_flagged_incumbent_with_a_valid_bound():
    bounds, X, y = problem(0)
    hurried = SEMRobustEvaluator(bounds, solver="gurobi", solver_options={"TimeLimit": 0})
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        worst = hurried.fit(X, y).worst_case_
    truth = SEMRobustEvaluator(bounds).fit(X, y).worst_case_.value
    assert worst.lower_bound <= truth <= worst.value + 1e-9


def test_a_program_too_large_for_the_licence_is_explained():
    bounds, X, y = problem(0)
    evaluator = SEMRobustEvaluator(bounds, solver="gurobi", method="two-stage", subsample=300)
    try:
        evaluator.set_params(time_limit=2).fit(X, y)
    except RuntimeError as error:
        assert "more than this Gurobi licence allows" in str(error)
    except ConvergenceWarning:
        pytest.skip("this Gurobi licence has no size limit")
    else:
        pytest.skip("this Gurobi licence has no size limit")


def test_an_expired_licence_says_to_upgrade(monkeypatch):
    gurobipy = pytest.importorskip("gurobipy")

    def expired(**_):
        raise gurobipy.GurobiError(gurobipy.GRB.Error.NO_LICENSE, "License expired 2025-11-24")

    monkeypatch.setattr(gurobipy, "Env", expired)
    bounds, X, y = problem(0)
    with pytest.raises(RuntimeError, match=r"expired.*pip install --upgrade gurobipy"):
        SEMRobustEvaluator(bounds, solver="gurobi").fit(X, y)


def test_a_missing_licence_is_explained(monkeypatch, tmp_path):
    monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "absent.lic"))
    bounds, X, y = problem(0)
    with pytest.raises(RuntimeError, match=r"no valid licence.*solver='highs'"):
        SEMRobustEvaluator(bounds, solver="gurobi").fit(X, y)
