"""The choice of estimator and of its nuisance models."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils import check_random_state

from .._inputs.messages import check_option
from .._off_policy.cross_fitting import cross_fitted_propensities, cross_fitted_rewards, deal
from .._off_policy.estimators import METHODS, Weighting
from .._off_policy.propensities import Propensities, estimate_propensities
from .._state import Floats
from ._problem import Problem


@dataclass(frozen=True)
class Method:
    """The parameters of the same names that `policy_value` documents."""

    name: str
    outcome_model: Any
    propensity_model: Any
    random_state: Any

    def __post_init__(self) -> None:
        check_option("method", self.name, METHODS)
        check_random_state(self.random_state)
        if self.outcome_model is not None:
            if self.name != "dr":
                raise ValueError(
                    f"method={self.name!r} uses no outcome_model. Set method='dr', or leave it out."
                )
            _check_model("outcome_model", self.outcome_model, "predict")
            if is_classifier(self.outcome_model):
                _check_model("outcome_model", self.outcome_model, "predict_proba")
        if self.propensity_model is not None:
            _check_model("propensity_model", self.propensity_model, "predict_proba")

    def weigh(self, problem: Problem) -> tuple[list[Weighting], Floats | None]:
        """Fit the nuisance models. Returns the weightings and, for "dr", the expected rewards."""
        rounds, policies = problem.labels.rounds, problem.probabilities
        if all(probabilities is None for probabilities in policies):
            known = Propensities(np.ones(len(rounds.reward)))
            return [Weighting.of(rounds, known, None) for _ in policies], None
        if rounds.propensity is not None and self.propensity_model is not None:
            raise ValueError("Both propensity and propensity_model were given. Leave one out.")
        expected, chances = None, rounds.propensity
        if self.name == "dr" or self.propensity_model is not None:
            asked = [it for it in policies if it is not None]
            rounds, row, folds = deal(rounds, asked, check_random_state(self.random_state))
            policies, chances = (
                [it if it is None else it[row] for it in policies],
                rounds.propensity,
            )
            if self.name == "dr":
                expected = cross_fitted_rewards(rounds, folds, self.outcome_model)
            if self.propensity_model is not None:
                chances = cross_fitted_propensities(rounds, folds, self.propensity_model)
        propensities = estimate_propensities(rounds) if chances is None else Propensities(chances)
        return [Weighting.of(rounds, propensities, it) for it in policies], expected


def _check_model(name: str, model: Any, method: str) -> None:
    if isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, method)):
        raise TypeError(
            f"{name} must be a scikit-learn estimator with fit and {method}; got {model!r}."
        )
