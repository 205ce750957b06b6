"""Each logged row's doubly robust score, from which any policy has a model-free value.

With m the fitted reward in the row's own environment, and p the logged or estimated propensity,

    value = mean of sum_a policy(a | x) m(x, a)  +  mean of policy(A | x) / p * (y - m(x, A)).

The first term is the model's value at the logged environments. The second has mean zero if the
model is right, and corrects it if it is not. Its weights are normalised for each action, and one
that an environment lacks keeps the model's value there.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ..._families import family_of
from ..._inputs.messages import held_warnings
from ..._numerics.rows.balance import balance_of
from ..._numerics.rows.grouping import rows_by_group
from ..._off_policy.confounding import commonest_actions, critical_z, within_environments
from ..._off_policy.estimators import quotient
from ..._off_policy.propensities import estimate_propensities
from ..._off_policy.rounds import Rounds
from ..._options.fitted import Seen
from ..._state import Bools, Floats, Ints, MechanismFit, Sample, UncertainSEM
from ..._value.objective import Policy
from ..._value.rewards import RewardModel
from ..._value.variables import reward_model
from .rounds import MOST_ROWS, context_features, rounds_of, thinned

# These bound the cost. Entries are rows times actions times the mediators' branches.
MOST_ENTRIES, FEWEST_ROWS, MODELLED_ROWS = 2_000_000, 2000, 10_000
MOST_CROSSED = 30
# The rule of three: so many events can be due, and none be seen.
UNSEEN_EVENTS = 3


@dataclass(frozen=True)
class Value:
    """By row, a policy's `modelled` reward, and its residual's stake in its environment's value."""

    modelled: Floats
    stakes: Floats

    def __sub__(self, other: "Value") -> "Value":
        return Value(self.modelled - other.modelled, self.stakes - other.stakes)


@dataclass(frozen=True, eq=False)
class Scores:
    """For the `rows` of the fit's sample that are in `sample` and `rounds`, in coded units.

    `expected` is m net of costs, as actions by rows. `inverse` is 1 / p, and `confounders` are
    the columns on which an estimated p depends. If the fit was weighted, the `pooled` scores have
    the nominal model as m, which no environment's own few rows can lead astray. Those of some
    rows only have the `whole`.
    """

    rows: Ints
    sample: Sample
    rounds: Rounds
    expected: Floats
    residuals: Floats
    inverse: Floats
    confounders: list[Hashable]
    pooled: "Scores | None" = None
    whole: "Scores | None" = None

    def among(self, selected: Bools) -> "Scores":
        """Those of the `selected` rows of the fit's sample, with the propensities of all."""
        if (kept := selected[self.rows]).all():
            return self
        sample, rounds = self.sample.take(kept), self.rounds
        return Scores(
            self.rows[kept],
            sample,
            rounds.take(np.flatnonzero(kept), rounds.weights[kept]),
            self.expected[:, kept],
            self.residuals[kept],
            self.inverse[kept],
            self.confounders,
            self.pooled and self.pooled.among(selected),
            self,
        )

    def chances_of(self, sem: UncertainSEM, policy: Policy) -> Floats | None:
        """As actions by rows, or None for the logging policy."""
        if policy.act is None or policy.is_logging:
            return None
        return policy.act(self.rows, sem.schema.features(self.sample.codes, policy.reads).T)

    def value_of(self, sem: UncertainSEM, policy: Policy) -> Value:
        rounds = self.rounds
        if (chances := self.chances_of(sem, policy)) is None:
            return Value(rounds.taken(self.expected.T), 1 / rounds.total()[rounds.environment])
        return self.value_at(chances)

    def value_at(self, chances: Floats) -> Value:
        """`chances` are actions by rows."""
        rounds = self.rounds
        ratios = rounds.taken(chances.T) * self.inverse
        stakes = ratios / np.maximum(rounds.total(), 1e-300)[rounds.environment]
        has = np.zeros((rounds.n_actions, rounds.n_environments), dtype=bool)
        has[rounds.action, rounds.environment] = True
        wanted = (chances * has[:, rounds.environment]) @ rounds.weights
        logged = np.bincount(rounds.action, rounds.weights * ratios, len(wanted))
        stakes *= quotient(wanted, logged)[rounds.action]
        return Value(np.einsum("an,an->n", chances, self.expected), stakes)

    def variances(self, rounds: Rounds, stakes: Floats) -> Floats:
        """Of the weighted sum of stakes times residuals, in each environment of `rounds`.

        The sandwich is too small where rare rewards are absent, so it is at least that of `noise`.
        """
        return np.maximum(
            rounds.variances(stakes * self.scatter),
            replace(rounds, clusters=None).variances(stakes * self.noise),
        )

    @cached_property
    def scatter(self) -> Floats:
        """The residuals, less each action's mean if they are a subgroup's.

        A misfit would otherwise count as noise, and hide itself. The mean is drawn toward zero by
        `UNSEEN_EVENTS` rows, so that a few rows keep a spread.
        """
        if self.whole is None:
            return self.residuals
        action, sizes = self.rounds.action, self.rounds.sizes
        means = np.bincount(action, sizes * self.residuals)
        return self.residuals - (means / (np.bincount(action, sizes) + UNSEEN_EVENTS))[action]

    @cached_property
    def large(self) -> float:
        """A large residual's square, ``sum(r⁴) / sum(r²)``, or 1 if all the rewards are alike."""
        weights, squares = self.rounds.weights, self.scatter**2
        own = weights @ squares**2 / (weights @ squares + 1e-300)
        if self.whole is not None:
            return max(own, self.whole.large)
        return own if np.ptp(self.rounds.reward) else 1.0

    @cached_property
    def noise(self) -> Floats:
        """The spread of each row's action, had it had `UNSEEN_EVENTS` more `large` residuals."""
        rounds, squares, unseen = self.rounds, self.scatter**2, UNSEEN_EVENTS * self.large
        sizes, totals = (np.bincount(rounds.action, rounds.weights * it) for it in (1, squares))
        return np.sqrt(quotient(totals + unseen, sizes))[rounds.action]


# Kept beside the fit and not in it, so that pickles do not grow, and stored fits are checked too.
_SCORES_OF: WeakKeyDictionary[MechanismFit, dict[Hashable, Scores]] = WeakKeyDictionary()


def scores_of(sem: UncertainSEM, seen: Seen) -> Scores:
    found, key = _SCORES_OF.setdefault(sem.fits[-1], {}), (sem.schema.outcome, sem.schema.costs)
    if key not in found:
        found[key] = _scores(sem, seen)
    return found[key]


def coefficients_by_environment(sem: UncertainSEM, index: int) -> Floats:
    """Those that give each environment's posterior mean of a variable, along the first axis."""
    fit, count = sem.fits[index], max(len(sem.schema.environments), 1)
    own = np.where(np.isnan(fit.estimates), fit.typical, fit.estimates)
    if fit.posteriors:  # these are means of the predictor, and the inverse link is not linear
        skew = family_of(sem.schema.variables[index]).skew(np.moveaxis(own[..., 0], -1, 0))
        own[..., 0] += np.moveaxis(skew, 0, -1) * np.minimum(fit.errors[..., 0] ** 2, 4)
    return np.broadcast_to(own, (count, *own.shape[1:]))


def _scores(sem: UncertainSEM, seen: Seen) -> Scores:
    schema, rewards = sem.schema, reward_model(sem)
    branches = math.prod(rewards.sizes) * 2 ** (rewards.log2_draws * bool(rewards.noisy))
    size = min(max(MOST_ENTRIES // (schema.n_actions * branches), FEWEST_ROWS), MOST_ROWS)
    rewarded = ~np.isnan(sem.sample.codes[:, schema.outcome]) & (sem.sample.actions >= 0)
    is_slow = any(not sem.fits[index].n_curves for index in rewards.corrected)
    rows, sample = thinned(sem.sample, rewarded, FEWEST_ROWS if is_slow else size)
    balance, confounders = sample.balance, list[Hashable]()
    if balance is None and schema.n_actions > 1:
        features, owners = context_features(seen, sample, rows)
        if (read := _read_by_logger(rounds_of(schema, sample, features))).any():
            few, sample = thinned(sample, np.ones(len(rows), dtype=bool), MODELLED_ROWS)
            rows, features = rows[few], features[few][:, read]
            confounders = list(dict.fromkeys(owners[at] for at in np.flatnonzero(read)))
            balance = balance_of(schema, sample, _propensities(rounds_of(schema, sample, features)))
    rounds = rounds_of(schema, sample, np.empty((len(rows), 0)))
    cell = rounds.environment * rounds.n_actions + rounds.action
    inverse = rounds.total()[rounds.environment] / np.bincount(cell, rounds.weights)[cell]
    inverse *= 1 if balance is None else balance

    def scores(*, apart: bool) -> Scores:
        expected, costs = _expected(rewards, sample, apart=apart)
        residuals = rounds.reward - rounds.taken((expected + costs).T)
        return Scores(rows, sample, rounds, expected, residuals, inverse, confounders)

    pooled = None if sample.balanced() is sample else scores(apart=False)
    return replace(scores(apart=True), pooled=pooled)


def _read_by_logger(rounds: Rounds) -> Bools:
    """The features whose mean, square or product with another differs between the actions."""
    features, actions = within_environments(rounds, rounds.features), commonest_actions(rounds)
    taken = within_environments(rounds, rounds.action[:, None] == actions[1:]).T
    heavy = rounds.weights * (1 if rounds.unit_weights is None else rounds.unit_weights)
    crossed = np.column_stack([np.ones(len(features)), features[:, :MOST_CROSSED]])
    read = np.zeros(features.shape[1], dtype=bool)
    # Products are tested on fewer rows, since they cost more and matter less.
    for left, right, rows in (
        (crossed[:, :1], features, slice(None)),
        (crossed[:, 1:], features, slice(None, None, len(features) // MODELLED_ROWS | 1)),
    ):
        left, right, errors = left[rows], right[rows], taken[:, rows]
        left_squares, right_squares = left.T**2, right**2
        for error in errors:
            scores = (left.T * (rounds.weights[rows] * error)) @ right
            variances = (left_squares * (heavy[rows] * error**2)) @ right_squares + 1e-9
            found = scores**2 > critical_z(scores.size * len(errors)) ** 2 * variances
            read |= found.any(axis=0)
    return read


def _propensities(rounds: Rounds) -> Floats:
    features = rounds.features - rounds.features.mean(axis=0)
    present, environment = np.unique(rounds.environment, return_inverse=True)
    scale = 1 if rounds.unit_weights is None else rounds.unit_weights.mean()
    rounds = replace(
        rounds,
        features=features / np.maximum(features.std(axis=0), 1e-300),
        environment=environment,
        n_environments=len(present),
        weights=rounds.weights / scale,
    )
    with held_warnings():
        return estimate_propensities(rounds).values


def _expected(rewards: RewardModel, sample: Sample, *, apart: bool) -> tuple[Floats, Floats]:
    """Each action's net reward and cost, under the nominal SEM or in each environment `apart`."""
    sem, actions = rewards.sem, np.arange(rewards.sem.schema.n_actions)
    features = sem.schema.features(sample.codes, rewards.contexts).T
    own = {index: coefficients_by_environment(sem, index) for index in rewards.order if apart}
    varies = np.array([apart and len(fit.estimates) > 1 for fit in sem.fits])
    expected = np.empty((len(actions), features.shape[1]))
    groups = rows_by_group(sample.environments * varies[rewards.order].any())
    for environment, rows in enumerate(groups):
        if len(rows):
            parts = [
                own[i][environment] if i in own else it.typical for i, it in enumerate(sem.fits)
            ]
            parts.append(np.where(varies, environment, -1))
            expected[:, rows] = rewards.expected(parts, features[:, rows], None, actions)
    return expected, rewards.costs.of(features, actions)
