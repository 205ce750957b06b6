"""Solving a program with HiGHS, through SciPy."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from .program import Infeasible, Program, Solution
from .settings import Settings

OPTIMAL, LIMIT_REACHED, INFEASIBLE = 0, 1, 2


def solve_with_highs(program: Program, settings: Settings) -> Solution:
    size, program = len(program.cost), _with_binary_sos2(program)
    constraints = LinearConstraint(program.matrix(), *np.reshape(program.row_bounds, (-1, 2)).T)
    # HiGHS's presolve has been seen to call feasible programs infeasible, and to break bounds.
    for retry in ({}, {"presolve": False}):
        options = {"presolve": True, "time_limit": max(settings.seconds_left, 0.01)}
        result = milp(
            program.cost,
            integrality=np.array(program.binary, dtype=int),
            bounds=Bounds(*np.array(program.bounds).T),
            constraints=constraints,
            options={**options, "mip_rel_gap": 1e-9, **settings.options, **retry},
        )
        point = result.x[:size] if result.x is not None and program.admits(result.x) else None
        bound = result.get("mip_dual_bound") if any(program.binary) else None
        if result.status == OPTIMAL and point is not None:
            return Solution(point, result.fun if bound is None else bound, True)
        # SciPy has no status for HiGHS's limits on nodes and solutions.
        if result.status == LIMIT_REACHED or "limit reached" in result.message:
            return Solution(point, -np.inf if bound is None else bound, False)
    raise (Infeasible if result.status == INFEASIBLE else RuntimeError)(
        f"HiGHS gave no valid solution ({result.message}). Check the bounds table for intervals "
        "of extreme size."
    )


def _with_binary_sos2(program: Program) -> Program:
    """One binary picks each set's segment, and a weight is positive only at that segment's ends."""
    parts = program.cost, program.bounds, program.binary, program.rows, program.row_bounds
    result = Program(*(part.copy() for part in parts))  # type: ignore[arg-type]
    for weights in program.sos2:
        segments = [result.variable(0, 1, binary=True) for _ in weights[1:]]
        result.constrain([(segment, 1) for segment in segments], 1, 1)
        for position, weight in enumerate(weights):
            beside = segments[max(position - 1, 0) : position + 1]
            result.constrain([(weight, 1), *((segment, -1) for segment in beside)], upper=0)
    return result
