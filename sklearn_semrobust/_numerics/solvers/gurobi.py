"""Solving a program with Gurobi. Its objects do not pickle, so none outlives a call."""

from typing import TYPE_CHECKING

import numpy as np

from .program import Infeasible, Program, Solution
from .settings import Settings

if TYPE_CHECKING:
    import gurobipy


def solve_with_gurobi(program: Program, settings: Settings) -> Solution:
    try:
        import gurobipy
    except ImportError as error:
        raise ImportError("solver='gurobi' needs gurobipy. Install it, or use 'highs'.") from error
    seconds = min(max(settings.seconds_left, 0.01), gurobipy.GRB.INFINITY)
    # Output must be off before the environment starts, or it prints a banner.
    options = {"OutputFlag": 0, "MIPGap": 1e-9, "TimeLimit": seconds, **settings.options}
    try:
        with gurobipy.Env(params=options) as environment, gurobipy.Model(env=environment) as model:
            return _solve(program, model, gurobipy.GRB)
    except gurobipy.GurobiError as error:
        raise RuntimeError(_explain(error, program, gurobipy.GRB)) from None


def _solve(program: Program, model: "gurobipy.Model", constants: "type[gurobipy.GRB]") -> Solution:
    lower, upper = np.array(program.bounds).T
    kinds = np.where(program.binary, constants.BINARY, constants.CONTINUOUS)
    point = model.addMVar(len(kinds), lb=lower, ub=upper, obj=np.array(program.cost), vtype=kinds)
    matrix, (least, most) = program.matrix(), np.reshape(program.row_bounds, (-1, 2)).T
    for sense, rows, sides in [
        (constants.EQUAL, least == most, least),
        (constants.GREATER_EQUAL, (least < most) & np.isfinite(least), least),
        (constants.LESS_EQUAL, (least < most) & np.isfinite(most), most),
    ]:
        if rows.any():
            model.addMConstr(matrix[np.flatnonzero(rows)], point, sense, sides[rows])
    variables = point.tolist()
    for weights in program.sos2:
        model.addSOS(constants.SOS_TYPE2, [variables[weight] for weight in weights])
    model.optimize()

    # Every program here is bounded.
    if model.Status in (constants.INFEASIBLE, constants.INF_OR_UNBD):
        raise Infeasible("Gurobi found the program infeasible.")
    if model.Status == constants.INTERRUPTED:
        raise KeyboardInterrupt
    optimal = model.Status == constants.OPTIMAL
    found = np.array(point.X) if model.SolCount and program.admits(np.array(point.X)) else None
    if model.Status == constants.NUMERIC or (optimal and found is None):
        raise RuntimeError(
            "Gurobi met numerical trouble. Check the bounds table for intervals of extreme size."
        )
    if optimal and not model.IsMIP:
        return Solution(found, model.ObjVal, True)
    bound = getattr(model, "ObjBound", -np.inf) if model.IsMIP else -np.inf
    return Solution(found, bound if bound > -constants.INFINITY else -np.inf, optimal)


def _explain(
    error: "gurobipy.GurobiError", program: Program, constants: "type[gurobipy.GRB]"
) -> str:
    if error.errno == constants.Error.SIZE_LIMIT_EXCEEDED:
        return (
            f"The program has {len(program.cost)} variables and {len(program.rows)} constraints, "
            "more than this Gurobi licence allows (the one bundled with gurobipy takes 2,000 of "
            "each). Use solver='highs', a smaller `subsample`, or a full licence."
        )
    if "expired" in str(error).lower():
        return (
            f"Gurobi's licence has expired ({error}). If it is the one bundled with gurobipy, "
            "upgrade that: pip install --upgrade gurobipy. Or renew your own, or use "
            "solver='highs'."
        )
    if error.errno == constants.Error.NO_LICENSE:
        return (
            f"Gurobi has no valid licence ({error}). Point GRB_LICENSE_FILE at one, give its "
            "details in solver_options, or use solver='highs'."
        )
    return f"Gurobi failed: {error}. Check solver_options, or use solver='highs'."
