"""How a worst case is to be solved.

The rules for users are in doc/api_running.rst.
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
