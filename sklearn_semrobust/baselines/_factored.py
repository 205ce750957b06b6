"""Distributionally robust evaluation and learning, with one ball for contexts, one for rewards."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._inputs.logs import FitArguments
from .._off_policy.propensities import estimate_propensities
from .._state import Floats, Sample
from ._ball import lowest_mean
from ._base import Baseline, BaselineEvaluator, BaselinePolicy, Estimate, Rule
from ._conditional import cell_counts, fit_conditional_rewards
from ._radii import check_radius, context_radius, reward_radius


@dataclass(eq=False, repr=False, kw_only=True)
class _TwoBalls(Baseline):
    context_radius: float | str = "auto"
    reward_radius: float | str = "auto"

    def _prepare(self, sample: Sample, given: FitArguments) -> None:
        data, contexts, rewards = self._training, self.context_radius, self.reward_radius
        check_radius("context_radius", contexts, ("auto",))
        check_radius("reward_radius", rewards, ("auto",))
        if contexts == "auto":
            contexts = context_radius(data, sample, "context_radius")
        if rewards == "auto":
            rewards = reward_radius(data, "reward_radius")
        self.context_radius_, self.reward_radius_ = float(contexts), float(rewards)
        self._conditional = fit_conditional_rewards(data, self.reward_radius_)
        self._lowest, self._means = self._conditional.at(data.features)

    def _estimate(self, probabilities: Floats | None) -> Estimate:
        context, weights = self._training.context, self._training.rounds.weights
        if probabilities is None:
            probabilities = self._logging_policy()
        mass = np.bincount(context, weights)
        lowest, means = (
            np.bincount(context, weights * np.einsum("ra,ra->r", probabilities, table[context]))
            / mass
            for table in (self._lowest, self._means)
        )
        value = lowest_mean(lowest, mass, self.context_radius_)[0]
        return Estimate(value, lowest_mean(means, mass, 0)[0])

    def _logging_policy(self) -> Floats:
        """Every action's chance. With the logged one alone, the ball would also pick actions."""
        data = self._training
        if len(self._conditional.tabled) or data.rounds.n_actions == 1:
            counts = cell_counts(data)
            return (counts / counts.sum(axis=1, keepdims=True))[data.context]
        fitted = data.propensities
        if fitted.model is None:
            fitted = estimate_propensities(data.rounds)
        assert fitted.model is not None
        return fitted.model.chances[fitted.row]


@dataclass(eq=False, repr=False)
class FactoredDROEvaluator(_TwoBalls, BaselineEvaluator):
    """Find a policy's lowest mean reward when contexts and rewards shift apart (after Mu et al.).

    The rewards of each context and action move within one KL divergence, and the distribution of
    the contexts within another. The formula is derived from that description, and was not checked
    against the authors' own. Rewards are the logged ones if every context has 30 rows of each
    action, and otherwise come from a regression, as does the nominal value.

    Parameters
    ----------
    {roles}
    {evaluator}
    context_radius : float or "auto", default="auto"
        In nats. "auto" is the largest divergence between an environment's contexts and the pooled
        ones. Environments without rewards count.
    reward_radius : float or "auto", default="auto"
        In nats. "auto" is the largest between an environment's rewards and the pooled ones.

    Attributes
    ----------
    context_radius_, reward_radius_ : float
        The radii that were used.
    {attributes}

    Notes
    -----
    The one-ball dual gives the lowest mean r(x, a) of each context and action. The value is the
    policy's lowest mean of r over the ball around the contexts.

    - If every context has 30 rows of every action, the rewards are the logged ones.
    - Otherwise, an action with two rewards has the higher one with the chance that a regression
      gives.
    - Otherwise they are a regression's mean, plus a second regression's spread times the action's
      pooled residuals.

    Avery et al. round the contexts instead, which leaves about one reward in each cell of
    continuous ones. Here ``nominal`` comes from the same table or regression as ``value``, so it
    can differ from the other baselines' within their standard error, and by more where the
    regression fits badly.
    """


@dataclass(eq=False, repr=False)
class FactoredDROPolicy(_TwoBalls, BaselinePolicy):
    """Learn the policy that `FactoredDROEvaluator` values most (after Mu et al.).

    In each context it takes the action whose lowest mean reward is highest. That is the optimum
    over all policies for every distribution of the contexts.

    Parameters
    ----------
    {roles}
    context_radius, reward_radius : float or "auto", default="auto"
        As for `FactoredDROEvaluator`. The first changes `worst_case_`, but not the optimum.

    Attributes
    ----------
    context_radius_, reward_radius_ : float
        The radii that were used.
    {attributes}
    """

    def _candidates(self) -> Iterator[Rule]:
        yield self._conditional
