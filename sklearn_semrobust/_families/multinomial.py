"""A discrete variable, with log-odds for each level after the first. Two levels are logistic."""

from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from .._state import Bools, Floats, Ints
from .base import Levelled
from .intervals import Interval, weighted_mean

LARGEST_EXPONENT = 600


def level_probabilities(log_odds: Floats) -> Floats:
    """Probabilities of all levels, the reference first, from log-odds along the first axis."""
    scores = np.empty((len(log_odds) + 1, *log_odds.shape[1:]))
    if len(log_odds) == 1:  # most of a search's time goes here
        np.exp(np.minimum(log_odds, LARGEST_EXPONENT), out=scores[1:])
        np.reciprocal(1 + scores[1:], out=scores[:1])
        scores[1:] *= scores[:1]
        return scores
    if log_odds.max(initial=0) < LARGEST_EXPONENT:
        scores[0] = 1
        np.exp(log_odds, out=scores[1:])
    else:
        scores[0], scores[1:] = 0, log_odds
        np.exp(scores - scores.max(axis=0), out=scores)
    scores /= scores.sum(axis=0)
    return scores


def level_variances(chances: Floats) -> Floats:
    """As a `Curvature` gives them, from the probabilities of all levels."""
    return chances[1:] * chances[:1] if len(chances) == 2 else chances[1:]


class Multinomial(Levelled):
    """Its mean parameter is each level's probability, ``mu = softmax([0, predictor])``."""

    adjective = "logistic"
    discrete = rises = in_paper = True
    unit = 2.0  # about the spread of a logistic noise

    @staticmethod
    def curvature(predictor: Floats) -> tuple[Floats, Floats]:
        chances = level_probabilities(predictor)
        return chances[1:], level_variances(chances)

    def skew(self, predictor: Floats) -> Floats:
        return 0.5 - level_probabilities(predictor)[1:]

    def mean_parameter(self, predictor: Floats) -> Floats:
        return level_probabilities(predictor)

    def mean(self, mu: Floats) -> Floats:
        return mu[1:]

    def pull(self, mu: Floats, by_mean: Floats) -> Floats:
        return mu[1:] * (by_mean - (by_mean * mu[1:]).sum(axis=0))

    @cached_property
    def rewards(self) -> Floats:
        return (
            np.array(self.variable.levels, float) - self.variable.location
        ) / self.variable.scale

    def reward(self, mu: Floats) -> Floats:
        return (self.rewards @ mu.reshape(len(mu), -1)).reshape(mu.shape[1:])

    def reward_pull(self, mu: Floats, by_reward: Floats) -> Floats:
        return by_reward * mu[1:] * np.subtract.outer(self.rewards[1:], self.reward(mu))

    def as_reward(self, codes: Floats) -> Floats:
        return self.rewards[codes.astype(np.intp)]

    @property
    def reward_limits(self) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def codes(self) -> Floats:
        return np.arange(self.variable.width + 1.0)

    def level_of(self, features: Floats) -> Ints:
        return (self.codes[1:] @ features).astype(np.intp)

    def chance_of(self, mu: Floats, features: Floats) -> Floats:
        if len(mu) == 2:
            return np.where(features[0], mu[1], mu[0])
        return (mu[1:] * features).sum(axis=0) + mu[0] * (1 - features.sum(axis=0))

    def score(self, mu: Floats, features: Floats) -> Floats:
        return features - mu[1:]

    def weight_ranges(self, predictor: Interval) -> Interval:
        lower, upper = (np.concatenate([np.zeros((1, *end.shape[1:])), end]) for end in predictor)
        # No weight may be rounded to zero, or to infinity.
        top = upper.max(axis=0)
        return np.exp(np.maximum(lower - top, -700)), np.exp(np.maximum(upper - top, -700))

    def mean_range(self, predictor: Interval) -> Interval:
        lower, upper = self.weight_ranges(predictor)
        others = 1 - np.eye(len(lower))[1:]
        return (
            lower[1:] / (lower[1:] + np.tensordot(others, upper, 1)),
            upper[1:] / (upper[1:] + np.tensordot(others, lower, 1)),
        )

    def reward_range(self, predictor: Interval) -> Interval:
        levels = self.rewards[:, None, None, None]
        return weighted_mean((levels, levels), self.weight_ranges(predictor))

    def lines(self, span: Interval, at: Floats, below: Bools) -> tuple[Floats, Floats]:
        low, high = np.where(below, span[0], -span[1]), np.where(below, span[1], -span[0])
        at = np.clip(np.where(below, at, -at), low, high)

        def offset_for(slope: Floats) -> Floats:
            touching = logit((1 - np.sqrt(np.maximum(1 - 4 * slope, 0))) / 2)
            points = np.array([low, high, np.clip(touching, low, high)])
            return (expit(points) - slope * points).min(axis=0)

        tangent = expit(at) * expit(-at)
        chord = np.clip((expit(high) - expit(low)) / np.maximum(high - low, 1e-12), 0, 0.25)
        offsets = offset_for(tangent), offset_for(chord)
        closer = offsets[0] + tangent * at >= offsets[1] + chord * at
        offset = np.where(closer, *offsets)
        return np.where(below, offset, 1 - offset), np.where(closer, tangent, chord)
