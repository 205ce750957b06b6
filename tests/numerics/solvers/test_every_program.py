"""`solver` and its options serve every program, and a solver that stops gives its best point."""

import numpy as np
import pytest
from oracle import clinics

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy
from sklearn_semrobust._numerics import solvers
from sklearn_semrobust._numerics.solvers import Settings, solve
from sklearn_semrobust._numerics.solvers.program import Program


def test_a_node_limit_gives_the_best_point_and_a_bound():
    rng, program = np.random.default_rng(0), Program()
    weights = rng.integers(100, 1000, (8, 60))
    items = [program.variable(0, 1, cost=-it, binary=True) for it in weights.mean(axis=0) + 50]
    for row in weights:
        program.constrain(list(zip(items, row, strict=True)), upper=row.sum() / 2)
    solution = solve(program, Settings("highs", {"node_limit": 1}, 0, np.inf))
    assert not solution.optimal
    assert program.admits(solution.point) and solution.bound <= solution.point @ program.cost < 0


def test_a_trees_linear_program_goes_to_the_solver(monkeypatch):
    bounds = SEMBoundEstimator([("age", "y")], action="act", environment="site")
    tree = SEMRobustPolicy(bounds, max_depth=1, capacity={"b": 0.2})
    expected, options = tree.fit(*clinics()).worst_case_.value, []

    def gurobi(program, settings):
        options.append(settings.options)
        return solvers.solve_with_gurobi(program, settings)

    monkeypatch.setitem(solvers.SOLVERS, "gurobi", gurobi)
    monkeypatch.delitem(solvers.SOLVERS, "highs")
    tree.set_params(solver="gurobi", solver_options={"Threads": 1}).fit(*clinics())
    assert len(options) > 20 and all(it == {"Threads": 1} for it in options)
    assert tree.worst_case_.value == pytest.approx(expected, abs=0.01)
