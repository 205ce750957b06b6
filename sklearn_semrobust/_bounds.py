"""The estimator of the uncertainty set."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import r2_score
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from ._inputs.batches import batch_of, exemplars_of, outline_of
from ._inputs.columns import check_observed, factorize, label_array
from ._inputs.environments.descriptions import read_target
from ._inputs.graph import for_each_graph, named_graphs
from ._inputs.logs import (
    FitArguments,
    read_logs,
    read_weighted_rewards,
    warn_of_scattered_gaps,
)
from ._inputs.messages import check_option, held_warnings, listing, warn
from ._inputs.tables import (
    is_partitioned,
    rows_of,
    warn_of_other_order,
)
from ._mechanisms.corrections.table import models_table
from ._mechanisms.misfit import misfit_table
from ._mechanisms.partitions.passes import refuse
from ._mechanisms.problem import FitProblem, centers_of
from ._mechanisms.uncertain import Uncertain
from ._options.costs import (
    costs_paid,
    stated_costs,
)
from ._options.fitted import Seen
from ._options.known_bounds import read_known_bounds
from ._options.mechanisms import read_mechanisms
from ._options.policies import policy_view, read_policy
from ._options.ranges import origins, read_value_ranges
from ._options.seeds import draw_seed
from ._results.bounds_table import bounds_table
from ._results.checks.logger import warn_of_logger
from ._results.confounding import (
    check_confounding,
    check_exposure,
    confounding_table,
    protected_actions,
)
from ._results.effects_table import effects_table
from ._results.fit import Fit, for_each
from ._results.predictions import ranges_of_taken, rewards_of_taken, taken_actions
from ._sets import set_named
from ._sets.base import SetOptions, Stated
from ._sets.fitting import fit_set
from ._sets.predictive import model_fits
from ._sklearn_api.graphs import agreed_structures, parameters_for, stacked_tables
from ._sklearn_api.logs import LogsEstimator
from ._sklearn_api.reading import Coded, Reading
from ._sklearn_api.updating import UpdatingEstimator
from ._state import Floats, History, Ints, Outline


@dataclass(eq=False, repr=False)
class SEMBoundEstimator(RegressorMixin, UpdatingEstimator):
    """Fit a structural equation model, with an interval for each coefficient that can shift.

    Continuous variables are linear in their parents, with noise; discrete ones are logistic or
    multinomial. Each uncertain mechanism is fitted in every environment, and each other one once.

    Parameters
    ----------
    graph : networkx.DiGraph, list of edges, DOT or GML text or path, DoWhy model, default=None
        The causal graph. With None, every other column and the action point at the outcome. A dict
        from names to graphs says that any of them may be right. A worst case then holds under each,
        a forecast mixes them equally, and a policy reads only what is a context in all.
    action : str, default=None
        The action's column and node. Each of its children has one mechanism per action. If the
        graph lacks the node, it acts on the outcome. Edges into it describe the logging policy.
    environment : str or list of str, default=None
        The environment's column. With several, each combination of their values is an environment,
        whose label is a tuple. Without one or a `time`, only `known_bounds` are uncertain.
    time : str, default=None
        The column of numbers or dates that orders the environments, which may then drift, trend,
        step and, for dates, follow the week and the year. Answers are about the next period, but a
        box or a hull still spans the logged ones. It may be a column of the `environment`. If there
        is none, each time is one.
    outcome : str, default=None
        The node that `y` fills; by default, the one that is neither a column nor the action.
    categorical : list of str, default=None
        Numeric columns to treat as categories. Text, category and two-valued columns always are.
    families : dict, default=None
        The family of a variable's equation, by name: "linear", "multinomial", "poisson" for counts
        and rates, or "tweedie" for amounts that are zero or more. The last two have a log link. A
        rate's exposure is its `sample_weight`. By default categories are multinomial, and the rest
        linear.
    propensity : str, default=None
        The column with the logged action's probability. What follows the action is then fitted
        with its inverse as a weight, which is right even if the logger read what `X` lacks.
    cluster : str, default=None
        The column that says which rows belong to one person, household or village. Tests and
        errors then count these, not rows. It may be a column of the `environment`.
    trials : str, default=None
        The column with each row's number of rounds, 0/1 or not, of which `y` is then the mean. Rows
        may differ in their true rates, so errors follow how the rows scatter, and for 0/1 rounds
        are never below the binomial ones.
    y_std : str, default=None
        With `trials`, the column with the sample standard deviation (``ddof=1``) of each row's
        rounds. A published summary then counts as its rounds would.
    costs : dict, default=None
        Each action's cost in the units of `y`: a number, or the name of a column with each row's.
        An action that is left out is free. Every value and score is then net of costs. A column
        that is zero under the other actions is what was paid, and is taken off `y`.
    eligible : dict, default=None
        For each action that not all may get, the boolean context that says who may. A learned
        policy keeps to it, and evaluating one that does not is an error.
    uncertain : {"auto", "all"}, list of str or ShiftSelector, default="auto"
        The mechanisms that differ between environments. "auto" follows the markers of an earlier
        `ShiftSelector`, and else runs a default one. A selector inherits the roles it leaves unset.
        In the ellipsoid and in forecasts, the outcome and the mediators vary whatever a test says.
        With no selector, so does the outcome in the box and the hull, if the model finds that
        an environment may well be a low outlier.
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
        and ``upper``, and optionally ``action``, ``level`` and ``center``. In the ellipsoid and in
        forecasts, each is the central 95% of that coefficient in a new environment.
    value_ranges : dict, default=None
        The (lower, upper) values that a variable can take, with None for an open end. They bind
        its mean under ``method="joint"``, and every row under ``method="two-stage"``.
    uncertainty_set : {"box", "hull", "ellipsoid"}, default="box"
        In the box, every coefficient varies in its own interval. In the hull, each uncertain
        variable follows the mechanism of any one environment, or a mixture of them. The ellipsoid
        summarises the posterior predictive distribution of a new environment's coefficients,
        estimation error included. It needs partial pooling.
    target : label or dict, default=None
        An environment in the logs. The ellipsoid is then about it, given all that its rows show:
        contexts only (with `y` NaN), rewards under the status quo, or a pilot. Or a dict of
        attributes, which are the columns that never vary within an environment, for a new one.
        A label that has no rows yet is a new environment, until `partial_fit` brings some.
    confounding : float, default=0.0
        A hidden cause may explain up to this share of the remaining variance of both the action
        and the outcome: the partial R² of Cinelli and Hazlett (2020). Worst cases, guardrails and
        the learner allow for it, and forecasts do not. `confounding_` gives it a scale.
    mechanisms : "boosting", estimator, pair of estimators, dict or "auto", default=None
        With the ellipsoid or the hull, models that bend the linear mechanisms. "boosting" needs no
        tuning. Or give a regressor for all continuous variables with parents, a classifier for all
        discrete ones, both, or a dict by name. "auto" lets DoWhy choose. Each model is weighted by
        what it gains out of fold, and a mechanism stays linear if that is nothing.
    n_jobs : int, default=None
        How many variables are tested and fitted at a time. On a long table, None takes the threads
        that BLAS may use, up to four. The result does not depend on it.
    random_state : int, RandomState or None, default=0
        Seeds the folds of `mechanisms`, DoWhy's choice, the models that have no seed, and the
        sample of a Dask DataFrame.
    memory : str or joblib.Memory, default=None
        A directory in which fits are kept, so that another `percentile` needs no new one.
    progress : bool, default=False
        Whether to show progress bars.

    Attributes
    ----------
    bounds_ : pandas.DataFrame
        Each coefficient's interval, nominal value and centre. It can be given as `known_bounds`.
    effects_ : pandas.DataFrame
        The variance components: how much each coefficient differs between environments, and why.
    models_ : pandas.DataFrame
        The fitted models of `mechanisms` that are in use, with their variable, action, environment
        (None if all share it), weight and term. Such a variable has only its noise scale in
        `bounds_`.
    uncertain_ : list
        The variables that were fitted per environment, or have a known interval of some width.
    confounding_ : pandas.DataFrame
        What each observed context explains of the action and of the outcome.
    graph_ : networkx.DiGraph or dict
        The graph that was used, with the action and the outcome. Several are in a dict.
    estimators_ : dict
        With several graphs, each one's own fitted bounds. The tables above then name the graph.
    actions_ : ndarray
        The actions, sorted.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray
        Their names, if all are strings.

    Notes
    -----
    ``predict_interval`` is exact for linear mediators (up to six with several children) and for a
    hull of up to 2,000 combinations, and may otherwise be too wide. In the ellipsoid it is exact
    without mediators, and else comes from a local search; it covers a row's true expected reward at
    the central ``percentile`` of new environments.

    The sets are nested in ``percentile``, and all hold the nominal model. Even at 0, the box and
    the hull keep a margin for a little-known action. In the ellipsoid, ``center`` changes
    ``bounds_`` and no value, and a variable that a list in ``uncertain`` leaves out has only its
    error of estimation.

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
    score = LogsEstimator.score  # not the mixin's
    # False in a copy that is fitted for the published method.
    _shrinks = True
    # Older pickles lack these.
    _n_rows = 0
    _graph_name = None
    _confounding = 0.0
    _protected: tuple[bool, ...] = field(default=(), init=False)
    _rows: History | None = field(default=None, init=False)
    _paid: tuple[tuple[Hashable, Hashable], ...] = field(default=(), init=False)

    graph: Any = None
    _: KW_ONLY
    action: Hashable | None = None
    environment: Hashable | list[Hashable] | None = None
    time: Hashable | None = None
    outcome: Hashable | None = None
    categorical: Any = None
    families: dict[Any, str] | None = None
    propensity: Hashable | None = None
    cluster: Hashable | None = None
    trials: Hashable | None = None
    y_std: Hashable | None = None
    costs: Any = None
    eligible: dict[Any, Hashable] | None = None
    uncertain: Any = "auto"
    percentile: float | str = "auto"
    center: str | None = "mean"
    pooling: str | None = "partial"
    known_bounds: Any = None
    value_ranges: Any = None
    uncertainty_set: str = "box"
    target: Any = None
    confounding: float = 0.0
    mechanisms: Any = None
    n_jobs: int | None = None
    random_state: Any = 0
    memory: Any = None
    progress: bool = False

    def _fit(self, given: FitArguments) -> None:
        check_option("center", self.center, ("mean", "min", None))
        check_option("pooling", self.pooling, ("partial", None))
        check_confounding(self.confounding)
        kind = set_named(self.uncertainty_set)
        kind.check(self._parameters(SetOptions))
        kind.read_percentile("percentile", self.percentile)
        check_random_state(self.random_state)
        graphs = named_graphs(self.graph)
        if len(graphs) > 1:
            return self._fit_several(given)
        ((name, graph),) = graphs.items()
        reading = replace(self._parameters(Reading), graph=graph)
        coded = reading.coded(reading.rows(given, self._role_names))
        self._fit_coded(given, coded, graph, None)
        self.__dict__.pop("estimators_", None)
        self._graph_name, self._rows = name, _history_of(given, [coded])

    def _fit_several(self, given: FitArguments) -> None:
        members, shared = self._read_several(given), dict[Hashable, Any]()

        def fit(pair: tuple[SEMBoundEstimator, Coded]) -> None:
            pair[0]._fit_coded(given, pair[1], pair[0].graph, shared)
            pair[0]._record_features(given)

        for_each_graph(members, fit)
        for name in ("_sem", "_table", "_contexts"):  # of an earlier fit to one graph
            self.__dict__.pop(name, None)
        each: dict[Hashable, Any] = {name: it for name, (it, _) in members.items()}
        self.estimators_ = each
        first = next(iter(each.values()))
        self._n_rows, self.actions_ = first._n_rows, first.actions_
        self._rows = _history_of(given, [coded for _, coded in members.values()])
        self.bounds_ = stacked_tables({name: it.bounds_ for name, it in each.items()})
        self.uncertain_ = list(dict.fromkeys(x for it in each.values() for x in it.uncertain_))
        self.graph_ = {name: it.graph_ for name, it in each.items()}

    def _read_several(self, given: FitArguments) -> dict[Hashable, tuple[Self, Coded]]:
        """An unfitted copy for each graph, and the rows as it reads them."""
        rows = self._parameters(Reading).rows(given, self._role_names)
        with held_warnings():  # each graph is read again
            structures = agreed_structures(self.graph, self.outcome, rows.logs)
        known = read_known_bounds(self.known_bounds)

        def read(name: Hashable) -> tuple[Self, Coded]:
            own = parameters_for(name, structures, self.get_params(deep=False), known)
            member = clone(self).set_params(**own)
            member._shrinks = self._shrinks
            return member, member._parameters(Reading).coded(rows, known)

        names = {name: name for name in structures}
        return dict(zip(names, for_each_graph(names, read), strict=True))

    def _fit_coded(
        self, given: FitArguments, coded: Coded, graph: Any, shared: dict[Hashable, Any] | None
    ) -> None:
        """`shared` keeps the tests and the fits that other graphs have made."""
        kind = set_named(self.uncertainty_set)
        uncertain = replace(self._parameters(Uncertain), graph=graph)
        schema, sample, logs, attributes = coded.schema, coded.sample, coded.logs, coded.attributes
        structure, drawn, knowledge = coded.structure, coded.drawn, coded.knowledge
        target = {} if self.target is None else self.target
        stated = Stated(
            kind.read_percentile("percentile", self.percentile),
            knowledge,
            read_value_ranges(self.value_ranges, schema),
            origins(schema, sample, self.center),
            read_mechanisms(self.mechanisms, schema, sample, knowledge),
            read_target(schema, attributes, target),
        )
        warn_of_scattered_gaps(logs)
        warn_of_logger(schema, sample, logs.propensity, has_edges=drawn.states_logger)
        protected = protected_actions(schema, sample, logs.propensity)
        if self.confounding:
            check_exposure(self.confounding, schema, None if logs.propensity is None else protected)

        added = [name for name in structure.graph if name not in drawn.graph]
        centers = centers_of(schema, sample, self.center, knowledge)
        seed = draw_seed(self.random_state) if stated.models else 0
        problem = FitProblem(
            schema, sample, (), centers, self.n_jobs, self.pooling, self._shrinks, seed
        )
        problem = replace(problem, whole=coded.whole, attributes=attributes, shared=shared)
        sem, varying = fit_set(kind, problem, stated, uncertain, coded.lazy, added, self.memory)

        self._sem, self._metadata_roles = sem, given.as_metadata
        self._paid = tuple(coded.paid.items())
        self._table, self._contexts = policy_view(coded.held, logs, structure)
        self._n_rows, self._confounding, self._protected = coded.n_rows, self.confounding, protected
        self.bounds_ = bounds_table(sem)
        wide = [index for index, box in sem.known.items() if (box.upper > box.lower).any()]
        self.uncertain_ = [schema.names[index] for index in sorted({*varying, *wide})]
        self.graph_ = structure.graph
        self.actions_ = label_array(schema.actions)

    @property
    def models_(self) -> pd.DataFrame:
        """The fitted models of `mechanisms` that are in use.

        Each has its variable, action, environment (None if all share it), weight and term.
        """
        return self._tabulated(lambda fit: models_table(fit.sem.schema, fit.sem.fits))

    @property
    def effects_(self) -> pd.DataFrame:
        """How much the environments differ, and in what: the model's variance components.

        Each row is a standard deviation over environments of a ``term`` of a ``variable``, in the
        units of `bounds_`. It has the posterior median and a 90% interval. Its ``source`` is:

        - ``environment``: what all actions share.
        - ``environment by action``: what one ``action`` has beside that.
        - ``treatment effect``: that action's intercept less the first action's.
        - ``size``, ``shares`` or ``contexts``: what an environment's rows, its actions' shares or
          its contexts' means explain. The rows above are what these leave.

        Intercepts are at the parents' means.
        """
        check_is_fitted(self)
        if self.pooling is None:
            raise AttributeError("effects_ are the multilevel model's. Set pooling='partial'.")
        return self._tabulated(
            lambda it: effects_table(it.sem.schema, model_fits(it.sem, it.uncertain, it.options))
        )

    @property
    def diagnostics_(self) -> pd.DataFrame:
        """How far each equation with a parent departs from the form of its family.

        ``share`` is the part of its residual variance that bends and products of its parents
        explain, and ``pvalue`` tests them. ``parent`` is most to blame, with ``interacts_with`` if
        it is a product. ``misfit`` says that the departure is both significant and material.
        """
        return self._tabulated(lambda fit: misfit_table(fit.sem))

    @property
    def confounding_(self) -> pd.DataFrame:
        """What each observed context explains, which gives `confounding` a scale.

        Within environments and given the other contexts, ``action`` is its largest partial R² with
        an action's indicator, and ``outcome`` its partial R² with the outcome, given the action.
        ``confounding`` is the share that allows for a hidden cause as strong as it, by sensemakr's
        bound.
        """
        return self._tabulated(lambda fit: confounding_table(fit.sem))

    def _tabulated(self, table_of: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        check_is_fitted(self)
        tables = {fit.graph: table_of(fit) for fit in fits_of(self)}
        return stacked_tables(tables) if len(tables) > 1 else tables.popitem()[1]

    def predict(self, X: Any, *, action: Any = None) -> Floats:
        """Return the nominal expected reward of each row's action: the mean over any graphs."""
        if is_partitioned(X):
            return self._lazily(self.predict, X, action)
        frame = self._like_fit(X)
        return self._expected(frame, taken_actions(fits_of(self)[0].seen, frame, action))

    def _expected(self, frame: pd.DataFrame, taken: Ints) -> Floats:
        each = for_each(fits_of(self), lambda fit: rewards_of_taken(fit.sem, frame, taken))
        return np.mean(each, axis=0)

    def predict_interval(self, X: Any, *, action: Any = None) -> Floats:
        """Return the range of `predict` over the set, as rows by (lower, upper).

        In a box it is exact where the mediators are linear, and in a hull if that is small.
        Otherwise it may be wider. In the ellipsoid, mediators call for a local search.
        """
        if is_partitioned(X):
            return self._lazily(self.predict_interval, X, action, ["lower", "upper"])
        frame, fits = self._like_fit(X), fits_of(self)
        taken = taken_actions(fits[0].seen, frame, action)
        ends = np.array(for_each(fits, lambda fit: ranges_of_taken(fit, frame, taken)))
        return np.column_stack([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)])

    def _score(self, given: FitArguments) -> float:
        frame, seen = given.frame, fits_of(self)[0].seen
        warn_of_other_order(frame, given.keywords)
        rows, reward, weights, _ = read_weighted_rewards(given, self._role_names)
        known = reward.notna().to_numpy()
        rows, net = rows[known], reward.to_numpy()[known]
        taken = taken_actions(seen, frame, given.roles["action"], rows)
        frame = rows_of(frame, rows)
        if costs := stated_costs(seen):
            net = net - costs_paid(costs, pd.Series(self.actions_[taken]), frame)
        return float(r2_score(net, self._expected(frame, taken), sample_weight=weights[known]))

    def _history(self) -> History | None:
        return self._rows

    def _outline(self, given: FitArguments) -> Outline:
        reading = self._parameters(Reading)
        if len(graphs := list(named_graphs(self.graph).values())) == 1:
            rows = reading.rows(given, self._role_names)
            return _outline_of([replace(reading, graph=graphs[0]).coded(rows)])
        return _outline_of([coded for _, coded in self._read_several(given).values()])

    def _check_policy(self, policy: object, given: FitArguments) -> None:
        """Refuse a faulty policy before time goes into a fit."""
        logs = read_logs(given, self._role_names)
        structures = agreed_structures(named_graphs(self.graph), self.outcome, logs).values()
        table, contexts = policy_view(given, logs, *structures)
        for name in {name for it in structures for name in it.graph} & set(contexts):
            check_observed(table[name], False)
        actions = () if logs.action is None else factorize(logs.action, logs.action.name)[1]
        read_policy(policy, actions, table, contexts)


class BoundsUser(UpdatingEstimator):
    """An estimator whose `bounds_` read and hold its rows."""

    bounds: SEMBoundEstimator | None

    def _check_update(self, y: Any, classes: Any) -> None:
        if isinstance(self.bounds, FrozenEstimator):
            raise ValueError(
                "Frozen bounds cannot take new rows. Pass bounds that are not frozen, or call "
                "their own partial_fit and then this estimator's fit."
            )
        super()._check_update(y, classes)

    def _history(self) -> History | None:
        fitted: SEMBoundEstimator = vars(self)["bounds_"]
        return fitted._history()

    def _outline(self, given: FitArguments) -> Outline:
        return unfitted_copy(self.bounds)._outline(given)


def fits_of(bounds: SEMBoundEstimator) -> list[Fit]:
    """The one way from fitted bounds, frozen or not, to what the other layers need of them."""
    members = getattr(bounds, "estimators_", None) or {bounds._graph_name: bounds}
    each = [set(it._contexts) for it in members.values()]
    contexts = [
        it for it in next(iter(members.values()))._contexts if all(it in own for own in each)
    ]
    fits = []
    for name, it in members.items():
        roles = it._role_names, it._metadata_roles
        seen = Seen(it._sem.schema, it._table, contexts, *roles, dict(it._paid))
        # Older pickles do not say which actions their propensities protect.
        protected = it._protected or (it._sem.sample.balance is not None,) * seen.schema.n_actions
        options = it._parameters(SetOptions), it._parameters(Uncertain)
        fits.append(Fit(it._sem, seen, *options, name, it._confounding, protected))
    return fits


def fit_of(bounds: SEMBoundEstimator) -> Fit:
    """For what shows a single graph."""
    if len(fits := fits_of(bounds)) > 1:
        raise ValueError(
            f"This takes one graph, and the bounds have {listing(it.graph for it in fits)}. Pass "
            f"one graph's own bounds, as in bounds.estimators_[{fits[0].graph!r}]."
        )
    return fits[0]


def _history_of(given: FitArguments, each: Sequence[Coded]) -> History | None:
    if is_partitioned(given.X):
        return None
    rows = [it.logs.rows[exemplars_of(it.schema, it.sample)] for it in each]
    return History(batch_of(given), np.unique(np.concatenate(rows)), _outline_of(each))


def _outline_of(each: Sequence[Coded]) -> Outline:
    return outline_of([it.schema for it in each], each[0].attributes)


def unfitted_copy(bounds: object, *, shrinks: bool = True) -> SEMBoundEstimator:
    """The `bounds` parameter, ready for `fit`. A frozen one stays as it is."""
    inner = bounds.estimator if isinstance(bounds, FrozenEstimator) else bounds
    if inner is not None and not isinstance(inner, SEMBoundEstimator):
        raise TypeError(
            f"bounds must be a SEMBoundEstimator, frozen or not; got {type(inner).__name__}. Pass "
            "a graph or a table of intervals to a SEMBoundEstimator first."
        )
    copy = SEMBoundEstimator() if bounds is None else clone(bounds)
    if not shrinks and inner is bounds:
        copy._shrinks = False
    return copy


def fit_to(bounds: SEMBoundEstimator, given: FitArguments) -> None:
    keywords = given.keywords
    bounds.fit(given.X, keywords.pop("y"), **keywords)


def fitted_copy(
    bounds: object, given: FitArguments, *, shrinks: bool, policy: object = None
) -> SEMBoundEstimator:
    """`policy` is one that the bounds are to serve."""
    copy, frozen = unfitted_copy(bounds, shrinks=shrinks), isinstance(bounds, FrozenEstimator)
    lazy = is_partitioned(given.X)
    if lazy and not shrinks:
        refuse(**{"method='two-stage'": True})
    if policy is not None and not (frozen or lazy):
        copy._check_policy(policy, given)
    fit_to(copy, given)
    if (
        frozen
        and not lazy
        and len(given.frame) < (copy._n_rows or len(fits_of(copy)[0].seen.table))
    ):
        warn(
            "The frozen bounds were fitted on more rows than fit was given, and all of those are "
            "used. In a search or cross-validation they have seen the held-out rows, which "
            "flatters the score. Do not freeze them there."
        )
    return copy
