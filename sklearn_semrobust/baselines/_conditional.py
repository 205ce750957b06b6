"""The lowest mean reward of each context and action, within a KL ball around its rewards."""

from dataclasses import dataclass

import numpy as np

from .._numerics.rows.grouping import rows_by_group
from .._off_policy.rounds import sums
from .._state import Floats, Ints
from ._ball import lowest_chances, lowest_mean
from ._regression import Regression, Surface
from ._training import Training

LEAST_CELL_ROWS = 30
# As a share of the action's mean spread, so that no residual is divided by almost nothing.
LEAST_SPREAD = 0.2
CHANCES = np.linspace(0, 1, 2049)


@dataclass(frozen=True, eq=False)
class RewardModel:
    """A reward is its mean plus its spread times noise, whose distribution is the action's own.

    An action with two rewards needs no spread: the mean gives the chance of the higher one.
    `ranges` has each action's lowest and highest reward, `shortfalls` the lowest mean of its noise,
    and `chances` the lowest chance for each of `CHANCES`.
    """

    mean: Surface
    spread: Surface
    least_spreads: Floats
    shortfalls: Floats
    ranges: tuple[Floats, Floats]
    two_valued: Ints
    chances: Floats

    def at(self, features: Floats) -> tuple[Floats, Floats]:
        """The lowest and the nominal means, as rows by actions."""
        means = self.mean.at(features).clip(*self.ranges)
        spreads = np.maximum(self.spread.at(features), self.least_spreads)
        lowest = np.maximum(means + spreads * self.shortfalls, self.ranges[0])
        for action in self.two_valued:
            low, high = (end[action] for end in self.ranges)
            chance = np.interp((means[:, action] - low) / (high - low), CHANCES, self.chances)
            lowest[:, action] = low + (high - low) * chance
        return lowest, means


@dataclass(frozen=True, eq=False)
class ConditionalRewards:
    """The model's answers, overruled by the logged rewards in the `tabled` contexts.

    As a rule, it takes the action whose lowest mean is highest.
    """

    model: RewardModel
    tabled: Floats
    lowest: Floats
    means: Floats

    def at(self, features: Floats) -> tuple[Floats, Floats]:
        lowest, means = self.model.at(features)
        if len(self.tabled):
            both = np.vstack([self.tabled, features])
            group = np.unique(both, axis=0, return_inverse=True)[1].ravel()
            place = np.full(len(both), -1)
            place[group[: len(self.tabled)]] = np.arange(len(self.tabled))
            place = place[group[len(self.tabled) :]]
            known = place >= 0
            lowest[known], means[known] = self.lowest[place[known]], self.means[place[known]]
        return lowest, means

    def choose(self, features: Floats) -> Ints:
        lowest, means = self.at(features)
        # A wide ball takes many actions down to the lowest reward, and the means break the tie.
        return np.where(lowest == lowest.max(axis=1, keepdims=True), means, -np.inf).argmax(axis=1)


def cell_counts(data: Training) -> Floats:
    """The logged rows, as distinct contexts by actions."""
    rounds = data.rounds
    cell = data.context * rounds.n_actions + rounds.action
    counts = sums(cell, rounds.weights, len(data.features) * rounds.n_actions)
    return counts.reshape(-1, rounds.n_actions)


def fit_conditional_rewards(data: Training, radius: float) -> ConditionalRewards:
    rounds, counts = data.rounds, cell_counts(data)
    # Within a context, propensities can still differ between environments.
    weights = rounds.weights / data.propensities.values
    # A table of small cells is noisy, and the ball around the contexts would feed on that noise.
    if counts.min() < LEAST_CELL_ROWS:
        counts = counts[:0]
    lowest, means = np.empty(counts.shape), np.empty(counts.shape)
    if counts.size:
        cells = rows_by_group(data.context * rounds.n_actions + rounds.action, counts.size)
        for cell, rows in enumerate(cells):
            lowest.flat[cell] = lowest_mean(rounds.reward[rows], weights[rows], radius)[0]
            means.flat[cell] = lowest_mean(rounds.reward[rows], weights[rows], 0)[0]
    model = _fit_model(data, weights, radius)
    return ConditionalRewards(model, data.features[: len(counts)], lowest, means)


def _fit_model(data: Training, weights: Floats, radius: float) -> RewardModel:
    rounds, regression = data.rounds, Regression(data)
    mean = regression.fit(rounds.reward)
    residuals = rounds.reward - regression.fitted(mean)
    spread = regression.fit(np.abs(residuals))
    spreads = regression.fitted(spread)
    least, shortfalls, lows, highs, n_values = np.zeros((5, rounds.n_actions))
    for action, rows in enumerate(rows_by_group(rounds.action, rounds.n_actions)):
        rewards = np.unique(rounds.reward[rows])
        lows[action], highs[action], n_values[action] = rewards[0], rewards[-1], len(rewards)
        least[action] = LEAST_SPREAD * np.average(np.abs(residuals[rows]), weights=weights[rows])
        if len(rewards) > 2 and least[action] > 0 and radius > 0:
            noise = residuals[rows] / np.maximum(spreads[rows], least[action])
            noise -= np.average(noise, weights=weights[rows])
            shortfalls[action] = lowest_mean(noise, weights[rows], radius)[0]
    two_valued, chances = np.flatnonzero(n_values == 2), lowest_chances(CHANCES, radius)
    return RewardModel(mean, spread, least, shortfalls, (lows, highs), two_valued, chances)
