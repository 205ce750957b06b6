"""The estimate and the learner that allow for no shift."""

from collections.abc import Iterator

from .._state import Floats
from ._base import Baseline, BaselineEvaluator, BaselinePolicy, Estimate, Rule
from ._regression import Regression


class _NoShift(Baseline):
    def _estimate(self, probabilities: Floats | None) -> Estimate:
        mean = float(self._training.mass(probabilities) @ self._training.rounds.reward)
        return Estimate(mean, mean)


class NominalEvaluator(_NoShift, BaselineEvaluator):
    """Estimate a policy's mean reward in the pooled logs, by self-normalised weighting.

    Parameters
    ----------
    {roles}
    {evaluator}

    Attributes
    ----------
    {attributes}
    """


class NominalPolicy(_NoShift, BaselinePolicy):
    """Learn the policy with the highest mean reward in the pooled logs.

    It is greedy on a regression of the rewards, unless `NominalEvaluator` prefers a constant
    action.

    Parameters
    ----------
    {roles}

    Attributes
    ----------
    {attributes}

    Notes
    -----
    Each baseline learner is deterministic, reads the graph's contexts, and is greedy on one
    regression for each action. Its terms are the contexts, their squares, hinges at their quartiles
    and, for up to 10 terms, their products. Ridge penalties, chosen by marginal likelihood, draw
    the actions toward a shared fit. Si et al. search over linear policies instead. What each
    regresses:

    - ``NominalPolicy``: The rewards, less each environment's level.
    - ``WorstEnvironmentPolicy``: The same, 20 times, with growing weight on the environments that
      were worst, and then a search over each action's share of the rows. The result is kept only if
      it gains three standard errors.
    - ``DROPolicy``: -t log E[exp(-y / t)], alternating with the dual's t.
    - ``FactoredDROPolicy``: r(x, a). Being greedy on it is optimal for every context radius.

    The constant actions compete too, so no learner is below one under its own evaluator. With many
    small environments, noise can therefore make ``WorstEnvironmentPolicy`` choose a constant action
    that is poor on average. Only ``FactoredDROPolicy`` is proved optimal for its fitted problem.
    """

    def _candidates(self) -> Iterator[Rule]:
        regression = Regression(self._training)
        yield regression.fit(regression.levelled_rewards())
