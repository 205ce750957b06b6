"""The estimator of the max-min policy."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from ._bounds import SEMBoundEstimator, unfitted_copy
from ._evaluation import check_solver_parameters, learn_policy
from ._held_out import held_out_values
from ._inputs.encoding import context_features
from ._inputs.supervised import as_bandit_logs
from ._inputs.tables import as_frame, frame_like_fit, has_names, record_features
from ._roles import LogsEstimator, roles
from ._state import Floats, Ints
from ._worst_case.layout import Layout, relevant_contexts
from ._worst_case.rewards import RewardModel
from ._worst_case.rules import best_actions, rule_values


class SEMRobustPolicy(ClassifierMixin, LogsEstimator):
    """Learn the deterministic policy whose worst-case mean reward is highest.

    Its worst case is never below that of a constant action or of the nominal greedy policy. With
    no graph, action or environment at all, `y` holds class labels, and the right label earns 1.

    Parameters
    ----------
    bounds : SEMBoundEstimator, default=None
        Cloned and fitted, unless it is a `FrozenEstimator`. None means a default one.
    method : {"joint", "two-stage"}, default="joint"
        "joint" judges every candidate by its own worst SEM. "two-stage", the published method, is
        greedy on the SEM that is worst for the logging policy, and has no such guarantee.
    solver : {"highs", "gurobi"}, default="highs"
        The solver of the linear and mixed-integer programs.
    solver_options : dict, default=None
        Gurobi's parameters, those of its licence included, or options of `scipy.optimize.milp`.
    subsample : int, default=100
        The rows in the two-stage program, before any that break a value range are added.
    breakpoints : int, default=4
        The breakpoints of the two-stage program's piecewise-linear sigmoid.
    time_limit : float or None, default=60
        Seconds for the learning. After them, the best policy so far is returned with a warning.
    random_state : int, RandomState or None, default=0
        Seeds the starting points of the search.

    Attributes
    ----------
    classes_ : ndarray
        The actions, sorted.
    bounds_ : SEMBoundEstimator
        The fitted bounds.
    worst_case_ : WorstCase
        The worst case of the learned policy.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray
        Their names, if all are strings.
    """

    def __init__(
        self,
        bounds: SEMBoundEstimator | None = None,
        *,
        method: str = "joint",
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
        subsample: int = 100,
        breakpoints: int = 4,
        time_limit: float | None = 60,
        random_state: Any = 0,
    ) -> None:
        self.bounds = bounds
        self.method = method
        self.solver = solver
        self.solver_options = solver_options
        self.subsample = subsample
        self.breakpoints = breakpoints
        self.time_limit = time_limit
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        action: Any = None,
        environment: Any = None,
        propensity: Any = None,
    ) -> Self:
        """Fit the bounds, as `SEMBoundEstimator.fit` does, and learn the policy."""
        check_solver_parameters(self)
        bounds, frame = unfitted_copy(self.bounds), as_frame(X)
        metadata = roles(action, environment, propensity)
        supervised = _is_supervised(bounds, metadata)
        if supervised:
            rows, rewards, weights, labels = as_bandit_logs(frame, y, sample_weight)
            bounds.fit(rows, rewards, weights, action=labels)
        else:
            bounds.fit(X, y, sample_weight=sample_weight, **metadata)
        rule, evaluation = learn_policy(self, bounds._sem)
        evaluation.warn()
        self._rule, self._supervised, self.worst_case_ = rule, supervised, evaluation.worst_case
        self.bounds_, self.classes_ = bounds, bounds.actions_
        record_features(self, frame, named=has_names(X))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the action for each row. Only the contexts are read."""
        check_is_fitted(self)
        return self.classes_[self._chosen(frame_like_fit(self, X))]

    def predict_proba(self, X: Any) -> Floats:
        """Return the probability of taking each action, in the order of `classes_`."""
        check_is_fitted(self)
        return self._probabilities(frame_like_fit(self, X))

    def predict_value(self, X: Any) -> Floats:
        """Return the expected rewards that the policy acts on, as rows by actions.

        They come from the adverse SEMs against which it was learned. An action that would earn
        more there, but would lower the worst case, is capped just below the one that is taken.
        """
        check_is_fitted(self)
        coded = self._values(frame_like_fit(self, X))
        chosen = best_actions(coded, self._rule.offsets)
        values = self.bounds_._sem.schema.as_reward(coded.T)
        earned = values[np.arange(len(values)), chosen][:, None]
        taken = np.arange(len(self.classes_)) == chosen[:, None]
        return np.where(taken, earned, np.minimum(values, np.nextafter(earned, -np.inf)))

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        action: Any = None,
        environment: Any = None,
        propensity: Any = None,
    ) -> float:
        """Return the policy's lowest off-policy value among the environments in these logs.

        It is estimated from the logged rewards, not from the uncertainty set. For a policy that
        was fitted on class labels, it is the accuracy.
        """
        check_is_fitted(self)
        if self._supervised and action is None:
            return float(accuracy_score(y, self.predict(X), sample_weight=sample_weight))
        frame, metadata = frame_like_fit(self, X), roles(action, environment, propensity)
        values = held_out_values(
            self.bounds_, self._probabilities, frame, y, sample_weight, metadata
        )
        return float(values.min())

    @property
    def _contexts_read(self) -> list[Hashable]:
        """The columns on which `predict` depends."""
        schema = self.bounds_._sem.schema
        constant = self._rule.constant_action is not None
        return [] if constant else [schema.names[index] for index in relevant_contexts(schema)]

    def _values(self, frame: pd.DataFrame) -> Floats:
        sem = self.bounds_._sem
        rewards = RewardModel(sem)
        features = context_features(sem.schema, frame, rewards.contexts)
        return rule_values(self._rule, rewards, Layout(sem), features)

    def _chosen(self, frame: pd.DataFrame) -> Ints:
        constant = self._rule.constant_action
        if constant is not None and frame.columns.empty:
            return np.full(len(frame), constant)
        return best_actions(self._values(frame), self._rule.offsets)

    def _probabilities(self, frame: pd.DataFrame) -> Floats:
        return np.eye(len(self.classes_))[self._chosen(frame)]


def _is_supervised(bounds: Any, metadata: dict[str, Any]) -> bool:
    frozen = isinstance(bounds, FrozenEstimator)
    if frozen:
        check_is_fitted(bounds.estimator)
    named = bounds.action is not None or metadata["action"] is not None
    has_actions = len(bounds.actions_) > 0 if frozen else named
    if has_actions:
        return False
    given = [bounds.graph, bounds.environment, bounds.propensity, *metadata.values()]
    if frozen or any(value is not None for value in given):
        raise ValueError(
            "A policy needs actions to choose from. Name their column with "
            "SEMBoundEstimator(action=...), or pass them as fit(X, y, action=...)."
        )
    return True
