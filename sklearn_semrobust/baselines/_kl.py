"""Distributionally robust evaluation and learning over one Kullback-Leibler ball."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._inputs.logs import FitArguments
from .._state import Floats, Sample
from ._ball import lowest_mean
from ._base import Baseline, BaselineEvaluator, BaselinePolicy, Estimate, Rule
from ._radii import check_radius, context_radius, reward_radius
from ._regression import Regression, Surface

N_STEPS = 6
# In units of the rewards' range. At a temperature of zero, one round would decide every fit.
LEAST_TEMPERATURE = 0.02


@dataclass(eq=False, repr=False, kw_only=True)
class _Ball(Baseline):
    radius: float | str = "reward"

    def _prepare(self, sample: Sample, given: FitArguments) -> None:
        check_radius("radius", self.radius, ("reward", "joint"))
        data, stated = self._training, self.radius
        self.radius_ = reward_radius(data, "radius") if isinstance(stated, str) else float(stated)
        if stated == "joint":
            self.radius_ += context_radius(data, sample, "radius")
        self._rewards, self._rank = np.unique(data.rounds.reward, return_inverse=True)

    def _distribution(self, probabilities: Floats | None) -> Floats:
        return np.bincount(self._rank, self._training.mass(probabilities))

    def _estimate(self, probabilities: Floats | None) -> Estimate:
        mass = self._distribution(probabilities)
        value = lowest_mean(self._rewards, mass, self.radius_)[0]
        return Estimate(value, float(mass @ self._rewards))


@dataclass(eq=False, repr=False)
class DROEvaluator(_Ball, BaselineEvaluator):
    """Find a policy's lowest mean reward within a KL divergence of the pooled logs (Si et al.).

    Parameters
    ----------
    {roles}
    {evaluator}
    radius : float, "reward" or "joint", default="reward"
        The divergence, in nats. "reward" is the largest between an environment's rewards and the
        pooled ones. "joint" adds the largest between their contexts, for which an environment
        needs no rewards.

    Attributes
    ----------
    radius_ : float
        The radius that was used.
    {attributes}

    Notes
    -----
    The value is the maximum over t > 0 of -t log E[exp(-y / t)] - t * radius, where E weights the
    logged rewards by their self-normalised importance ratios. The slope in t is monotone, so a
    bracketed root search always converges. Once the radius reaches -log P(lowest reward), the value
    is that reward.

    This dual agrees with the one in ``CausalML/doubly-robust-dropel``, on which Avery et al. base
    their DRO code, and the tests compare it with the primal problem. We had only the abstract of Si
    et al.

    The automatic radii follow the appendix of Avery et al.: the largest divergence of one
    environment from the pooled rows that have a reward.

    - Rewards. Measured on: Their values or, beyond 20, up to 20 bins of equal size. Used by:
      ``radius="reward"`` (default), ``reward_radius="auto"``.
    - Contexts. Measured on: The nearest reweighting of the pooled rows that has the environment's
      means, squares and, for up to 10 terms, products. Environments without rewards count. Used by:
      ``context_radius="auto"``.
    - Their sum. Used by: ``radius="joint"``.

    The appendix does not say which radius its single ball takes. The default is the smaller, since
    that ball acts only on the distribution of the rewards. Unlike the paper, we first shrink each
    environment's gap from the pool by empirical Bayes, or the smallest environment's noise would
    set the radius. A level that no row with a reward has is beyond any KL ball, and adds nothing of
    its own.

    Like every baseline but ``TaylorEvaluator``, this reads the graph only to tell contexts from
    mediators, so give one if ``X`` holds an effect of the action.
    """


@dataclass(eq=False, repr=False)
class DROPolicy(_Ball, BaselinePolicy):
    """Learn the policy whose lowest mean reward within a KL divergence is highest (Si et al.).

    It alternates between the dual's temperature t and the policy that is greedy on a regression
    for -t log E[exp(-reward / t)]. The policy is never below a constant action or `NominalPolicy`
    under `DROEvaluator`.

    Parameters
    ----------
    {roles}
    radius : float, "reward" or "joint", default="reward"
        As for `DROEvaluator`.

    Attributes
    ----------
    radius_ : float
        The radius that was used.
    {attributes}
    """

    def _candidates(self) -> Iterator[Rule]:
        data, regression = self._training, Regression(self._training)
        yield regression.fit(regression.levelled_rewards())
        # The ball is around the pooled rewards, so here the environments' levels count as risk.
        surface = regression.fit(data.rounds.reward)
        for _ in range(N_STEPS):
            probabilities = data.taking(regression.values(surface).argmax(axis=1))
            matched = data.rounds.taken(probabilities).any()
            mass = self._distribution(probabilities if matched else None)
            temperature = lowest_mean(self._rewards, mass, self.radius_)[1]
            if np.isinf(temperature):
                return
            temperature = max(temperature, LEAST_TEMPERATURE * np.ptp(self._rewards))
            surface = _toward_certainty_equivalent(regression, surface, temperature)
            yield surface


def _toward_certainty_equivalent(
    regression: Regression, surface: Surface, temperature: float
) -> Surface:
    """One scoring step toward the f at which E[exp((f - reward) / t)] is 1 in every context.

    Regressing the exponential itself would fit only the contexts with the lowest rewards.
    """
    rounds = regression.data.rounds
    exponents = (regression.fitted(surface) - rounds.reward) / temperature
    peaks = np.full(rounds.n_actions, -np.inf)
    np.maximum.at(peaks, rounds.action, exponents)
    losses = np.exp(exponents - peaks[rounds.action])
    weights = rounds.weights / regression.data.propensities.values
    means = np.bincount(rounds.action, weights * losses) / np.bincount(rounds.action, weights)
    step = regression.fit(temperature * (1 - losses / means[rounds.action]))
    return surface.plus(step.intercepts - temperature * (peaks + np.log(means)), step.slopes)
