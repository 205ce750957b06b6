"""Rows that stand for several rounds: weights, and means with their trials.

The rules for users are in doc/api_inputs.rst.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._state import Bools, Floats, Ints
from ..columns import as_numbers
from ..messages import warn
from .summaries import summarised_rounds

# A rate may have been rounded to three decimals.
RATE_TOLERANCE = 5e-4
# Beyond this, any product looks whole.
LARGEST_CHECKED = 1e8
# Fewer rows may well have been repeated by hand.
MANY_ROWS = 200
# A published standard deviation may be off by this share, beside its last decimal.
DEVIATION_TOLERANCE = 0.02


@dataclass(frozen=True)
class Means:
    """Rewards that are each the mean of some `trials`, which came from the column `name`.

    The rounds' standard `deviations` may be known too, from the column `deviations_name`.
    """

    values: Floats
    trials: Floats
    name: object
    deviations: Floats | None = None
    deviations_name: object = None

    @classmethod
    def of(
        cls, values: Floats, column: pd.Series | None, y_std: pd.Series | None
    ) -> "Means | None":
        if column is None:
            if y_std is None:
                return None
            raise ValueError(
                f"The y_std {y_std.name!r} is the spread of a row's rounds, but their number is "
                "not given. Name its column with trials=..., or pass its values as trials=..."
            )
        trials = as_numbers(column)
        valid = np.zeros(len(values), bool) if trials is None else (trials > 0) & (trials < np.inf)
        if trials is None or not valid.all():
            raise ValueError(
                f"The trials {column.name!r} must be a positive number, but are "
                f"{column[~valid].tolist()[0]!r} or the like in {(~valid).sum()} rows. Give each "
                "row's number of rounds, and drop the rows that have none."
            )
        if y_std is None:
            return cls(values, trials, column.name)
        if (partial := ~_are_whole(trials)).any():
            raise ValueError(
                f"With the y_std {y_std.name!r}, the trials {column.name!r} count rounds, but are "
                f"{trials[partial][0]:g} or the like in {partial.sum()} rows. Round them, or leave "
                "y_std out if they are an exposure."
            )
        deviations = _read_deviations(y_std, (trials > 1.5) & ~np.isnan(values))
        return cls(values, trials.round(), column.name, deviations, y_std.name)

    @property
    def are_rounds(self) -> bool:
        """Whether the rows count as their rounds, and not each as one unit."""
        return self.deviations is not None or bool(self.are_shares().all())

    @property
    def kinds(self) -> list[Bools]:
        """Each of these decides how rows are read, or refused, if it is true of them all."""
        return [self.are_shares(), self.are_successes(), self._have_binomial_errors()]

    def are_shares(self, tolerance: float | Floats = RATE_TOLERANCE) -> Bools:
        """The rows that could be so many rounds of 0 or 1."""
        nearest = (self.values * self.trials).round() / self.trials
        agrees = np.ones(nearest.shape, dtype=bool)
        if self.deviations is not None:
            tolerance = np.maximum(tolerance, _rounding(self.values))
            agrees = self._are_binomial(self.deviations, nearest)
        faulty = (self.values < 0) | (self.values > 1) | (np.abs(self.values - nearest) > tolerance)
        return _are_whole(self.trials) & ~faulty & agrees

    def _are_binomial(self, deviations: Floats, nearest: Floats) -> Bools:
        """Whether they are sqrt(p (1 - p)), with either ddof, for y or the `nearest` share."""
        shares = np.nan_to_num([self.values, nearest]).clip(0, 1)
        spreads, slack = np.sqrt(shares * (1 - shares)), _rounding(deviations)
        low = spreads.min(axis=0) * (1 - DEVIATION_TOLERANCE) - slack
        high = spreads.max(axis=0) * np.sqrt(self.trials / np.maximum(self.trials - 1, 1))
        high = high * (1 + DEVIATION_TOLERANCE) + slack
        # Rounding leaves a share of 0 or 1 as it is. Tiny amounts would else pass for zeros.
        is_lost = (nearest % 1 == 0) & (self.values % 1 > 0)
        return (deviations >= low) & (deviations <= high) & ~is_lost

    def _have_binomial_errors(self) -> Bools:
        """The shares whose deviation is that of their mean."""
        if self.deviations is None:
            return np.zeros(len(self.values), bool)
        return replace(self, deviations=self.deviations * np.sqrt(self.trials)).are_shares()

    def are_successes(self) -> Bools:
        """The rows that could count the successes among their trials."""
        values = np.nan_to_num(self.values)
        return _are_whole(values) & replace(self, values=values / self.trials).are_shares()

    def check_not_of_binary_rounds(self) -> None:
        """Catch the slips that make shares look like means of other rounds."""
        if self.are_successes().all():
            raise ValueError(
                f"With the trials {self.name!r}, y must be the mean of a row's rounds, but it is "
                "always a whole number from 0 to the trials, like a count of successes. Divide "
                "counts by their trials, and do not round the result."
            )
        if self._have_binomial_errors().all():
            raise ValueError(
                f"The y_std {self.deviations_name!r} holds the standard errors of shares, not the "
                "standard deviations of their rounds. Leave it out, since shares need none, or "
                f"multiply it by the square root of the trials {self.name!r}."
            )
        for digits in (1, 2) if self.deviations is None else ():
            rounded = _are_whole(np.nan_to_num(self.values) * 10**digits).all()
            if rounded and self.are_shares(0.5 / 10**digits + 1e-12).all():
                warn(
                    f"y looks like shares of the trials {self.name!r} that were rounded to "
                    f"{0.1**digits:g}. Each row then counts as one unit, not as that many rounds "
                    "of 0 or 1. Do not round shares."
                )
                return

    def check_deviations(self, *, is_amount: bool) -> None:
        """Rounds that are zero or more have at most the deviation ``mean * sqrt(trials)``."""
        if self.deviations is None:
            return
        most = (self.values + _rounding(self.values)) * np.sqrt(self.trials)
        wide = (self.values >= 0) & (self.deviations > most * (1 + DEVIATION_TOLERANCE) + 1e-300)
        if is_amount and wide.any():
            raise ValueError(
                f"In {wide.sum()} rows, the y_std {self.deviations_name!r} is larger than rounds "
                "that are zero or more can have, given their mean. Check that it is no variance, "
                "or leave the outcome out of `families`."
            )
        told = self.deviations > 0
        if _fall_as_errors_do(self.deviations[told], self.trials[told]):
            warn(
                f"The y_std {self.deviations_name!r} falls with the square root of the trials "
                f"{self.name!r}, as a standard error does. It must be the standard deviation of "
                "the rounds, or errors will be far too small. Multiply a standard error by "
                "that root."
            )

    def split(self, *, are_shares: bool, is_amount: bool) -> tuple[Ints, Floats, Floats]:
        """Each row's groups of equal rounds: their rows, rewards and numbers."""
        if self.deviations is not None and not are_shares:
            return summarised_rounds(self.values, self.deviations, self.trials, is_amount=is_amount)
        hits = np.nan_to_num((self.values * self.trials).round())
        numbers = np.column_stack([hits, self.trials.round() - hits])
        rows, missed = np.nonzero(numbers)
        rewards = np.where(np.isnan(self.values[rows]), np.nan, 1.0 - missed)
        return rows, rewards, numbers[rows, missed]


def _read_deviations(column: pd.Series, needed: Bools) -> Floats:
    """They are zero where none is `needed`."""
    if (numbers := as_numbers(column)) is None:
        raise ValueError(
            f"The y_std {column.name!r} holds text or other objects. Convert it with "
            "pandas.to_numeric."
        )
    if gaps := np.count_nonzero(np.isnan(numbers) & needed):
        raise ValueError(
            f"The y_std {column.name!r} is missing in {gaps} rows that have several rounds and a "
            "reward. Fill it in, as with the standard deviation of similar studies."
        )
    if (faulty := (numbers < 0) | np.isinf(numbers)).any():
        raise ValueError(
            f"The y_std {column.name!r} must be finite and zero or more, but is "
            f"{numbers[faulty][0]:g} or the like in {faulty.sum()} rows. Give the standard "
            "deviation of each row's rounds, unscaled."
        )
    return np.where(needed, numbers, 0.0)


def _rounding(values: Floats) -> Floats:
    """The most that each has lost, if it was rounded to two decimals or to three."""
    digits = [_are_whole(values * 100), _are_whole(values * 1000)]
    return np.select(digits, [5e-3 + 1e-12, RATE_TOLERANCE + 1e-12]) * (values != 0)


def _fall_as_errors_do(deviations: Floats, trials: Floats) -> bool:
    """Whether, in logarithms, their slope on the trials is near -1/2 and explains most of them."""
    if len(np.unique(trials)) < 4 or not np.ptp(deviations):
        return False
    x, y = np.log(trials), np.log(deviations)
    correlation = np.corrcoef(x, y)[0, 1]
    # The arms of one study are alike in both, so the rows count half.
    is_plain = correlation**2 > max(0.5, 25 / (25 + len(x) / 2 - 1))
    return bool(is_plain and abs(correlation * y.std() / x.std() + 0.5) < 0.15)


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
