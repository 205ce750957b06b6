"""The estimator of the max-min policy."""

import copy
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from ._bounds import SEMBoundEstimator, unfitted_copy, warn_if_frozen_saw_more
from ._inputs.encoding import context_features
from ._inputs.supervised import as_bandit_logs
from ._inputs.tables import as_frame, frame_like_fit, has_names, record_features
from ._learning.lots import draw_actions
from ._learning.rules import guess_penalties, rule_choices, rule_values
from ._learning.trees import Questions, asked_about, nodes
from ._off_policy.held_out import held_out_values
from ._options.parameters import check_learning_parameters, check_solver_parameters, draw_seed
from ._options.policies import ReadPolicy, read_policy
from ._results.evaluation import evaluate_policy, first_stage
from ._results.learned import Result, learn_policy
from ._results.rules_text import rules_text
from ._sklearn.base import LogsEstimator, roles
from ._state import Floats, TreeNode, WorstCase
from ._value.layout import Layout, relevant_contexts
from ._value.rewards import RewardModel


class SEMRobustPolicy(ClassifierMixin, LogsEstimator):
    """Learn the policy whose worst-case mean reward is highest.

    By default it is deterministic, and its worst case is never below that of a constant action or
    of the nominal greedy policy. Bounds with a `target` give the policy for that environment.
    With no graph, action or environment at all, `y` holds class
    labels, and the right label earns 1.

    Parameters
    ----------
    bounds : SEMBoundEstimator, default=None
        Cloned and fitted, unless it is a `FrozenEstimator`. None means a default one.
    capacity : dict, default=None
        The largest share of the rows that may get an action, by action. It holds on the logged
        rows, or a `target`'s. Where rows tie for the last places, they get the action by lot.
    max_depth : int, default=None
        Learn a tree of at most this many questions in a row, which `rules_` shows.
    reference : object, default=None
        A policy in any form that `SEMRobustEvaluator.evaluate` takes, or "logging". The learner
        then maximises the worst-case improvement on it.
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
        Seconds for the learning, and again for a tree's. After them, the best policy so far is
        returned with a warning.
    random_state : int, RandomState or None, default=0
        Seeds the starting points of the search, and the lots.

    Attributes
    ----------
    classes_ : ndarray
        The actions, sorted.
    bounds_ : SEMBoundEstimator
        The fitted bounds.
    worst_case_ : WorstCase
        The worst case of the learned policy.
    improvement_ : WorstCase
        With a `reference`, the worst case of the improvement on it.
    rules_ : str
        With `max_depth`, the tree as text, and its worst case beside the unrestricted policy's.
    unrestricted_worst_case_ : WorstCase
        With `max_depth`, the worst case of the policy that is learned without it.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray
        Their names, if all are strings.

    Examples
    --------
    The old arm earns 2 at every site. The new one earns 1, 3 or 5.

    >>> import numpy as np, pandas as pd
    >>> from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"site": np.repeat([0, 1, 2], 400), "arm": ["new", "old"] * 600})
    >>> y = np.where(X["arm"] == "new", 1 + 2 * X["site"], 2) + rng.normal(0, 0.1, 1200)
    >>> policy = SEMRobustPolicy(SEMBoundEstimator(action="arm", environment="site")).fit(X, y)
    >>> policy.predict(X.head(2)).tolist(), round(policy.worst_case_.value)
    (['old', 'old'], 2)
    """

    _policy_parameters = ("reference",)

    # Older pickles lack these.
    _tree: TreeNode | None = None
    _followed: Any = None
    _seed = 0

    def __init__(
        self,
        bounds: SEMBoundEstimator | None = None,
        *,
        capacity: dict[Any, float] | None = None,
        max_depth: int | None = None,
        reference: Any = None,
        method: str = "joint",
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
        subsample: int = 100,
        breakpoints: int = 4,
        time_limit: float | None = 60,
        random_state: Any = 0,
    ) -> None:
        self.bounds = bounds
        self.capacity = capacity
        self.max_depth = max_depth
        self.reference = reference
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
        check_learning_parameters(self)
        bounds, frame = unfitted_copy(self.bounds, self.method), as_frame(X)
        metadata = roles(action, environment, propensity)
        supervised = _is_supervised(bounds, metadata)
        if supervised:
            rows, rewards, weights, labels = as_bandit_logs(frame, y, sample_weight)
            bounds._shrinks = False  # each label keeps its own line
            bounds.fit(rows, rewards, weights, action=labels)
        else:
            bounds.fit(X, y, sample_weight=sample_weight, **metadata)
        warn_if_frozen_saw_more(bounds, len(frame))
        self._keep(learn_policy(self, bounds, bounds._sem), bounds)
        self._supervised = supervised
        self.bounds_, self.classes_ = bounds, bounds.actions_
        record_features(self, frame, named=has_names(X))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the action for each row. Only the contexts are read.

        A row that gets its action by lot draws it from its index label and `random_state`.
        """
        check_is_fitted(self)
        chances = self._probabilities(frame_like_fit(self, X))
        return self.classes_[draw_actions(chances, X, self._seed)]

    def predict_proba(self, X: Any) -> Floats:
        """Return the probability of taking each action, in the order of `classes_`."""
        check_is_fitted(self)
        return self._probabilities(frame_like_fit(self, X))

    def predict_value(self, X: Any) -> Floats:
        """Return the expected rewards that the policy acts on, as rows by actions.

        They come from the adverse SEMs against which it was learned. An action that would earn more
        there than the likeliest one, but is ruled out by the worst case, the capacity, the tree
        or a lack of overlap, is capped just below it.
        """
        check_is_fitted(self)
        frame = frame_like_fit(self, X)
        chosen = self._probabilities(frame).argmax(axis=1)
        values = self.bounds_._sem.schema.as_reward(self._values(frame, penalised=False).T)
        earned = values[np.arange(len(values)), chosen][:, None]
        taken = np.arange(len(self.classes_)) == chosen[:, None]
        return np.where(taken, earned, np.minimum(values, np.nextafter(earned, -np.inf)))

    def explain(self, *, reference: Any = None) -> WorstCase:
        """Return the learned policy's worst case, with each mechanism's share of the drop.

        It is what `SEMRobustEvaluator.explain` gives for this policy.

        Parameters
        ----------
        reference : object, default=None
            Another policy, or "logging". The result is then of the improvement on it. Pass the
            learner's own `reference` to explain `improvement_`.

        Returns
        -------
        WorstCase
        """
        return self._explain(self, reference)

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

    def _explain(self, policy: Any, reference: Any) -> WorstCase:
        check_is_fitted(self)
        check_solver_parameters(self)
        sem = self.bounds_._sem
        evaluation = evaluate_policy(
            self,
            self.bounds_,
            sem,
            policy,
            first_stage(self, sem),
            reference=reference,
            explain=True,
        )
        evaluation.warn()
        return evaluation.worst_case

    def _keep(self, result: Result, bounds: Any) -> None:
        for name in ("improvement_", "rules_", "unrestricted_worst_case_"):
            self.__dict__.pop(name, None)
        self._rule, self._tree, self._seed = result.rule, result.tree, draw_seed(self.random_state)
        follows = self._tree is None and self._rule.stay is not None
        # A copy, since the prices and the worst case hold only for the reference as it is now.
        self._followed = copy.deepcopy(self.reference) if follows else None
        own, unrestricted = result.own, result.unrestricted
        own.warn()
        self.worst_case_ = own.worst.worst_case
        figures = {"Worst case": (self.worst_case_.value, unrestricted.worst.worst_case.value)}
        if own.improvement is not None and unrestricted.improvement is not None:
            self.improvement_ = own.improvement.worst_case
            gains = self.improvement_.value, unrestricted.improvement.worst_case.value
            figures["Worst-case improvement"] = gains
        if self._tree is not None and self.max_depth is not None:
            self.unrestricted_worst_case_ = unrestricted.worst.worst_case
            self.rules_ = rules_text(self._tree, bounds._sem.schema, figures)

    @property
    def _contexts_read(self) -> list[Hashable]:
        """The columns on which `predict` depends."""
        schema = self.bounds_._sem.schema
        if self._tree is not None:
            return [schema.names[index] for index in asked_about(self._tree)]
        blind = self._rule.constant_action is not None or self._rule.stay == np.inf
        blind = blind or not self._rule.shares.any()
        own = [] if blind else [schema.names[index] for index in relevant_contexts(schema)]
        followed = [] if self._followed is None else self._read_followed().columns
        return list(dict.fromkeys(own + followed))

    @property
    def _draws_lots(self) -> bool:
        if self._tree is None:
            return self._rule.width > 0 or self._followed is not None
        return any(
            node.chances is not None and node.chances.max() < 1 for node in nodes(self._tree)
        )

    def _read_followed(self) -> ReadPolicy:
        bounds = self.bounds_
        return read_policy(
            self._followed, bounds._sem.schema.actions, bounds._table, bounds._contexts
        )

    def _values(self, frame: pd.DataFrame, *, penalised: bool = True) -> Floats:
        sem = self.bounds_._sem
        rewards = RewardModel(sem)
        features = context_features(sem.schema, frame, rewards.contexts)
        # A lottery reads no SEM, but keeps the one by which it ranked the actions.
        rule = self._rule if self._rule.shares.any() else replace(self._rule, shares=np.ones(1))
        values = rule_values(rule, rewards, Layout(sem), features)
        return values if penalised else values + guess_penalties(rewards, features)

    def _probabilities(self, frame: pd.DataFrame) -> Floats:
        schema, rule = self.bounds_._sem.schema, self._rule
        if self._tree is not None:
            asked = asked_about(self._tree)
            questions = Questions(schema, asked, context_features(schema, frame, asked))
            return questions.choices(self._tree).T
        followed = None if self._followed is None else self._read_followed().probabilities(frame)
        if followed is not None and rule.stay == np.inf:
            return np.array(followed)
        if rule.constant_action is not None and (frame.columns.empty or followed is not None):
            return np.eye(len(self.classes_))[np.full(len(frame), rule.constant_action)]
        blind = not rule.shares.any()
        values = np.zeros((len(self.classes_), len(frame))) if blind else self._values(frame)
        return rule_choices(rule, values, None if followed is None else followed.T).T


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
