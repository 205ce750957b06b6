"""The estimator of the max-min policy."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._bounds import BoundsUser, SEMBoundEstimator, fits_of, fitted_copy, unfitted_copy
from ._evaluator import solving_of
from ._inputs.batches import batch_of
from ._inputs.encoding import context_features, graph_contexts
from ._inputs.logs import FitArguments
from ._inputs.supervised import as_bandit_logs
from ._inputs.tables import is_partitioned
from ._learning.lots import draw_actions, lots_by_label
from ._learning.rules import Appraisal, constant_of, contexts_of, draws_lots, may_stay, read_by
from ._learning.trees import Questions, asked_about, has_lots
from ._off_policy.held_out import held_out_values
from ._options.eligibility import allowed_rows
from ._options.fitted import Decider, Decision, Seen
from ._options.policies import read_seen
from ._options.seeds import draw_seed
from ._options.solving import PolicyOptions, Solving
from ._options.wrappers import only_select, steps_of
from ._results.evaluation import evaluate_policy
from ._results.fit import for_each, seen_in_all
from ._results.learned import Result, learn_policy
from ._results.policy_summary import policy_html
from ._results.rules_text import rules_text
from ._shipping.compact import CompactPolicy, export_in
from ._shipping.exporting import export_of
from ._sklearn_api.logs import LogsEstimator
from ._state import (
    DecisionRule,
    Export,
    Floats,
    History,
    Mixture,
    Schema,
    TreeNode,
    UncertainSEM,
    WorstCase,
)
from ._value.doubt.joined import blank_sem
from ._value.layout import Layout
from ._value.rewards import RewardModel


@dataclass(eq=False, repr=False)
class SEMRobustPolicy(ClassifierMixin, BoundsUser, Decider):
    """Learn the policy whose worst-case mean reward is highest.

    By default it is deterministic, and its worst case is never below that of a constant action or
    of the nominal greedy policy. Bounds with a `target` give the policy for that environment.
    With no graph, action or environment at all, `y` holds class labels and the right label earns
    1, which makes it a one-against-rest logistic classifier whose `score` is its accuracy.

    Parameters
    ----------
    bounds : SEMBoundEstimator, default=None
        Cloned and fitted, unless it is a `FrozenEstimator`. None means a default one.
    features : list, default=None
        The contexts that the policy may read. The others still adjust for confounding.
    guardrails : dict, default=None
        ``(lower, upper)`` for a variable that the action affects, with None for an open end. Its
        mean under the policy stays there under every SEM of the set.
    capacity : dict, default=None
        The largest share of the rounds that may get an action, by action. It holds on the logged
        rows, or a `target`'s, each counted by its weight and its `trials`. Where
        rows tie for the last places, they get the action by lot.
    max_depth : int, default=None
        Learn a tree of at most this many questions in a row, which `rules_` shows.
    reference : object, default=None
        A policy in any form that `SEMRobustEvaluator.evaluate` takes, or "logging". The learner
        then maximises the worst-case improvement on it.
    exploration : float, default=0.0
        The share of decisions that follow each action's posterior chance of being best (Thompson
        sampling), within every limit. Log `predict_proba` as the propensities. The worst case
        includes what exploring costs.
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
        Seconds for the learning, once the bounds are fitted. After them, the best policy so far is
        returned with a warning.
    random_state : int, RandomState or None, default=0
        Seeds the starting points of the search, and the lots.
    progress : bool, default=False
        Whether to show progress bars.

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
    guardrails_ : DataFrame
        With `guardrails`, a row for each ``variable`` and ``end``: its ``limit``, and the mean's
        ``worst_case`` and ``nominal`` value under the learned policy.
    rules_ : str
        With `max_depth`, the tree as text, its worst case beside the unrestricted policy's, and its
        gain over the best single action.
    unrestricted_worst_case_ : WorstCase
        With `max_depth`, the worst case of the policy that is learned without it.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray
        Their names, if all are strings.

    Raises
    ------
    ValueError
        If no policy is found that keeps the `guardrails`. The message has the nearest that one can.

    Warns
    -----
    ModelMismatchWarning
        If the logged rewards put the policy plainly below the model's value, or below an action.

    Notes
    -----
    The policy is not proved optimal. If it reads a continuous context that shifts, its
    ``lower_bound`` is too loose to be of use: go by ``value``.

    In the ellipsoid, an action is not given where it was never tried, unless ``capacity`` or a
    shallow tree leaves no choice. The box and the hull warn, and take its line on trust. They also
    warn if the policy gives up a clear gain for an advantage within the lowest environment's
    noise (the winner's curse).

    A tree is learned for its own worst case, and asks about the contexts on which the reward or a
    cost depends. A level that was never logged takes the ``else`` branch.

    With a ``reference``, the improvement is never negative, or you get a warning: the logging
    policy cannot be followed on new rows, and ``capacity`` or ``max_depth`` may rule the reference
    out.

    With ``features`` f, a rule acts on ``E[m(x, a) | f]``, where m is the expected reward given all
    the contexts x, less costs. That is a regression on products of linear splines of f, so a
    feature that is a proxy of a hidden context is used as one. Columns in ``eligible`` must be
    among the features. A reference that reads any other column is compared with, but not followed.
    ``features=[]`` gives one action or one lottery for all.

    With ``guardrails`` on means h, a rule acts on ``m(x, a) - sum(price * h(x, a))``, at the prices
    that just keep the limits, and rows on the edge get their action by lot. Each limit is held
    against its own worst SEM, and without costs. In the ellipsoid, each is broken in
    ``(100 - percentile) / 2`` percent of new environments.

    With several graphs or ``confounding``, every worst case is over those too, and a rule is such a
    regression on the contexts that all graphs have.

    Rows that come singly all have the index label 0, whose lot also follows from the contexts that
    the policy reads. Rows with equal contexts then draw alike, so index small batches by an
    identifier. Evaluators and scores use the chances, not one draw.

    ``score`` is the lowest off-policy value among the environments of the logs that it is given. A
    candidate's own worst case would always favour the narrowest set.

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

    score = LogsEstimator.score  # not the mixin's

    bounds: SEMBoundEstimator | None = None
    _: KW_ONLY
    features: list[Hashable] | None = None
    guardrails: dict[Any, tuple[float | None, float | None]] | None = None
    capacity: dict[Any, float] | None = None
    max_depth: int | None = None
    reference: Any = None
    exploration: float = 0.0
    method: str = "joint"
    solver: str = "highs"
    solver_options: dict[str, Any] | None = None
    subsample: int = 100
    breakpoints: int = 4
    time_limit: float | None = 60
    random_state: Any = 0
    progress: bool = False
    # Older pickles lack these.
    _tree: TreeNode | None = field(default=None, init=False)
    _followed: object = field(default=None, init=False)
    _mixture: Mixture | None = field(default=None, init=False)
    _schema: Schema | None = field(default=None, init=False)
    _labelled: History | None = field(default=None, init=False)
    _seed = 0
    _lots_in_blocks = False
    _is_joined = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # Successive halving takes a classifier's `y` for labels, and refuses rewards.
        if getattr(self.bounds, "action", None) is not None and not hasattr(self, "classes_"):
            tags.estimator_type = None
        return tags

    def _fit(self, given: FitArguments) -> None:
        solving, goal = solving_of(self), goal_of(self)
        supervised = _is_supervised(unfitted_copy(self.bounds), given)
        logs = as_bandit_logs(given) if supervised else given
        # Each class label keeps its own line.
        bounds = fitted_copy(self.bounds, logs, shrinks=solving.is_joint and not supervised)
        result = learn_policy(fits_of(bounds), solving, goal)
        self._keep(result, result.schema)
        self._supervised, self._lots_in_blocks = supervised, True
        self.bounds_, self.classes_ = bounds, bounds.actions_
        self._labelled = History(batch_of(given)) if supervised else None

    def _history(self) -> History | None:
        return self._labelled or super()._history()

    def predict(self, X: Any) -> np.ndarray:
        """Return the action for each row. Only the contexts are read.

        A row that gets its action by lot draws it from its index label and `random_state`.
        """
        if is_partitioned(X):
            check_is_fitted(self)
            return self._lazily(self.predict, X, labels=self.classes_)
        frame = self._like_fit(X)

        def lots() -> Floats:
            read = frame[[name for name in self._decision().reads if name in frame]]
            return lots_by_label(X, read, self._seed, self._lots_in_blocks)

        return self.classes_[draw_actions(self._probabilities(frame), lots)]

    def predict_proba(self, X: Any) -> Floats:
        """Return the probability of taking each action, in the order of `classes_`."""
        if is_partitioned(X):
            return self._lazily(self.predict_proba, X, columns=getattr(self, "classes_", None))
        return self._probabilities(self._like_fit(X))

    def predict_value(self, X: Any) -> Floats:
        """Return the expected rewards that the policy acts on, as rows by actions.

        They come from the adverse SEMs against which it was learned. An action that would earn more
        there than the likeliest one, but is ruled out by the worst case, the capacity, the tree,
        a guardrail, eligibility or a lack of overlap, is capped just below it.
        """
        if is_partitioned(X):
            return self._lazily(self.predict_value, X, columns=getattr(self, "classes_", None))
        frame = self._like_fit(X)
        chosen = self._probabilities(frame).argmax(axis=1)
        # A lottery reads no SEM, but keeps the one by which it ranked the actions.
        rule = self._rule if self._rule.shares.any() else replace(self._rule, shares=np.ones(1))
        rows = self._appraisal(frame, contexts_of(rule, schema := self._sem.schema))
        values = schema.as_reward(rows.expected(rule).T)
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
        check_is_fitted(self)
        fits, solving = fits_of(self.bounds_), solving_of(self)
        return evaluate_policy(fits, solving, self, reference, explain=True).reported()

    def compact(self) -> CompactPolicy:
        """Return the decision rule alone, to ship. It holds no logged row.

        Returns
        -------
        CompactPolicy

        Raises
        ------
        ValueError
            If the policy acts on a model in `mechanisms`, or follows a `reference` that is neither
            an action, a dict of probabilities nor a policy of this package.
        """
        check_is_fitted(self)
        schema = self._sem.schema
        blank = Export(schema, tuple(self._columns), self._seed, self._lots_in_blocks)
        if self._followed is not None:
            blank = replace(blank, followed=self._exported_reference(blank))
        return CompactPolicy(
            export_of(self._sem, self._asked(schema), self._acting, self._tree, blank)
        )

    def _exported_reference(self, blank: Export) -> Export:
        *steps, last = steps_of(self._followed)
        last = last.compact() if isinstance(last, SEMRobustPolicy) else last
        if isinstance(last, CompactPolicy) and only_select(steps):
            if list(last.classes_) == list(self.classes_):
                return export_in(last)
        elif not (callable(last) or hasattr(last, "predict")):
            read = read_seen(last, self._seen)
            leaf = TreeNode(np.array(read.probabilities(pd.DataFrame(index=[0]))[0]))
            return export_of(self._sem, [], self._rule, leaf, blank)
        raise ValueError(
            f"The policy follows its reference, a {type(self._followed).__name__}, on some rows, "
            "and that cannot be written out. Give as the reference an action, a dict of "
            "probabilities or a SEMRobustPolicy with the same actions, or set max_depth."
        )

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not hasattr(self, "classes_"):
            return dict(super()._repr_mimebundle_(**options))
        return {"text/plain": repr(self), "text/html": self._summary()}

    @property
    def _repr_html_(self) -> Callable[[], str]:
        return self._summary if hasattr(self, "classes_") else super()._repr_html_

    def _summary(self) -> str:
        fit, improvement = fits_of(self.bounds_)[0], getattr(self, "improvement_", None)
        rules = getattr(self, "rules_", "").rpartition("\n\n")[0]
        guardrails = getattr(self, "guardrails_", None)
        return policy_html(fit, self._decision(), self.worst_case_, improvement, rules, guardrails)

    def _score(self, given: FitArguments) -> float:
        if self._supervised and given.roles["action"] is None:
            predicted = self.predict(given.X)
            return float(accuracy_score(given.y, predicted, sample_weight=given.sample_weight))
        # Graphs with other contexts adjust for other columns.
        fits = {frozenset(graph_contexts(it.seen.schema)[0]): it for it in fits_of(self.bounds_)}
        ask = partial(held_out_values, given=given, memory=self.bounds_.memory)
        each = for_each(list(fits.values()), lambda fit: ask(fit.seen, self._probabilities).min())
        return float(min(each))

    def _keep(self, result: Result, schema: Schema) -> None:
        for name in ("guardrails_", "improvement_", "rules_", "unrestricted_worst_case_"):
            self.__dict__.pop(name, None)
        self._rule, self._tree, self._seed = result.rule, result.tree, draw_seed(self.random_state)
        self._mixture, self._schema = result.mixture, result.schema
        self._is_joined = result.is_joined
        if result.guardrails is not None:
            self.guardrails_ = result.guardrails
        follows = self._tree is None and may_stay(self._acting)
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
            self.rules_ = rules_text(self._tree, schema, figures, result.gain)

    @property
    def _sem(self) -> UncertainSEM:
        sem = fits_of(self.bounds_)[0].sem
        schema = self._schema or sem.schema
        return blank_sem(schema, sem.sample) if self._is_joined else replace(sem, schema=schema)

    @property
    def _seen(self) -> Seen:
        return seen_in_all(fits_of(self.bounds_))

    @property
    def _acting(self) -> DecisionRule | Mixture:
        """What decides, unless a tree does."""
        return self._mixture or self._rule

    def _decision(self) -> Decision:
        seen, schema = self._seen, self._sem.schema
        if self._tree is None:
            lots = draws_lots(self._acting) or self._followed is not None
        else:
            lots = has_lots(self._tree)
        own = [schema.variables[index].column for index in self._asked(schema)]
        followed = [] if self._followed is None else read_seen(self._followed, seen).columns
        return Decision(
            seen, list(dict.fromkeys(own + followed)), self._like_fit, self._probabilities, lots
        )

    def _asked(self, schema: Schema) -> list[int]:
        """The contexts on which the action depends, beside any that a reference reads."""
        tree = self._tree
        return read_by(self._acting, schema) if tree is None else asked_about(tree, schema)

    def _appraisal(self, frame: pd.DataFrame, indices: list[int]) -> Appraisal:
        sem = self._sem
        features = context_features(sem.schema, frame, indices)
        return Appraisal(RewardModel(sem), Layout(sem), indices, features)

    def _probabilities(self, frame: pd.DataFrame) -> Floats:
        rule, schema = self._acting, self._sem.schema
        asked = self._asked(schema)
        if set(asked) & set(schema.eligibility_columns):
            allowed_rows(schema, frame)
        if self._tree is not None:
            return (
                Questions(schema, asked, context_features(schema, frame, asked))
                .choices(self._tree)
                .T
            )
        followed = None
        if self._followed is not None:
            followed = read_seen(self._followed, self._seen).probabilities(frame).T
        is_constant = isinstance(rule, DecisionRule) and constant_of(rule, schema) is not None
        if is_constant and not frame.columns.empty and followed is None:
            # A table that lacks a context is refused, whatever the policy turned out to be.
            context_features(schema, frame, contexts_of(self._rule, schema))
        return self._appraisal(frame, asked).choices(rule, followed).T


def goal_of(policy: SEMRobustPolicy) -> PolicyOptions:
    return policy._parameters(PolicyOptions).checked(policy._parameters(Solving))


def _is_supervised(bounds: SEMBoundEstimator, given: FitArguments) -> bool:
    frozen = isinstance(bounds, FrozenEstimator)
    if frozen:
        check_is_fitted(bounds.estimator)
    named = bounds.action is not None or given.roles["action"] is not None
    has_actions = len(bounds.actions_) > 0 if frozen else named
    if has_actions:
        return False
    stated = [
        bounds.graph,
        bounds.environment,
        bounds.propensity,
        bounds.cluster,
        bounds.trials,
        bounds.y_std,
        bounds.time,
        *given.roles.values(),
    ]
    if frozen or is_partitioned(given.X) or any(value is not None for value in stated):
        raise ValueError(
            "A policy needs actions to choose from. Name their column with "
            "SEMBoundEstimator(action=...), or pass them as fit(X, y, action=...)."
        )
    return True
