"""What the baselines share: reading logs, evaluating a policy, and choosing among candidates.

A method is a subclass of `Baseline` that defines its objective. Mixed with `BaselineEvaluator` or
`BaselinePolicy` it gives an estimator. The classes are dataclasses so that their parameters add up
to the explicit signature that scikit-learn needs.
"""

from collections.abc import Hashable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from .._inputs.columns import label_array
from .._inputs.encoding import context_features, encode
from .._inputs.logs import FitArguments, read_logs
from .._inputs.messages import check_number
from .._inputs.structure import read_structure
from .._off_policy.diagnostics import warn_of_poor_support
from .._off_policy.estimators import Weighting
from .._off_policy.held_out import bound_score, held_out_values
from .._off_policy.reading import require_actions
from .._options.fitted import Decider, Decision, Seen
from .._options.policies import policy_view
from .._sklearn_api.logs import LogsEstimator
from .._state import Floats, Ints, Sample
from ._training import read_training

ROLE_PARAMETERS = """graph : networkx.DiGraph, edges, DOT or GML, or DoWhy model, default=None
        The causal graph, as for `SEMBoundEstimator`. The action's descendants are no contexts.
        With None, every column without a role is a context.
    action, environment : str, default=None
        The columns of the logged action and of the environment.
    outcome : str, default=None
        The node that `y` fills; by default, the one that is neither a column nor the action.
    categorical : list of str, default=None
        Numeric columns to treat as categories.
    propensity : str, default=None
        The column with the logged action's probability. Estimated if None.
    cluster, trials, y_std : str, default=None
        As for `SEMBoundEstimator`."""
EVALUATOR_PARAMETERS = """policy : object, default=None
        The policy of `worst_case_` and `score`, in any form that `evaluate` takes.
    risk : float, default=0.1
        The share of environments in which `score` would have the value be too high."""
ATTRIBUTES = """worst_case_ : Estimate
        The policy's value in the training logs.
    actions_ : ndarray
        The actions, sorted. A learner also has them as `classes_`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray
        Their names, if all are strings."""


@dataclass(frozen=True)
class Estimate:
    """A baseline's value of a policy, in the reward's units.

    Attributes
    ----------
    value : float
        The lowest mean reward under the shifts that the baseline allows.
    nominal : float
        The mean reward with no shift.
    """

    value: float
    nominal: float

    def __repr__(self) -> str:
        return f"Estimate(value={self.value:.6g}, nominal={self.nominal:.6g})"


class Rule(Protocol):
    def choose(self, features: Floats) -> Ints:
        """The action's code for each row of context features."""


@dataclass(frozen=True)
class Always:
    action: int

    def choose(self, features: Floats) -> Ints:
        return np.full(len(features), self.action)


@dataclass(eq=False, repr=False)
class Baseline(LogsEstimator):
    graph: Any = None
    _: KW_ONLY
    action: Hashable | None = None
    environment: Hashable | None = None
    outcome: Hashable | None = None
    categorical: Any = None
    propensity: Hashable | None = None
    cluster: Hashable | None = None
    trials: Hashable | None = None
    y_std: Hashable | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__doc__:
            cls.__doc__ = cls.__doc__.format(
                roles=ROLE_PARAMETERS, evaluator=EVALUATOR_PARAMETERS, attributes=ATTRIBUTES
            )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "worst_case_")

    def _fit(self, given: FitArguments) -> None:
        if self.__sklearn_is_fitted__():
            del self.worst_case_  # a failed refit must not leave two fits mixed
        logs = read_logs(given, self._role_names)
        if isinstance(self, BaselinePolicy):
            require_actions(logs)
        structure = read_structure(self.graph, self.outcome, logs)
        schema, sample = encode(logs, structure, self.categorical)
        self._training = read_training(logs, schema, sample, *policy_view(given, logs, structure))
        self._metadata_roles, self.actions_ = given.as_metadata, label_array(schema.actions)
        self._prepare(sample, given)
        self.worst_case_: Estimate = self._finish()

    @property
    def _seen(self) -> Seen:
        data = self._training
        return Seen(data.schema, data.table, data.readable, self._role_names, self._metadata_roles)

    def _prepare(self, sample: Sample, given: FitArguments) -> None:
        """Fit what the objective needs. `sample` also has the rows without a reward."""

    def _estimate(self, probabilities: Floats | None) -> Estimate:
        """The objective, for probabilities as rounds by actions or for the logging policy."""
        raise NotImplementedError

    def _reported(self, probabilities: Floats | None) -> Estimate:
        """`_estimate`, with the warnings that a mere candidate does not deserve."""
        estimate = self._estimate(probabilities)
        self._warn(self._training.weighting(probabilities))
        return estimate

    def _warn(self, weighting: Weighting) -> None:
        """A pooled value needs no support in each environment."""
        pooled = weighting.rounds.pooled()
        labels = replace(self._training.labels, rounds=pooled, environments=())
        warn_of_poor_support(replace(weighting, rounds=pooled), labels)

    def _finish(self) -> Estimate:
        raise NotImplementedError


@dataclass(eq=False, repr=False, kw_only=True)
class BaselineEvaluator(Baseline):
    policy: Any = None
    risk: float = 0.1

    _policy_parameters = ("policy",)

    def evaluate(self, policy: Any = None) -> Estimate:
        """Return the value of a policy, with no refit.

        Parameters
        ----------
        policy : object, default=None
            None for the logging policy, or any other form that `SEMRobustEvaluator.evaluate`
            takes. A matrix of probabilities is in the order of `actions_`.

        Returns
        -------
        Estimate
        """
        check_is_fitted(self)
        return self._reported(self._training.probabilities(policy))

    def _finish(self) -> Estimate:
        check_number("risk", self.risk, 0, 1, closed=False)
        return self._reported(self._training.probabilities(self.policy))

    def _score(self, given: FitArguments) -> float:
        return bound_score(self.worst_case_.value, self.risk, self.policy, self._seen, given)


class BaselinePolicy(ClassifierMixin, Baseline, Decider):
    score = Baseline.score  # not the mixin's accuracy

    def predict(self, X: Any) -> np.ndarray:
        """Return the action for each row. Only the contexts are read."""
        chosen = self.predict_proba(X).argmax(axis=1)
        return self.classes_[chosen]

    def predict_proba(self, X: Any) -> Floats:
        """Return the probability of taking each action, in the order of `classes_`: 0 or 1."""
        return self._probabilities(self._like_fit(X))

    def _decision(self) -> Decision:
        reads = list(dict.fromkeys(self._training.schema.variables[i].column for i in self._read))
        return Decision(self._seen, reads, self._like_fit, self._probabilities)

    def _probabilities(self, frame: pd.DataFrame) -> Floats:
        features = context_features(self._training.schema, frame, self._read).T
        return np.eye(len(self.classes_))[self._rule.choose(features)]

    def _candidates(self) -> Iterator[Rule]:
        """The rules that compete with the constant actions."""
        raise NotImplementedError

    def _merit(self, rule: Rule) -> tuple[float, float]:
        """The nominal value breaks ties, as where every worst case is the lowest reward."""
        data = self._training
        probabilities = data.taking(rule.choose(data.features))
        if not data.rounds.taken(probabilities).any():
            return -np.inf, -np.inf
        estimate = self._estimate(probabilities)
        return estimate.value, estimate.nominal

    def _best(self, *rules: Rule) -> Rule:
        constants: list[Rule] = [Always(code) for code in range(self._training.rounds.n_actions)]
        return max([*constants, *rules], key=self._merit)

    def _finish(self) -> Estimate:
        data = self._training
        self._rule = self._best(*self._candidates())
        self._read: list[int] = [] if isinstance(self._rule, Always) else data.schema.contexts
        self.classes_ = self.actions_
        return self._reported(data.taking(self._rule.choose(data.features)))

    def _score(self, given: FitArguments) -> float:
        return float(held_out_values(self._seen, self._probabilities, given).min())
