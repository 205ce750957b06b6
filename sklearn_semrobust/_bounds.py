"""The estimator of the uncertainty set."""

from collections.abc import Hashable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import r2_score
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from ._curves.prediction import models_table
from ._inputs.columns import check_observed, factorize, label_array
from ._inputs.encoding import encode, warn_of_scattered_gaps
from ._inputs.environments import environment_code
from ._inputs.logs import read_logs, read_reward
from ._inputs.messages import warn
from ._inputs.structure import read_structure
from ._inputs.tables import (
    as_frame,
    as_weights,
    frame_like_fit,
    has_names,
    record_features,
    warn_of_other_order,
)
from ._law.sem import fit_ellipsoid
from ._mechanisms.fitting import default_centers
from ._mechanisms.misfit import misfit_table, warn_of_misfit
from ._mechanisms.sem import fit_uncertain_sem, warn_of_contradicted_knowledge
from ._mechanisms.weak_data import warn_of_weak_data
from ._options.costs import costs_paid, read_costs, stated_costs, with_cost_nodes, with_costs
from ._options.known_bounds import has_own_term, place_known_bounds, read_known_bounds
from ._options.mechanisms import read_mechanisms
from ._options.parameters import check_set_parameters, draw_seed, read_percentile
from ._options.policies import policy_view, read_policy
from ._options.ranges import read_value_ranges
from ._results.bounds_table import bounds_table
from ._results.predictions import reward_ranges, rewards_of_taken, taken_actions
from ._sklearn.base import LogsEstimator, roles
from ._sklearn.uncertain import is_tested, varying_variables, with_unproved_stability
from ._state import Floats


class SEMBoundEstimator(RegressorMixin, LogsEstimator):
    """Fit a structural equation model, with an interval for each coefficient that can shift.

    Continuous variables are linear in their parents, with noise; discrete ones are logistic or
    multinomial. Each uncertain mechanism is fitted in every environment, and each other one once.

    Parameters
    ----------
    graph : networkx.DiGraph, list of edges, DOT or GML text or path, DoWhy model, default=None
        The causal graph. With None, every other column and the action point at the outcome.
    action : str, default=None
        The action's column and node. Each of its children has one mechanism per action. If the
        graph lacks the node, it acts on the outcome. Edges into it describe the logging policy.
    environment : str, default=None
        The environment's column. Without one, only `known_bounds` are uncertain.
    outcome : str, default=None
        The node that `y` fills; by default, the one that is neither a column nor the action.
    categorical : list of str, default=None
        Numeric columns to treat as categories. Text, category and two-valued columns always are.
    propensity : str, default=None
        The column with the logged action's probability, for scoring. Estimated if None.
    costs : dict, default=None
        Each action's cost in the units of `y`: a number, or the name of a column with each row's.
        An action that is left out is free. Every value and score is then net of costs.
    uncertain : {"auto", "all"}, list of str or ShiftSelector, default="auto"
        The mechanisms that differ between environments. "auto" follows the markers of an earlier
        `ShiftSelector`, and else runs a default one. A selector inherits the roles it leaves unset.
        In the ellipsoid and in forecasts, the outcome and the mediators vary whatever a test says.
    percentile : float or "auto", default="auto"
        The central share of the environments' values that each interval spans, from 0 to 100.
        For the ellipsoid it is below 100: at 80, one new environment in ten is worse than a fixed
        policy's worst case. For the hull, it is the share of the environments that is kept, those
        nearest the nominal first. "auto" is 90 for the ellipsoid, and else 100.
    center : {"mean", "min"} or None, default="mean"
        Where intercepts are measured: at the parents' pooled mean, their minimum, or zero.
    pooling : "partial" or None, default="partial"
        Whether each environment's fit borrows strength from the others, and each action's from
        the other actions.
    known_bounds : DataFrame or path, default=None
        Intervals that replace the fitted ones, with the columns ``variable``, ``term``, ``lower``
        and ``upper``, and optionally ``action``, ``level`` and ``center``.
    value_ranges : dict, default=None
        The (lower, upper) values that a variable can take, with None for an open end. They bind
        its mean under ``method="joint"``, and every row under ``method="two-stage"``.
    uncertainty_set : {"box", "hull", "ellipsoid"}, default="box"
        In the box, every coefficient varies in its own interval. In the hull, each uncertain
        variable follows the mechanism of any one environment, or a mixture of them. The ellipsoid
        is a level set of the law of a new environment's coefficients, estimation error included.
        It takes no `known_bounds`, `value_ranges` or `mechanisms`, and needs partial pooling.
    target : label, default=None
        An environment in the logs. The ellipsoid is then about it, given all that its rows show:
        contexts only (with `y` NaN), rewards under the status quo, or a pilot.
    mechanisms : estimator, pair of estimators, dict or "auto", default=None
        With the hull, scikit-learn models that bend the linear mechanisms: a regressor for all
        continuous variables with parents, a classifier for all discrete ones, both, or a dict by
        name. "auto", also as a dict's value, lets DoWhy choose. Each model is weighted by what it
        gains out of fold, and a mechanism stays linear if that is nothing.
    n_jobs : int, default=None
        How many variables are tested and fitted at a time.
    random_state : int, RandomState or None, default=0
        Seeds the folds of `mechanisms`, DoWhy's choice, and the models that have no seed.

    Attributes
    ----------
    bounds_ : pandas.DataFrame
        Each coefficient's interval, nominal value and centre. It can be given as `known_bounds`.
    models_ : pandas.DataFrame
        The fitted models of `mechanisms` that are in use, with their variable, action, environment
        (None if all share it) and weight. Such a variable has only its noise scale in `bounds_`.
    uncertain_ : list
        The variables that were fitted per environment, or have a known interval of some width.
    graph_ : networkx.DiGraph
        The graph that was used, with the action and the outcome.
    actions_ : ndarray
        The actions, sorted.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray
        Their names, if all are strings.

    Examples
    --------
    The old arm earns 2 at every site. The new one earns 1, 3 or 5.

    >>> import numpy as np, pandas as pd
    >>> from sklearn_semrobust import SEMBoundEstimator
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"site": np.repeat([0, 1, 2], 400), "arm": ["new", "old"] * 600})
    >>> y = np.where(X["arm"] == "new", 1 + 2 * X["site"], 2) + rng.normal(0, 0.1, 1200)
    >>> bounds = SEMBoundEstimator(action="arm", environment="site").fit(X, y)
    >>> intercepts = bounds.bounds_.query("term == 'intercept'").set_index("action")
    >>> intercepts.loc["new", ["lower", "nominal", "upper"]].map(round).tolist()
    [1, 3, 5]
    """

    __metadata_request__predict: ClassVar = {"action": True}
    # False in a copy that is fitted for the published method.
    _shrinks = True

    def __init__(
        self,
        graph: Any = None,
        *,
        action: Hashable | None = None,
        environment: Hashable | None = None,
        outcome: Hashable | None = None,
        categorical: Any = None,
        propensity: Hashable | None = None,
        costs: Any = None,
        uncertain: Any = "auto",
        percentile: float | str = "auto",
        center: str | None = "mean",
        pooling: str | None = "partial",
        known_bounds: Any = None,
        value_ranges: Any = None,
        uncertainty_set: str = "box",
        target: Hashable | None = None,
        mechanisms: Any = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.graph = graph
        self.action = action
        self.environment = environment
        self.outcome = outcome
        self.categorical = categorical
        self.propensity = propensity
        self.costs = costs
        self.uncertain = uncertain
        self.percentile = percentile
        self.center = center
        self.pooling = pooling
        self.known_bounds = known_bounds
        self.value_ranges = value_ranges
        self.uncertainty_set = uncertainty_set
        self.target = target
        self.mechanisms = mechanisms
        self.n_jobs = n_jobs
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
        """Fit the mechanisms and their intervals.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            The logs. The columns of an array are named x0, x1, ...
        y : array of shape (n_rows,)
            The rewards, higher being better; NaN where none was observed.
        sample_weight : array of shape (n_rows,), default=None
            How many rows each row stands for. Unless all are whole numbers, they are relative.
        action, environment, propensity : array of shape (n_rows,), default=None
            A role's values, if they are no column of `X`.

        Returns
        -------
        self
        """
        check_set_parameters(self)
        percentile = read_percentile("percentile", self.percentile, self.uncertainty_set)
        generator = check_random_state(self.random_state)
        frame = as_frame(X)
        metadata = roles(action, environment, propensity)
        logs = read_logs(frame, y, sample_weight, self._role_names(), metadata)
        given, costs = read_structure(self.graph, self.outcome, logs), read_costs(self.costs, logs)
        structure = with_cost_nodes(given, costs)
        known = read_known_bounds(self.known_bounds)
        schema, sample = encode(logs, structure, self.categorical, partial(has_own_term, known))
        schema = with_costs(schema, costs)
        knowledge = place_known_bounds(known, schema)
        ranges = read_value_ranges(self.value_ranges, schema)
        models = read_mechanisms(self.mechanisms, schema, sample, knowledge)
        target = None if self.target is None else environment_code(schema, self.target, "target")
        warn_of_scattered_gaps(schema, sample)
        for_selector = {"y": y, "sample_weight": sample_weight, **metadata}
        del for_selector["propensity"]
        added = [name for name in structure.graph if name not in given.graph]
        varying = varying_variables(self, schema, sample, frame, for_selector, added)
        if self.uncertainty_set == "ellipsoid":
            varying = with_unproved_stability(varying, self.uncertain, schema)
            sem = fit_ellipsoid(
                schema,
                sample,
                varying,
                default_centers(schema, sample, self.center),
                percentile=percentile,
                target=target,
                n_jobs=self.n_jobs,
            )
        else:
            sem = fit_uncertain_sem(
                schema,
                sample,
                varying,
                knowledge,
                ranges,
                percentile=percentile,
                center=self.center,
                pooling=self.pooling,
                shrinks=self._shrinks,
                hull=self.uncertainty_set == "hull",
                models=models,
                seed=draw_seed(generator) if models else 0,
                n_jobs=self.n_jobs,
            )
        warn_of_weak_data(sem, self.pooling, stable=not (varying or is_tested(self.uncertain)))
        warn_of_contradicted_knowledge(sem)
        warn_of_misfit(sem)

        record_features(self, frame, named=has_names(X))
        self._sem = sem
        self._metadata_roles = [role for role, values in metadata.items() if values is not None]
        self._table, self._contexts = policy_view(frame, sample_weight, logs, structure)
        self.bounds_ = bounds_table(sem)
        wide = [index for index, box in sem.known.items() if (box.upper > box.lower).any()]
        self.uncertain_ = [schema.names[index] for index in sorted({*varying, *wide})]
        self.graph_ = structure.graph
        self.actions_ = label_array(schema.actions)
        return self

    @property
    def models_(self) -> pd.DataFrame:
        """The fitted models of `mechanisms` that are in use.

        Each has its variable, action, environment (None if all share it) and weight.
        """
        check_is_fitted(self)
        return models_table(self._sem.schema, [fit.curve for fit in self._sem.fits])

    @property
    def diagnostics_(self) -> pd.DataFrame:
        """How far each linear or logistic mechanism with a parent departs from that form.

        ``share`` is the part of its residual variance that bends and products of its parents
        explain, and ``pvalue`` tests them. ``parent`` is most to blame, with ``interacts_with`` if
        it is a product. ``misfit`` says that the departure is both significant and material.
        """
        check_is_fitted(self)
        return misfit_table(self._sem)

    def predict(self, X: Any, *, action: Any = None) -> Floats:
        """Return the nominal expected reward of each row's action, given its contexts."""
        check_is_fitted(self)
        frame = frame_like_fit(self, X)
        return rewards_of_taken(self._sem, frame, taken_actions(self, frame, action))

    def predict_interval(self, X: Any, *, action: Any = None) -> Floats:
        """Return the range of `predict` over the set, as rows by (lower, upper).

        In a box it is exact where the mediators are linear, and in a hull if that is small.
        Otherwise it may be wider. In the ellipsoid, mediators call for a local search.
        """
        check_is_fitted(self)
        frame = frame_like_fit(self, X)
        return reward_ranges(self._sem, frame, taken_actions(self, frame, action))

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
        """Return R² of `predict` over the rows with a reward.

        The environment and propensity play no part; they are taken so that a search can route the
        same metadata to `fit` and `score`.
        """
        check_is_fitted(self)
        frame = frame_like_fit(self, X)
        warn_of_other_order(frame, {"y": y, "sample_weight": sample_weight, "action": action})
        reward = read_reward(y, len(frame)).to_numpy()
        seen, weights = ~np.isnan(reward), as_weights(sample_weight, len(frame))
        taken = taken_actions(self, frame, action, seen)
        predicted = rewards_of_taken(self._sem, frame[seen], taken)
        net = reward[seen]
        if costs := stated_costs(self._sem.schema):
            net = net - costs_paid(costs, pd.Series(self.actions_[taken]), frame[seen])
        return float(r2_score(net, predicted, sample_weight=weights[seen]))

    def _role_names(self) -> dict[str, Hashable]:
        return roles(self.action, self.environment, self.propensity)

    def _check_policy(
        self, policy: Any, X: Any, y: Any, sample_weight: Any, metadata: dict[str, Any]
    ) -> None:
        """Refuse a faulty policy before time goes into a fit."""
        frame = as_frame(X)
        logs = read_logs(frame, y, sample_weight, self._role_names(), metadata)
        structure = read_structure(self.graph, self.outcome, logs)
        table, contexts = policy_view(frame, sample_weight, logs, structure)
        for name in structure.graph.nodes & set(contexts):
            check_observed(table[name])
        actions = () if logs.action is None else factorize(logs.action, logs.action.name)[1]
        read_policy(policy, actions, table, contexts)


def unfitted_copy(bounds: Any, method: str) -> Any:
    """The `bounds` parameter, ready for `fit` under a `method`. A frozen one stays as it is."""
    inner = bounds.estimator if isinstance(bounds, FrozenEstimator) else bounds
    if inner is not None and not isinstance(inner, SEMBoundEstimator):
        raise TypeError(
            f"bounds must be a SEMBoundEstimator, frozen or not; got {type(inner).__name__}. Pass "
            "a graph or a table of intervals to a SEMBoundEstimator first."
        )
    copy = SEMBoundEstimator() if bounds is None else clone(bounds)
    if method == "two-stage" and isinstance(copy, SEMBoundEstimator):
        copy._shrinks = False
    return copy


def warn_if_frozen_saw_more(bounds: Any, n_rows: int) -> None:
    if isinstance(bounds, FrozenEstimator) and n_rows < len(bounds._table):
        warn(
            "The frozen bounds were fitted on more rows than fit was given, and all of those are "
            "used. In a search or cross-validation they have seen the held-out rows, which "
            "flatters the score. Do not freeze them there."
        )
