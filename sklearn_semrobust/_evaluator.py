"""The estimator of a policy's worst-case value."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ._bounds import BoundsUser, SEMBoundEstimator, fits_of, fitted_copy
from ._inputs.logs import FitArguments
from ._inputs.messages import check_number
from ._inputs.tables import is_partitioned
from ._numerics.rows.progress import showing_progress
from ._off_policy.held_out import bound_score
from ._options.policies import read_seen
from ._options.seeds import draw_seed
from ._options.solving import Solving
from ._results.comparing.pilots import pilot_table
from ._results.comparing.table import compare_policies
from ._results.evaluation import evaluate_policy, with_first_stages
from ._results.fit import Fit
from ._results.forecasts import Question, forecast_policy
from ._results.predictions import expected_rewards, rewards_of_taken, taken_actions
from ._sklearn_api.logs import LogsEstimator
from ._state import FirstStage, Floats, Forecast, WorstCase
from ._value.where import read_where


@dataclass(eq=False, repr=False)
class SEMRobustEvaluator(BoundsUser):
    """Find a policy's lowest mean reward over the SEMs that the bounds allow.

    Parameters
    ----------
    bounds : SEMBoundEstimator, default=None
        Cloned and fitted, unless it is a `FrozenEstimator`. None means a default one.
    policy : object, default=None
        The policy of `worst_case_`, `predict` and `score`, in any form that `evaluate` takes.
    method : {"joint", "two-stage"}, default="joint"
        "joint" minimises for the policy at hand. "two-stage", the published method, finds the SEM
        that is worst for the logging policy and substitutes the policy, so it can be too high.
    solver : {"highs", "gurobi"}, default="highs"
        The solver of the linear and mixed-integer programs.
    solver_options : dict, default=None
        Gurobi's parameters, those of its licence included, or options of `scipy.optimize.milp`.
    subsample : int, default=100
        The rows in the two-stage program, before any that break a value range are added.
    breakpoints : int, default=4
        The breakpoints of the two-stage program's piecewise-linear sigmoid.
    time_limit : float or None, default=60
        Seconds for each worst case. After them, the best SEM so far is returned with a warning.
    risk : float, default=0.1
        The share of environments in which `score` would have the bound fail.
    random_state : int, RandomState or None, default=0
        Seeds the starting points of the search, and the draws of a forecast.
    progress : bool, default=False
        Whether to show progress bars.

    Attributes
    ----------
    bounds_ : SEMBoundEstimator
        The fitted bounds.
    worst_case_ : WorstCase
        The worst case of `policy`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray
        Their names, if all are strings.

    Warns
    -----
    ModelMismatchWarning
        With any worst case or forecast that the logged rewards contradict.

    Examples
    --------
    The old arm earns 2 at every site. The new one earns 1, 3 or 5.

    >>> import numpy as np, pandas as pd
    >>> from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"site": np.repeat([0, 1, 2], 400), "arm": ["new", "old"] * 600})
    >>> y = np.where(X["arm"] == "new", 1 + 2 * X["site"], 2) + rng.normal(0, 0.1, 1200)
    >>> bounds = SEMBoundEstimator(action="arm", environment="site")
    >>> worst = SEMRobustEvaluator(bounds).fit(X, y).evaluate("new")
    >>> round(worst.nominal), round(worst.value), worst.exact
    (3, 1, True)
    """

    __metadata_request__predict: ClassVar = {"action": True}
    _policy_parameters = ("policy",)

    bounds: SEMBoundEstimator | None = None
    _: KW_ONLY
    policy: Any = None
    method: str = "joint"
    solver: str = "highs"
    solver_options: dict[str, Any] | None = None
    subsample: int = 100
    breakpoints: int = 4
    time_limit: float | None = 60
    risk: float = 0.1
    random_state: Any = 0
    progress: bool = False
    # Older pickles lack these.
    _later_stages: Sequence[FirstStage | None] = field(default=(), init=False)
    _worst_bias: Floats | None = field(default=None, init=False)
    _worst_graph = 0

    def _fit(self, given: FitArguments) -> None:
        solving = solving_of(self)
        check_number("risk", self.risk, 0, 1, closed=False)
        bounds = fitted_copy(self.bounds, given, shrinks=solving.is_joint, policy=self.policy)
        fits = with_first_stages(fits_of(bounds), solving)
        evaluation = evaluate_policy(fits, solving, self.policy)
        self._stage, *self._later_stages = (fit.stage for fit in fits)
        self.worst_case_, self._worst_model = evaluation.reported(), evaluation.model
        self._worst_graph, self._worst_bias = evaluation.graph, evaluation.bias
        self.bounds_ = bounds

    def _fits(self) -> list[Fit]:
        check_is_fitted(self)
        pairs = zip(fits_of(self.bounds_), [self._stage, *self._later_stages], strict=True)
        return [replace(fit, stage=stage) for fit, stage in pairs]

    def evaluate(self, policy: Any = None, *, reference: Any = None) -> WorstCase:
        """Return the worst case of any policy, with no refit.

        It is the lowest mean, so if `y` is a harm, it is the best case. For a harm's upper end, fit
        on ``-y``, or take an upper quantile of its `forecast`.

        Parameters
        ----------
        policy : object, default=None
            None for the logging policy; an action; a dict of action probabilities; a callable
            from a frame of contexts to actions, or to probabilities in the order of
            ``bounds_.actions_``; or a fitted estimator, Pipeline or search, whose `predict` is
            used.
        reference : object, default=None
            Another policy, or "logging". The result is then the worst case of the improvement on
            it, with both policies judged under the same SEM.

        Returns
        -------
        WorstCase
        """
        return self._evaluate(policy, reference, explain=False)

    def explain(self, policy: Any = None, *, reference: Any = None) -> WorstCase:
        """Return what `evaluate` does, with its ``attribution`` filled in.

        That is each mechanism's share of the drop from the nominal value, largest first: what it
        adds to the drop, averaged over the orders in which the mechanisms may turn bad. Any
        `confounding` has an entry of its own.
        """
        return self._evaluate(policy, reference, explain=True)

    def forecast(
        self,
        policy: Any = None,
        *,
        reference: Any = None,
        environment: Any = None,
        variable: Hashable = None,
        where: Any = None,
    ) -> Forecast:
        """Return the posterior predictive distribution of a policy's mean reward, with no refit.

        It comes from the distribution of which the ellipsoid is a level set, and serves under any
        `uncertainty_set`. Several graphs are mixed equally, and `confounding` is left out.

        Parameters
        ----------
        policy : object, default=None
            In any form that `evaluate` takes. None is the logging policy.
        reference : object, default=None
            Another policy, or "logging". The forecast is then of the difference from it.
        environment : label, dict, list or DataFrame, default=None
            A label names an environment in the logs, which is forecast given all that its rows
            show. A dict gives attributes, such as ``{"country": "UK", "beds": 300}``: of the logged
            environment if it names one, and else of a new one, with the others unknown. A list or
            a DataFrame of these asks for the mean over them, each counting equally. By default,
            the bounds' `target` if they have one, and else a new environment, in the next period
            if there is a `time`.
        variable : str, default=None
            Another variable of the graph, such as a side effect, a mediator or a context. The
            forecast is then of its mean, with no cost taken off.
        where : str or callable, default=None
            A query, such as ``"age > 60"``, or a function from a frame of contexts to booleans.
            The mean is then among the rows that it selects: in each world, ``E[s(x) value(x)] /
            E[s(x)]``, with the sampling error of their contexts. A world whose contexts shift so
            far that no logged row is selected keeps the usual ones.

        Returns
        -------
        Forecast
        """
        fits, seed = self._fits(), draw_seed(self.random_state)
        rows = None if where is None else read_where(where, fits[0].seen, fits[0].sem.attributes)
        return forecast_policy(fits, Question(policy, reference, rows), environment, variable, seed)

    def compare(self, policies: Any, *, reference: Any = None, by: Hashable = None) -> pd.DataFrame:
        """Return one table for a decision among policies, with each warning given once.

        Parameters
        ----------
        policies : list or dict
            Policies in any form that `evaluate` takes, or a dict from their names to them.
        reference : object, default=None
            Another policy, or "logging". Every figure is then of the difference from it.
        by : str, default=None
            A column, for a row in each of its values. The environment's column gives the logged
            environments, an attribute a new one with each value, and any other context subgroups.
            A context with over 10 numbers is cut at its quartiles. With a dict of graphs, "graph"
            shows them apart.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``policy``, or by `by` and ``policy``. A figure that cannot be had is NaN,
            and a warning says why. The columns are:

            - ``mean``, ``lower``, ``upper``: the mean of `forecast`, and its 90% interval.
            - ``chance_of_harm``: that of earning less than `reference`, or else than the logging
              policy.
            - ``worst_case``: that of `evaluate`. With `by`, the ellipsoid's is the forecast's
              quantile. The box and the hull have none for one environment, nor for a subgroup of
              a continuous context that shifts.
            - ``logged``, ``logged_error``: the doubly robust value over the logged rows in
              question, and its standard error, which errs high where they are few. It flatters a
              policy that was learned on them.
            - ``confounding_to_erase``, with a `reference`: the least `confounding` that would take
              the mean gain to zero in some graph, which is sensemakr's robustness value. It is 0
              where there is no gain, and 1 where logged propensities protect it.
        """
        fits, solving, seed = self._fits(), solving_of(self), draw_seed(self.random_state)
        with showing_progress(self.progress):
            return compare_policies(fits, solving, policies, reference, by, seed)

    def pilot_value(self, policies: Any, sizes: Any, *, environment: Any = None) -> pd.DataFrame:
        """Return what a pilot of each size would add to the choice among policies, with no refit.

        This is the expected value of sample information. With v the policies' mean rewards in the
        environment, ``gain = E[max E[v | pilot]] - max E[v]``. It serves under any
        `uncertainty_set`.

        Parameters
        ----------
        policies : list or dict
            Two or more, as for `compare`.
        sizes : int or list of int
            The pilot's rows in all, which are split evenly among the policies. With `trials` they
            are rounds, and with a `cluster` they come in clusters like the logged ones.
        environment : label or dict, default=None
            As for `forecast`, but one only: where the pilot runs, and the choice is then used.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``size``. Its ``attrs`` have the ``choice`` without a pilot, and the
            ``perfect_gain`` of knowing v, ``E[max v] - max E[v]``. The columns are:

            - ``gain``: in mean reward, for each row that is served after the pilot. What the
              pilot's own rows lose is not taken off.
            - ``share``: of the perfect gain.
            - ``chance_of_switch``: that the pilot changes the choice.

        Notes
        -----
        In each of the forecast's worlds, pilots are drawn as normal estimates of the coefficients,
        with the Fisher information of their rows. So a row tells of every policy that shares its
        action, and its mediators and shifting contexts count too. The choice follows a regression
        of v on those estimates, and is paid its true value in that world.
        """
        return pilot_table(self._fits(), policies, sizes, environment, draw_seed(self.random_state))

    def predict(self, X: Any, *, action: Any = None) -> Floats:
        """Return each row's expected reward under `policy`, in the worst SEM.

        For the logging policy, each row's own action is needed.
        """
        if is_partitioned(X):
            return self._lazily(self.predict, X, action)
        frame, fit = self._like_fit(X), self._fits()[self._worst_graph]
        if self.policy is None:
            taken = taken_actions(fit.seen, frame, action)
            return rewards_of_taken(fit.sem, frame, taken, self._worst_model)
        chances = read_seen(self.policy, fit.seen).probabilities(frame)
        return expected_rewards(fit.sem, frame, chances, self._worst_model, self._worst_bias)

    def _score(self, given: FitArguments) -> float:
        seen, memory = self._fits()[self._worst_graph].seen, self.bounds_.memory
        return bound_score(self.worst_case_.value, self.risk, self.policy, seen, given, memory)

    def _evaluate(self, policy: object, reference: object, *, explain: bool) -> WorstCase:
        fits, solving = self._fits(), solving_of(self)
        with showing_progress(self.progress):
            return evaluate_policy(fits, solving, policy, reference, explain=explain).reported()


def solving_of(estimator: LogsEstimator) -> Solving:
    return estimator._parameters(Solving).checked()
