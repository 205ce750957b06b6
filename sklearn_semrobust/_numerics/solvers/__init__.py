"""Mathematical programs, and the solvers that take them."""

from dataclasses import replace

import numpy as np

from ..._state import Floats
from .gurobi import solve_with_gurobi
from .highs import solve_with_highs
from .program import Infeasible, Program, Solution, linear_program
from .settings import Settings

SOLVERS = {"highs": solve_with_highs, "gurobi": solve_with_gurobi}


def solve(program: Program, settings: Settings) -> Solution:
    """Raises `Infeasible` if the program has no solution."""
    return SOLVERS[settings.solver](program, settings)


def solve_small(
    cost: Floats, matrix: Floats, most: Floats, bounds: Floats, settings: Settings
) -> Floats | None:
    """The optimum of a `linear_program`, if any. It takes no time, so has no deadline."""
    try:
        solution = solve(
            linear_program(cost, matrix, most, bounds), replace(settings, deadline=np.inf)
        )
    except Infeasible:
        return None
    return solution.point
