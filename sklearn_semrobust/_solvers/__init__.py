"""Mathematical programs, and the solvers that take them."""

from .gurobi import solve_with_gurobi
from .highs import solve_with_highs
from .program import Program, Solution
from .settings import Settings

SOLVERS = {"highs": solve_with_highs, "gurobi": solve_with_gurobi}


def solve(program: Program, settings: Settings) -> Solution:
    """Raises `Infeasible` if the program has no solution."""
    return SOLVERS[settings.solver](program, settings)
