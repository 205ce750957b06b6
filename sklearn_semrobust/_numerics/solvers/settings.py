"""How a worst case is to be solved.

``solver`` picks the solver of every linear and mixed-integer program, under both methods.

- ``"highs"`` (default). Licence: MIT; part of SciPy. SOS2: One binary for each segment.
  ``solver_options``: The ``options`` of ``scipy.optimize.milp``.
- ``"gurobi"``. Licence: Commercial. The licence that comes with ``gurobipy`` works offline, is for
  non-production use, and takes 2,000 variables and 2,000 constraints. SOS2: Native.
  ``solver_options``: Gurobi's parameters.

The joint method's programs have the size of the graph, so the bundled licence is usually enough.
Two-stage programs grow with ``subsample``; with several discrete variables, the bundled licence
takes 10 to 30 rows.

Gurobi finds a licence as it always does, for example through ``GRB_LICENSE_FILE``. Licence
parameters such as ``WLSACCESSID`` can go in ``solver_options`` too, but they then show in the
estimator's repr and pickle. Gurobi prints nothing unless you set ``OutputFlag``. Each solve has its
own environment, which is closed afterwards, so fits pickle and run in joblib workers.

- ``time_limit``, or a limit in ``solver_options``, is reached: The best SEM so far, with a
  ``ConvergenceWarning``. ``lower_bound`` still holds. A two-stage SEM may then break a range in
  some rows; if none was found, you get a ``TimeoutError``.
- No SEM keeps the value ranges: A ``ValueError`` that names a smallest set of ranges in conflict.
- The licence is missing, or too small for the program: A ``RuntimeError`` that says so, with the
  remedies.

``time_limit`` does not count the shift tests or the regressions. It is checked between steps, so a
solve can overrun it a little.

Every solution is checked against the constraints, and HiGHS is run again without presolve if it
fails.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass

from ..._state import Floats


@dataclass(frozen=True)
class Settings:
    """`options` go to the solver, and `deadline` is a reading of `time.monotonic`.

    Unless `thorough`, little work goes into the lower bound. `start` is where, in the unit
    cube, the minimum of a wider box was found.
    """

    solver: str
    options: Mapping[str, int | float | str]
    seed: int
    deadline: float
    thorough: bool = True
    start: Floats | None = None

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()
