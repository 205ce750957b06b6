"""Rows that stand for several rounds: weights, and rates with their trials."""

import numpy as np
import pandas as pd

from .._state import Floats, Ints
from .columns import as_numbers
from .messages import warn

# A rate may have been rounded to three decimals.
RATE_TOLERANCE = 5e-4
# Beyond this, any product looks whole.
LARGEST_CHECKED = 1e8


def as_counts(weights: Floats, repeats: Floats) -> tuple[Floats, Floats | None]:
    """Each row's weight, and that of each of its `repeats` if the weights are relative.

    Whole weights count rounds. Any others are scaled to add up to their effective sample size.
    """
    if are_counts(weights):
        return weights.round() * repeats, None
    each = weights / weights.max()
    each = each * ((repeats @ each) / (repeats @ each**2))
    return each * repeats, each if np.ptp(each) else None


def as_rounds(rates: Floats, trials: pd.Series) -> tuple[Ints, Floats, Floats]:
    """Split each row into its rounds that earned 1 and 0: their rows, rewards and numbers."""
    counts = as_numbers(trials)
    whole = np.zeros(len(rates), bool) if counts is None else np.isfinite(counts)
    if counts is None or not (whole := whole & (counts >= 1) & (counts == counts.round())).all():
        raise ValueError(
            f"The trials {trials.name!r} must be a whole number, at least 1, but are "
            f"{trials[~whole].tolist()[0]!r} or the like in {(~whole).sum()} rows. Give each row's "
            "number of rounds, and drop the rows that have none."
        )
    hits = (rates * counts).round()
    faulty = (rates < 0) | (rates > 1) | (np.abs(rates - hits / counts) > RATE_TOLERANCE)
    if faulty.any():
        raise ValueError(
            f"With the trials {trials.name!r}, y must be the share of a row's rounds that earned "
            f"1, but {rates[faulty][0]:g} is no such share of {counts[faulty][0]:g}. Divide counts "
            "of successes by their trials, and do not round the result."
        )
    hits = np.nan_to_num(hits)
    numbers = np.column_stack([hits, counts - hits])
    rows, missed = np.nonzero(numbers)
    return rows, np.where(np.isnan(rates[rows]), np.nan, 1.0 - missed), numbers[rows, missed]


def warn_if_rates(rewards: Floats, weights: Floats) -> None:
    if not (1 < weights.max() < LARGEST_CHECKED and are_counts(weights)):
        return
    rewards, weights = rewards[~np.isnan(rewards)], weights[~np.isnan(rewards)]
    totals = rewards * weights
    # One weight for all, such as 100, makes whole numbers of any rounded reward.
    telling = len(np.unique(weights)) > 1 or ((rewards >= 0) & (rewards <= 1)).all()
    if telling and not are_counts(rewards) and np.allclose(totals, totals.round(), 1e-7, 1e-6):
        warn(
            "y times sample_weight is always a whole number, as if y were the mean of that many "
            "rounds. Weights count identical rounds, so errors will be far too small and shifts "
            "false. For a rate of 0/1 rounds, pass their number as trials=... instead."
        )


def are_counts(weights: Floats) -> bool:
    """A count that was computed, as from a share, may be off by rounding."""
    return bool((np.abs(weights - weights.round()) <= 1e-12 * np.abs(weights)).all())
