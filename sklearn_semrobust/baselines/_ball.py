"""The lowest mean within a Kullback-Leibler ball around a discrete distribution."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import rel_entr

from .._state import Floats

# The range of log(span / temperature). Beyond it, the answer is the mean or the lowest value.
LOG_TILTS = (-30.0, 0.0, 3.0, 8.0, 40.0, 700.0)
BISECTIONS = 55


def lowest_mean(values: Floats, mass: Floats, radius: float) -> tuple[float, float]:
    """Return the minimum, and the temperature t of the dual max -t log E exp(-v / t) - t radius.

    The dual's slope is the divergence of the distribution tilted by exp(-v / t), less the radius.
    That is monotone in t, so a bracketed root always converges. If the ball reaches the point mass
    on the lowest value, there is no root, and t is 0.
    """
    values, mass = values[mass > 0], mass[mass > 0] / mass.sum()
    lowest, span = float(values.min()), float(np.ptp(values))
    if span == 0:
        return lowest, np.inf
    gaps = (values - lowest) / span  # no exponent is positive, and one is zero
    if radius >= -np.log(mass[gaps == 0].sum()) and radius > 0:
        return lowest, 0.0

    def tilted(log_tilt: float) -> tuple[float, float]:
        """The mean gap, and the divergence less the radius."""
        tilt = np.exp(log_tilt)
        weights = mass * np.exp(-tilt * gaps)
        gap = weights @ gaps / weights.sum()
        return gap, -tilt * gap - np.log(weights.sum()) - radius

    low = LOG_TILTS[0]
    if radius == 0 or tilted(low)[1] >= 0:
        return float(mass @ values), np.inf
    for high in LOG_TILTS[1:]:
        if tilted(high)[1] >= 0:
            root = brentq(lambda at: tilted(at)[1], low, high, xtol=1e-12, maxiter=500)
            return float(lowest + span * tilted(root)[0]), float(span * np.exp(-root))
        low = high
    return lowest, 0.0


def lowest_chances(chances: Floats, radius: float) -> Floats:
    """`lowest_mean` for many distributions on 0 and 1 at once."""
    if radius == 0:
        return chances
    low, high = np.zeros_like(chances), chances
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        inside = rel_entr(middle, chances) + rel_entr(1 - middle, 1 - chances) <= radius
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    return np.where(chances == 1, 1.0, low)
