"""A sparse mixed-integer linear program, in no solver's terms."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from ..._state import Floats

FEASIBILITY_TOLERANCE = 1e-5
Expression = list[tuple[int, float]]


class Infeasible(RuntimeError):
    """The solver found that no point meets the constraints."""


@dataclass
class Program:
    """Minimise the cost, with bounds on the variables and on linear expressions of them.

    Each list in `sos2` holds weights from 0 to 1, of which only two neighbours may be positive.
    """

    cost: list[float] = field(default_factory=list)
    bounds: list[tuple[float, float]] = field(default_factory=list)
    binary: list[bool] = field(default_factory=list)
    rows: list[Expression] = field(default_factory=list)
    row_bounds: list[tuple[float, float]] = field(default_factory=list)
    sos2: list[list[int]] = field(default_factory=list)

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
        columns = [column for row in self.rows for column, _ in row]
        entries = [entry for row in self.rows for _, entry in row]
        where = (rows.astype(np.int32), np.array(columns, dtype=np.int32))
        matrix = csr_array((entries, where), shape=(len(self.rows), len(self.cost)), dtype=float)
        matrix.sum_duplicates()  # SciPy 1.13.0 leaves them, and HiGHS refuses them
        return matrix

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


def linear_program(cost: Floats, matrix: Floats, most: Floats, bounds: Floats) -> Program:
    """Minimise ``cost @ x`` where ``matrix @ x <= most``. `bounds` are variables by their ends."""
    program = Program(cost.tolist(), list(map(tuple, bounds.tolist())), [False] * len(cost))
    for row, upper in zip(matrix, most, strict=True):
        program.constrain([(it, row[it]) for it in np.flatnonzero(row).tolist()], upper=upper)
    return program
