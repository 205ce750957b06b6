"""Scoring forecasts against observed values, one by one and all together."""

import numpy as np
from scipy.special import ndtr, ndtri

from .._state import Floats

LEVEL = 0.05
# The tests' shares of the level. At a tenth each, the last two cost a shift of one standard
# deviation in ten environments under 2 points of its power: ndtr(sqrt(10) - 2.05) against 1.96.
SHIFT, TREND, SPREAD = 0.8, 0.1, 0.1


def scores(draws: Floats, observed: float, error: float) -> tuple[float, float]:
    """The quantile of `observed` and its CRPS, with its normal `error` added to the `draws`."""
    size = len(draws)
    noise = ndtri((np.random.default_rng(1).permutation(size) + 0.5) / size)
    noisy = np.sort(draws + error * noise)
    spread = noisy @ (2 * np.arange(size) + 1 - size) / size**2
    gaps = observed - draws
    quantile = ndtr(gaps / error) if error else (1 + np.sign(gaps)) / 2
    return float(quantile.mean()), float(np.abs(noisy - observed).mean() - spread)


def verdict(
    draws: Floats, observed: Floats, errors: Floats, places: Floats, *, seed: int
) -> tuple[float, str]:
    """The p-value, and what is most against the forecasts. `draws` are environments by worlds.

    Each world gives a table like the observed one, with the errors that its environments share.
    A statistic's p-value is its rank among those, and they combine by Bonferroni's rule.
    """
    noisy = draws + errors[:, None] * np.random.default_rng([seed, 6]).standard_normal(draws.shape)
    low, middle, high = np.quantile(noisy, [0.1, 0.5, 0.9], axis=1, keepdims=True)
    residuals = np.column_stack([observed, noisy]) - middle
    residuals /= np.where(high > low, high - low, 1)
    has_order = len(places) > 2 and not np.isnan(places).any()
    order = places - places.mean() if has_order else np.zeros(len(places))
    # A correlation, since a forecast that has missed a trend is the wider for it.
    shifts, trends = residuals.sum(axis=0), order @ residuals / (residuals.std(axis=0) + 1e-300)
    tests = [
        (SHIFT, abs(shifts), f"lie {'below' if shifts[0] < 0 else 'above'} the forecasts"),
        (
            TREND,
            abs(trends),
            f"have a {'falling' if trends[0] < 0 else 'rising'} trend that the forecasts lack",
        ),
        (SPREAD, (residuals**2).sum(axis=0), "scatter more than the forecasts allow"),
    ]
    chances = [np.mean(statistic >= statistic[0]) / share for share, statistic, _ in tests]
    return min(float(min(chances)), 1.0), tests[int(np.argmin(chances))][2]
