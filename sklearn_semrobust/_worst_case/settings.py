"""How a worst case is to be solved."""

import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """`deadline` is a reading of `time.monotonic`."""

    seed: int
    deadline: float

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()
