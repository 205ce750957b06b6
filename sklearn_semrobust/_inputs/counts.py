"""Rows that stand for several rounds: weights, and means with their trials.

With ``trials``, ``y`` is the mean of that many rounds, and a row counts in a value in proportion to
them. Rows may differ in their true means, so errors follow how the rows scatter.

- **Rounds of 0 or 1.** All trials are whole, and every ``y`` is a share of them, to three decimals.
  If the rows scatter more than binomial rounds would (a score test at 0.05, about the means of each
  environment and action), each row is a cluster, unless ``cluster`` is given. Errors are then
  never below the binomial ones.
- **A cross-tabulation** of such rounds has one row for each environment, action and combination of
  columns that have up to 10 values and are not dates. It gives what its rounds would give. If its
  rows have rates of their own all the same, as with one row a day for a week, give each a
  ``cluster`` of its own.
- **Any other rounds**, as with revenue per order or events per year. Each row is one independent
  unit, and its trials, of any positive size, are its relative weight.

A whole ``sample_weight`` counts identical rows. Any other is relative.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._state import Bools, Floats, Ints
from .columns import as_numbers
from .messages import warn

# A rate may have been rounded to three decimals.
RATE_TOLERANCE = 5e-4
# Beyond this, any product looks whole.
LARGEST_CHECKED = 1e8
# Fewer rows may well have been repeated by hand.
MANY_ROWS = 200


@dataclass(frozen=True)
class Means:
    """Rewards that are each the mean of some `trials`, which came from the column `name`."""

    values: Floats
    trials: Floats
    name: object

    @classmethod
    def of(cls, values: Floats, column: pd.Series) -> "Means":
        trials = as_numbers(column)
        valid = np.zeros(len(values), bool) if trials is None else (trials > 0) & (trials < np.inf)
        if trials is None or not valid.all():
            raise ValueError(
                f"The trials {column.name!r} must be a positive number, but are "
                f"{column[~valid].tolist()[0]!r} or the like in {(~valid).sum()} rows. Give each "
                "row's number of rounds, and drop the rows that have none."
            )
        return cls(values, trials, column.name)

    def are_shares(self, tolerance: float = RATE_TOLERANCE) -> Bools:
        """The rows that could be so many rounds of 0 or 1."""
        nearest = (self.values * self.trials).round() / self.trials
        faulty = (self.values < 0) | (self.values > 1) | (np.abs(self.values - nearest) > tolerance)
        return _are_whole(self.trials) & ~faulty

    def are_successes(self) -> Bools:
        """The rows that could count the successes among their trials."""
        values = np.nan_to_num(self.values)
        return (
            _are_whole(self.trials) & _are_whole(values) & (values >= 0) & (values <= self.trials)
        )

    def check_not_of_binary_rounds(self) -> None:
        """Catch two slips that make shares look like means of other rounds."""
        if self.are_successes().all():
            raise ValueError(
                f"With the trials {self.name!r}, y must be the mean of a row's rounds, but it is "
                "always a whole number from 0 to the trials, like a count of successes. Divide "
                "counts by their trials, and do not round the result."
            )
        for digits in (1, 2):
            rounded = _are_whole(np.nan_to_num(self.values) * 10**digits).all()
            if rounded and self.are_shares(0.5 / 10**digits + 1e-12).all():
                warn(
                    f"y looks like shares of the trials {self.name!r} that were rounded to "
                    f"{0.1**digits:g}. Each row then counts as one unit, not as that many rounds "
                    "of 0 or 1. Do not round shares."
                )
                return

    def split(self) -> tuple[Ints, Floats, Floats]:
        """Each row's rounds that earned 1 and 0: their rows, rewards and numbers."""
        hits = np.nan_to_num((self.values * self.trials).round())
        numbers = np.column_stack([hits, self.trials.round() - hits])
        rows, missed = np.nonzero(numbers)
        rewards = np.where(np.isnan(self.values[rows]), np.nan, 1.0 - missed)
        return rows, rewards, numbers[rows, missed]


def as_counts(weights: Floats, repeats: Floats) -> tuple[Floats, Floats | None]:
    """Each row's weight, and that of each of its `repeats` if the weights are relative.

    Whole weights count rounds. Any others are as in `as_relative`.
    """
    if are_counts(weights):
        return weights.round() * repeats, None
    return as_relative(weights, repeats)


def as_relative(weights: Floats, repeats: Floats) -> tuple[Floats, Floats | None]:
    """As `as_counts`, scaled to add up to Kish's effective sample size, (sum w)^2 / sum w^2."""
    each = weights / weights.max()
    each = each * ((repeats @ each) / (repeats @ each**2))
    return each * repeats, each if np.ptp(each) else None


def warn_if_rates(rewards: Floats, weights: Floats) -> None:
    if not (1 < weights.max() < LARGEST_CHECKED and are_counts(weights)):
        return
    rewards, weights = rewards[~np.isnan(rewards)], weights[~np.isnan(rewards)]
    totals, uneven = rewards * weights, len(np.unique(weights)) > 1
    # One weight for all, such as 100, makes whole numbers of any rounded reward.
    telling = uneven or ((rewards >= 0) & (rewards <= 1)).all()
    if telling and not are_counts(rewards) and np.allclose(totals, totals.round(), 1e-7, 1e-6):
        sign = "y times sample_weight is always a whole number"
    # Rewards that were often equal within rows would be so between them too.
    elif uneven and (weights > 1).sum() >= MANY_ROWS and len(np.unique(rewards)) > len(rewards) / 2:
        sign = "sample_weight holds uneven whole numbers and y hardly ever repeats"
    else:
        return
    warn(
        f"{sign}, as if y were the mean of that many rounds. Whole weights count identical rounds, "
        "so errors will be far too small and shifts false. For a rate or another mean of rounds, "
        "pass their number as trials=... instead. If the weights are relative, divide them by "
        "their sum."
    )


def are_counts(weights: Floats) -> bool:
    return bool(_are_whole(weights).all())


def _are_whole(values: Floats) -> Bools:
    """A count that was computed, as from a share, may be off by rounding."""
    return np.abs(values - values.round()) <= 1e-12 * np.abs(values)
