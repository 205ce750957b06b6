"""The size of a run, and where it keeps its results."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from joblib import Memory

from .problems import true_worst_cases


@dataclass(frozen=True)
class Settings:
    cache: Path
    data: Path | None = None
    n_trials: int = 10
    rows: int = 5000
    n_sampled: int = 1000
    # For the two-stage programs that do not finish in any affordable time.
    time_limit: float = 5

    def truth(self, problem: dict[str, Any], policy: str) -> dict[str, float]:
        cached = Memory(self.cache / "truth", verbose=0).cache(true_worst_cases)
        return cached(problem, policy, self.n_sampled)
