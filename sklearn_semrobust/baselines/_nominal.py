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
    """

    def _candidates(self) -> Iterator[Rule]:
        regression = Regression(self._training)
        yield regression.fit(regression.levelled_rewards())
