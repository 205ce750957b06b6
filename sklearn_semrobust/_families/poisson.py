"""A count, whose mean is the exponential of its predictor.

The rules for users are in doc/api_inputs.rst.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import betainc, pdtrc

from .._numerics.regression.cells import Cells
from .._numerics.regression.fitting import fit_pooled
from .._state import Bools, Floats, Ints
from .base import Levelled
from .intervals import Interval

# A negative binomial of this size is a Poisson to eight digits.
POISSON_SIZE = 1e8
# In standard errors of the dispersion.
DISPERSION_EVIDENCE = 3.0
LARGEST_PREDICTOR = 200
LARGEST_COUNT = 10**6
MOST_HEADROOM = 3.0


class Poisson(Levelled):
    """Its mean parameter is the mean count, ``mu = logged mean * exp(predictor)``.

    Its `shape` is the highest logged count, the variance over the mean, and the negative
    binomial's size. Its last level stands for all the higher counts too.
    """

    adjective = "log-linear"
    rises = True

    @classmethod
    def objection(cls, numbers: Floats) -> str | None:
        if (faulty := (numbers < 0) | (numbers % 1 > 0) | (numbers > LARGEST_COUNT)).any():
            return f"{numbers[faulty][0]:g} is no whole number from 0 to {LARGEST_COUNT:,}"
        return None if numbers.any() else "it is never above zero"

    @property
    def predictor_units(self) -> tuple[float, float]:
        return float(np.log(self.variable.location)), 1.0

    def in_units(self, coded: Floats) -> Floats:
        return super().in_units(coded).round()

    def target(self, codes: Floats) -> Floats:
        return self.in_units(codes)[:, None] / self._dispersion

    def curvature(self, predictor: Floats) -> tuple[Floats, Floats]:
        mean = self.mean_parameter(predictor) / self._dispersion
        return mean, mean

    def fit_shape(self, cells_of: Callable[[], Cells]) -> tuple[float, ...]:
        """Pearson's dispersion ``sum(w (y - mu)² / mu) / df``, and the negative binomial's size.

        The size solves ``Var(y) = mu + mu² / size`` by the method of moments. Each cell has its own
        fit of mu, so that no shift passes for dispersion.
        """
        cells = cells_of()
        coefficients, covariance = fit_pooled(cells)
        spent = (cells.normal_equations_at(coefficients)[0] * covariance).sum()
        freedom = max(cells.counts.sum() - spent, 1.0)

        def sums_of(part: Cells) -> tuple[Floats, ...]:
            means = self.mean_parameter(part.predict(coefficients))[:, 0] + 1e-300
            squares = (part.target[:, 0] - means) ** 2
            return tuple(part.weights @ it for it in (squares / means, squares, means, means**2))

        pearson, squares, means, mean_squares = cells.summed(sums_of)
        counts, dispersion = cells.target[:, 0], pearson / freedom
        excess = squares * cells.counts.sum() / freedom - means
        error = np.sqrt((2 + 1 / self.variable.location) / freedom)
        if dispersion < 1 + DISPERSION_EVIDENCE * error:
            return float(counts.max()), 1.0, POISSON_SIZE
        size = mean_squares / max(float(excess), 1e-12)
        return float(counts.max()), float(dispersion), min(float(size), POISSON_SIZE)

    def skew(self, predictor: Floats) -> Floats:
        return np.full(predictor.shape, 0.5)

    def mean_parameter(self, predictor: Floats) -> Floats:
        return self.variable.location * np.exp(
            predictor.clip(-LARGEST_PREDICTOR, LARGEST_PREDICTOR)
        )

    def mean(self, mu: Floats) -> Floats:
        return (mu - self.variable.location) / self.variable.scale

    def pull(self, mu: Floats, by_mean: Floats) -> Floats:
        return by_mean * mu / self.variable.scale

    @property
    def reward_limits(self) -> tuple[float, float]:
        return -self.variable.location / self.variable.scale, np.inf

    @cached_property
    def codes(self) -> Floats:
        """Well past the highest logged count, and further if the set can raise the mean."""
        last = 1.25 * (self.shape[0] + 4) * np.exp(min(self.headroom, MOST_HEADROOM))
        return self.mean(np.arange(np.ceil(last) + 1))

    def level_of(self, features: Floats) -> Ints:
        return self.in_units(features[0]).astype(np.intp)

    def chance_of(self, mu: Floats, features: Floats) -> Floats:
        counts, last = self.level_of(features), len(self.codes) - 1
        chances = self._exactly(counts, mu[0])
        if (counts < last).all():
            return chances
        mean, size = mu[0], self.shape[2]
        tail = (
            pdtrc(last - 1, mean)
            if size == POISSON_SIZE
            else betainc(last, size, mean / (mean + size))
        )
        return np.where(counts < last, chances, tail)

    def score(self, mu: Floats, features: Floats) -> Floats:
        counts, last = self.level_of(features), len(self.codes) - 1
        tail = (
            np.maximum(self.chance_of(mu, self.codes[-1:]), 1e-300) if counts.max() == last else 1
        )
        at_last = last * self._exactly(np.array(last), mu) / tail
        return np.where(counts < last, (counts - mu) / (1 + mu / self.shape[2]), at_last)

    def weight_ranges(self, predictor: Interval) -> Interval:
        """P(k) is unimodal in mu, with its peak at ``mu = k``. The last level's rises with mu."""
        low, high = map(self.mean_parameter, predictor)
        codes = self.codes.reshape(1, -1, *[1] * (low.ndim - 1))
        best = np.where(codes < self.codes[-1], self.in_units(codes), np.inf)
        means = low[None], high[None], np.clip(best, low, high)
        ends = [np.maximum(self.chance_of(mean, codes), 1e-300) for mean in means]
        return np.minimum(ends[0], ends[1]), ends[2]

    def mean_range(self, predictor: Interval) -> Interval:
        return self.mean(self.mean_parameter(predictor[0])), self.mean(
            self.mean_parameter(predictor[1])
        )

    def lines(self, span: Interval, at: Floats, below: Bools) -> tuple[Floats, Floats]:
        """The mean is convex, so tangents lie below it and the chord above."""
        (low, high), mu = self.mean_range(span), self.mean_parameter(at)
        chord = (high - low) / np.maximum(span[1] - span[0], 1e-12)
        slopes = np.where(below, mu / self.variable.scale, chord)
        return np.where(below, self.mean(mu) - slopes * at, low - slopes * span[0]), slopes

    @property
    def _dispersion(self) -> float:
        return self.shape[1] if self.shape else 1.0

    @cached_property
    def log_factors(self) -> Floats:
        """``log(Gamma(size + k) / (Gamma(size) size^k k!))`` for each count k."""
        steps = np.arange(len(self.codes) - 1)
        return np.r_[0, np.cumsum(np.log1p(steps / self.shape[2]) - np.log1p(steps))]

    def _exactly(self, counts: Ints, mean: Floats) -> Floats:
        damping = (counts + self.shape[2]) * np.log1p(mean / self.shape[2])
        return np.exp(self.log_factors[counts] + counts * np.log(mean) - damping)
