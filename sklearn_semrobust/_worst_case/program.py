"""A sparse mixed-integer linear program, and its solution by HiGHS."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from .._state import Floats
from .settings import Settings

FEASIBILITY_TOLERANCE = 1e-5
Expression = list[tuple[int, float]]


@dataclass
class Program:
    """Minimise the cost, with bounds on the variables and on linear expressions of them."""

    cost: list[float] = field(default_factory=list)
    bounds: list[tuple[float, float]] = field(default_factory=list)
    binary: list[bool] = field(default_factory=list)
    rows: list[Expression] = field(default_factory=list)
    row_bounds: list[tuple[float, float]] = field(default_factory=list)

    def variable(self, lower: float, upper: float, *, cost: float = 0, binary: bool = False) -> int:
        self.cost.append(cost)
        self.bounds.append((lower, upper))
        self.binary.append(binary)
        return len(self.cost) - 1

    def constrain(self, row: Expression, lower: float = -np.inf, upper: float = np.inf) -> None:
        self.rows.append(row)
        self.row_bounds.append((lower, upper))

    def matrix(self) -> csr_array:
        rows = np.repeat(np.arange(len(self.rows)), [len(row) for row in self.rows])
        columns, entries = zip(*(entry for row in self.rows for entry in row), strict=True)
        where = (rows.astype(np.int32), np.array(columns, dtype=np.int32))
        return csr_array((entries, where), shape=(len(self.rows), len(self.cost)), dtype=float)

    def admits(self, point: Floats) -> bool:
        values = np.concatenate([point, self.matrix() @ point])
        lower, upper = np.array(self.bounds + self.row_bounds).T
        slack = FEASIBILITY_TOLERANCE * max(1.0, np.abs(point).max())
        return bool(((lower - slack <= values) & (values <= upper + slack)).all())


@dataclass(frozen=True)
class Solution:
    """The best point found, if any, and a proved bound on the cost."""

    point: Floats | None
    bound: float
    optimal: bool


def solve(program: Program, settings: Settings) -> Solution:
    constraints = LinearConstraint(program.matrix(), *np.array(program.row_bounds).T)
    # HiGHS's presolve has been seen to call feasible programs infeasible, and to break bounds.
    for presolve in (True, False):
        seconds = max(settings.seconds_left, 0.01)
        result = milp(
            program.cost,
            integrality=np.array(program.binary, dtype=int),
            bounds=Bounds(*np.array(program.bounds).T),
            constraints=constraints,
            options={"presolve": presolve, "time_limit": seconds, "mip_rel_gap": 1e-9},
        )
        valid = result.x is not None and program.admits(result.x)
        bound = result.get("mip_dual_bound") if any(program.binary) else None
        if result.status == 0 and valid:
            return Solution(result.x, result.fun if bound is None else bound, True)
        if result.status == 1:
            return Solution(result.x if valid else None, -np.inf if bound is None else bound, False)
    raise RuntimeError(
        f"HiGHS gave no valid solution ({result.message}). Check the bounds table for intervals "
        "of extreme size."
    )
