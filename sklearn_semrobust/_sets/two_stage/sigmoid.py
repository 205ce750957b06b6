"""The piecewise-linear sigmoid."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ..._state import Floats

PUBLISHED_POINTS = np.array([[-3, 3], [0.05, 0.95]])
# Quantiles of a logistic distribution of this scale give the segments about equal errors.
SPACING = 2.5
BISECTIONS = 36


@dataclass(frozen=True)
class Sigmoid:
    """Straight lines between the points (`x`, `y`), whose outermost are at 0 and 1."""

    x: Floats
    y: Floats

    @classmethod
    def spanning(cls, lowest: float, highest: float, n_breakpoints: int) -> "Sigmoid":
        n_even = n_breakpoints - n_breakpoints % 2
        x = SPACING * logit(np.arange(1, n_even - 1) / (n_even - 1))
        x, y = PUBLISHED_POINTS if n_even == 4 else (x, expit(x))
        if n_breakpoints % 2:
            x, y = np.insert(x, len(x) // 2, 0), np.insert(y, len(y) // 2, 0.5)
        return cls(np.r_[min(lowest, x[0] - 1), x, max(highest, x[-1] + 1)], np.r_[0, y, 1])

    def __call__(self, log_odds: Floats) -> Floats:
        return np.interp(log_odds, self.x, self.y)

    def normaliser(self, log_odds: Floats) -> Floats:
        """What to take from every level's log-odds, along the first axis, for a sum of one."""
        low, high = log_odds.max(axis=0) - self.x[-1], log_odds.max(axis=0) - self.x[0]
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            too_much = self(log_odds - middle).sum(axis=0) > 1
            low, high = np.where(too_much, middle, low), np.where(too_much, high, middle)
        return high
