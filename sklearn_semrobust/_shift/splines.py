"""Cubic B-splines at a fixed set of values, which are evaluated many times over."""

import numpy as np
from scipy.interpolate import BSpline

from .._state import Floats, Ints


class Splines:
    """The B-splines on fewer than 256 increasing `breaks`, which enclose the values.

    Only four are nonzero at any value. SciPy would combine them anew for each of the others.
    """

    def __init__(self, values: Floats, breaks: Floats):
        self.values, self.starts, self.size = values, breaks[:-1], len(breaks) + 2
        self.pieces = np.searchsorted(breaks[1:-1], values, side="right").astype(np.uint8)
        spline = BSpline(np.pad(breaks, 3, mode="edge"), np.eye(self.size), 3)
        pieces = np.arange(len(self.starts))
        nonzero = pieces, pieces + np.arange(4)[:, None]
        # Taylor coefficients at each piece's start, as powers by nonzero splines by pieces.
        self.taylor = np.array(
            [
                spline(self.starts, n)[nonzero] / factorial
                for n, factorial in enumerate((1, 1, 2, 6))
            ]
        )

    def at(self, points: slice | Ints) -> Floats:
        """Splines by points."""
        pieces = self.pieces[points].astype(np.intp)
        offsets = self.values[points] - self.starts[pieces]
        *lower, nonzero = self.taylor.take(pieces, axis=2, mode="clip")
        for coefficients in reversed(lower):
            nonzero *= offsets
            nonzero += coefficients
        n_points = len(pieces)
        result = np.zeros(self.size * n_points)
        places = pieces * n_points + np.arange(n_points)
        for step, values in enumerate(nonzero):
            result[step * n_points :][places] = values
        return result.reshape(self.size, n_points)
