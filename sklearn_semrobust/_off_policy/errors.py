"""The standard errors of off-policy values, or of two policies' difference, and their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import sub

import numpy as np
from scipy.special import ndtr, stdtrit
from scipy.stats import pearson3

from .._numerics.rows.clusters import MOST_LEVERAGE, combined
from .._state import Floats
from .estimators import Weighting, quotient, terms_of_value, values_of
from .outcomes import linear_pull
from .rounds import Rounds

# So many events can be missed by chance, in at least so many rounds.
FEW_EVENTS, FEW_ROUNDS = 5, 20


@dataclass(frozen=True)
class Tails:
    """What an interval needs beside the standard error, in units of it.

    `moves` are how far one more round could take the value down and up, and `limits` where it must
    stay. `freedom` is that of the standard error.
    """

    skewness: float = 0.0
    moves: tuple[float, float] = (0.0, 0.0)
    freedom: float = np.inf
    limits: tuple[float, float] = (-np.inf, np.inf)

    def narrowed(self, before: tuple[float, float], after: tuple[float, float]) -> "Tails":
        """Those of more rounds of the same kind, given the value and its error for each."""
        if not (before[1] > 0 and after[1] > 0):
            return self
        ratio, (down, up) = after[1] / before[1], self.moves
        low, high = ((before[0] + before[1] * it - after[0]) / after[1] for it in self.limits)
        return Tails(self.skewness * ratio, (down * ratio, up * ratio), self.freedom, (low, high))

    def end(self, chance: float) -> float:
        """A quantile of the Bayesian bootstrap that has one more round, of the most extreme reward.

        It is taken from a gamma distribution with the same three moments. For rare events that is
        the exact Poisson interval, and for many rounds the normal one.
        """
        move = self.moves[chance > 0.5]
        spread = np.hypot(1, move)
        chance = ndtr(stdtrit(min(self.freedom, 1e9), chance))
        skewness = 2 * (self.skewness + move**3) / spread**3
        return float(np.clip(pearson3.ppf(chance, skewness, move, spread), *self.limits))


@dataclass(frozen=True)
class Influence:
    """How each round moves the value of its environment, for a unit of its weight.

    `weighted` is the part that was divided by the propensity, and `stakes` are the rounds' shares.
    `unseen` is the share of each environment's value that rests on none of its rounds.
    """

    whole: Floats
    weighted: Floats
    stakes: Floats
    unseen: Floats

    def __sub__(self, other: "Influence") -> "Influence":
        unseen = np.maximum(self.unseen, other.unseen)
        return Influence(
            self.whole - other.whole,
            self.weighted - other.weighted,
            self.stakes - other.stakes,
            unseen,
        )


def errors_of(
    weightings: Sequence[Weighting], method: str, expected: Floats | None
) -> tuple[Floats, Tails]:
    """Of the first policy's values, less the second's: in each environment, and last in all."""
    rounds, propensities = weightings[0].rounds, weightings[0].propensities
    scale = np.abs(rounds.reward).max() or 1.0  # keeps the squares of extreme units in range
    apart, together = (
        [_influence(it, method, expected, scale, pooled) for it in weightings]
        for pooled in (False, True)
    )
    own, overall = reduce(sub, apart), reduce(sub, together)
    whole = overall.whole - propensities.cancelled(rounds.weights * overall.weighted)
    pooled = rounds.pooled()
    variances = np.append(
        propensities.variances(rounds, own.whole, own.weighted) + _one_more(rounds, own, scale),
        pooled.variances(whole) + _one_more(pooled, overall, scale),
    )
    variances[-1] += sum(_hidden_by_chance(pooled, it, scale) for it in together)
    errors = scale * np.sqrt(variances)
    values = [values_of(weighting, method, expected)[-1] for weighting in weightings]
    return errors, _tails(pooled, whole * scale, together, values, errors[-1])


def _influence(
    weighting: Weighting, method: str, expected: Floats | None, scale: float, pooled: bool
) -> Influence:
    rounds, ratios = weighting.rounds.pooled() if pooled else weighting.rounds, weighting.ratios

    def total(values: Floats | float) -> Floats:
        return rounds.total(values)[rounds.environment]

    modelled, weighted = terms_of_value(weighting, expected)
    supported, sizes = 1 - weighting.unsupported.sum(axis=1), total(1.0)
    stakes = ratios * quotient(total(supported), total(ratios)) / sizes
    if method == "snipw":
        mean = quotient(total(weighted), total(ratios))
        weighted = stakes * (rounds.reward - mean)
        rest = modelled + supported * mean
        whole = weighted + (rest - total(rest) / sizes) / sizes
    else:
        rest, weighted = modelled + weighted, weighted / sizes
        whole = (rest - total(rest) / sizes) / sizes
    unseen = (1 - rounds.total(stakes)).round(9)
    if weighting.probabilities is None:  # a plain mean owes nothing to the propensities
        weighted = 0 * weighted
    if pooled and weighting.unsupported.any():
        pull = linear_pull(weighting.rounds, weighting.unsupported) / sizes
        whole = whole + pull * (rounds.reward - rounds.taken(weighting.regressed))
        stakes, unseen = stakes + pull, np.floor(unseen)
    if rounds.clusters is not None:  # a cluster's residual lacks its own pull on the mean
        part = combined(rounds.environment, rounds.clusters)
        leverage = np.bincount(part, rounds.weights * stakes).clip(0, MOST_LEVERAGE)[part]
        whole, weighted = whole / np.sqrt(1 - leverage), weighted / np.sqrt(1 - leverage)
    return Influence(whole / scale, weighted / scale, stakes, unseen)


def _typical_stake(rounds: Rounds, stakes: Floats) -> Floats:
    """``sum(s²) / sum(|s|)`` in each environment, over the stakes s of its rounds or clusters."""
    return quotient(rounds.variances(stakes), rounds.total(np.abs(stakes)))


def _one_more(rounds: Rounds, influence: Influence, scale: float) -> Floats:
    """``Var(reward) * typical stake²``: what one more round, or cluster, adds to the variance.

    That repays the degree of freedom that the mean took. A value that rests on one round, or on
    none, then does not look exact.
    """
    rewards, sizes, result = rounds.reward / scale, rounds.weights, 0.0
    for units in [replace(rounds, clusters=None), *[rounds] * (rounds.clusters is not None)]:
        count = sizes.sum()
        if units.clusters is not None:
            cluster = np.unique(units.clusters, return_inverse=True)[1]
            totals, sizes = np.bincount(cluster, sizes * rewards), np.bincount(cluster, sizes)
            rewards, count = totals / sizes, len(sizes)
        if count <= 1:
            return np.full(rounds.n_environments, np.inf)
        variance = np.average((rewards - np.average(rewards, weights=sizes)) ** 2, weights=sizes)
        stake = np.maximum(_typical_stake(units, influence.stakes), influence.unseen)
        result = result + variance * count / (count - 1) * stake**2
    return np.asarray(result)


def _hidden_by_chance(rounds: Rounds, influence: Influence, scale: float) -> float:
    """Where rare rewards left a policy's rounds all alike, the variance that the others show."""
    own, shares = rounds.reward[influence.stakes != 0], rounds.weights / rounds.weights.sum()
    stake = _typical_stake(rounds, influence.stakes)[0]
    if len(own) < 2 or np.ptp(own) or shares @ (rounds.reward != own[0]) > FEW_EVENTS * stake:
        return 0.0
    deviations = rounds.reward / scale - shares @ rounds.reward / scale
    return float(shares @ deviations**2 * stake * (stake < 1 / FEW_ROUNDS))


def _tails(
    rounds: Rounds, influence: Floats, each: list[Influence], values: list[float], error: float
) -> Tails:
    if not np.isfinite(error):
        return Tails()
    # Rounds that earned nothing leave no error, though a click may have been missed.
    error, binary = error or np.finfo(float).eps, np.isin(rounds.reward, (0, 1)).all()
    ends = np.array([0, 1] if binary else [rounds.reward.min(), rounds.reward.max()])
    stakes, single = reduce(sub, each).stakes, replace(rounds, clusters=None)
    moves = [0.0]
    for sign, own, value in zip((1, -1), each, values, strict=False):
        stake = _typical_stake(single, np.maximum(sign * stakes, 0))[0]
        moves += list(sign * max(stake, own.unseen[0]) * (ends - value) / error)
    standard, freedom = influence / error, np.inf
    if rounds.clusters is None:
        third = rounds.weights @ (standard**3 * (rounds.weights / rounds.sizes) ** 2)
    else:
        third = (np.bincount(rounds.clusters, rounds.weights * standard) ** 3).sum()
        squares = np.bincount(rounds.clusters, rounds.weights * np.abs(stakes)) ** 2
        freedom = max(squares.sum() ** 2 / max(squares @ squares, 1e-300) - len(each), 1)
    bounded = binary and len(each) == 1 and 0 <= values[0] <= 1
    low, high = (ends - values[0]) / error if bounded else (-np.inf, np.inf)
    return Tails(float(third), (min(moves), max(moves)), float(freedom), (low, high))
