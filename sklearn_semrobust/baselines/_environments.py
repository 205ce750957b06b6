"""The lowest value among the training environments, and its max-min learner."""

from collections.abc import Iterator

import numpy as np

from .._inputs.logs import FitArguments
from .._inputs.messages import warn
from .._numerics.rows.weights import weighted_quantiles
from .._off_policy.diagnostics import warn_if_lowest_is_noise, warn_of_poor_support
from .._off_policy.estimators import Weighting, quotient
from .._off_policy.outcomes import linear_rewards
from .._state import Floats, Sample
from ._base import Baseline, BaselineEvaluator, BaselinePolicy, Estimate, Rule
from ._regression import Regression, Surface

N_RESPONSES = 20
SHARES = np.arange(1, 10) / 10
# In standard errors, allowing for the dozens of candidates. The lowest of many small environments
# is easy to raise by fitting its noise.
LEAST_GAIN = 3.0


class _LowestEnvironment(Baseline):
    def _prepare(self, sample: Sample, given: FitArguments) -> None:
        self._expected: Floats | None = None
        if self._training.rounds.n_environments < 2:
            warn(
                "Without two environments that have rewards, the lowest value is the nominal one. "
                "Give environment=..."
            )

    def _by_environment(self, probabilities: Floats | None) -> Floats:
        """As `policy_value`, but with its stand-in for an unmatched environment fitted once."""
        rounds, ratios = self._training.rounds, self._training.weighting(probabilities).ratios
        matched = rounds.total(ratios)
        values = quotient(rounds.total(ratios * rounds.reward), matched)
        if matched.all():
            return values
        if self._expected is None:
            rows = np.arange(len(ratios))
            self._expected = linear_rewards(rounds, rows).at(rounds, rows)
        modelled = rounds.total((self._expected * probabilities).sum(axis=1)) / rounds.total()
        return np.where(matched > 0, values, modelled)

    def _estimate(self, probabilities: Floats | None) -> Estimate:
        nominal = self._training.mass(probabilities) @ self._training.rounds.reward
        return Estimate(float(self._by_environment(probabilities).min()), float(nominal))

    def _warn(self, weighting: Weighting) -> None:
        labels, values = self._training.labels, self._by_environment(weighting.probabilities)
        warn_of_poor_support(weighting, labels)
        warn_if_lowest_is_noise(values, weighting.effective_rows[:-1], labels)


class WorstEnvironmentEvaluator(_LowestEnvironment, BaselineEvaluator):
    """Find a policy's lowest self-normalised value among the environments that have rewards.

    Parameters
    ----------
    {roles}
    {evaluator}

    Attributes
    ----------
    {attributes}
    """


class WorstEnvironmentPolicy(_LowestEnvironment, BaselinePolicy):
    """Learn the deterministic policy whose lowest value among the environments is highest.

    A regression of the rewards is refitted with ever more weight on the environments in which its
    greedy policy does worst. The result replaces the best of the constant actions and of the
    nominal greedy policy only if it raises the lowest value by three standard errors.

    Parameters
    ----------
    {roles}

    Attributes
    ----------
    {attributes}
    """

    def _candidates(self) -> Iterator[Rule]:
        regression = Regression(self._training)
        responses = list(self._responses(regression))
        plain, best = self._best(responses[0]), max(responses, key=self._merit)
        for action in range(self._training.rounds.n_actions):
            best = max([best, *self._moved(regression, best, action)], key=self._merit)
        yield best if self._gains(best, plain) else plain

    def _gains(self, rule: Rule, plain: Rule) -> bool:
        """The error is that of the two rules' difference, where the plain one does worst."""
        data, rounds = self._training, self._training.rounds
        both = [data.taking(one.choose(data.features)) for one in (plain, rule)]
        values = [self._by_environment(probabilities) for probabilities in both]
        worst, influences = values[0].argmin(), []
        for probabilities, value in zip(both, values, strict=True):
            ratios = data.weighting(probabilities).ratios
            influences.append(
                quotient(ratios * (rounds.reward - value[worst]), rounds.total(ratios)[worst])
            )
        error = np.sqrt(rounds.variances(influences[1] - influences[0])[worst])
        return bool(values[1].min() - values[0].min() > LEAST_GAIN * error)

    def _responses(self, regression: Regression) -> Iterator[Surface]:
        """Fictitious play: each answers the mixture of the environments that were worst so far."""
        data = self._training
        rewards, sizes = regression.levelled_rewards(), data.rounds.total()
        mixture = sizes / sizes.sum()
        for _ in range(N_RESPONSES if len(sizes) > 1 else 1):
            surface = regression.fit(rewards, (mixture / sizes)[data.rounds.environment])
            yield surface
            choices = regression.values(surface).argmax(axis=1)
            mixture[self._by_environment(data.taking(choices)).argmin()] += 1

    def _moved(self, regression: Regression, surface: Surface, action: int) -> Iterator[Surface]:
        """Give an action other shares of the rows.

        Where environments disagree, the actions tie at the saddle point. A best response then
        serves one side only, while the max-min policy splits the rows between them.
        """
        data, values = self._training, regression.values(surface)
        if values.shape[1] > 1 and data.rounds.n_environments > 1:
            deficits = np.delete(values, action, axis=1).max(axis=1) - values[:, action]
            mass = np.bincount(data.context, data.rounds.weights)
            for offset in weighted_quantiles(deficits, mass, SHARES):
                yield surface.plus(offset * (np.arange(values.shape[1]) == action))
