"""The estimator of a policy's worst-case value."""

from typing import Any, ClassVar, Self

from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from ._bounds import SEMBoundEstimator, unfitted_copy, warn_if_frozen_saw_more
from ._inputs.messages import check_number, warn
from ._inputs.tables import as_frame, frame_like_fit, has_names, record_features
from ._off_policy.held_out import bound_score, held_out_values
from ._options.parameters import check_solver_parameters, draw_seed
from ._options.policies import read_policy
from ._results.evaluation import evaluate_policy, first_stage
from ._results.forecasts import forecast_policy
from ._results.predictions import expected_rewards, rewards_of_taken, taken_actions
from ._sklearn.base import LogsEstimator, roles
from ._state import Floats, Forecast, WorstCase


class SEMRobustEvaluator(LogsEstimator):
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

    def __init__(
        self,
        bounds: SEMBoundEstimator | None = None,
        *,
        policy: Any = None,
        method: str = "joint",
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
        subsample: int = 100,
        breakpoints: int = 4,
        time_limit: float | None = 60,
        risk: float = 0.1,
        random_state: Any = 0,
    ) -> None:
        self.bounds = bounds
        self.policy = policy
        self.method = method
        self.solver = solver
        self.solver_options = solver_options
        self.subsample = subsample
        self.breakpoints = breakpoints
        self.time_limit = time_limit
        self.risk = risk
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
        """Fit the bounds, as `SEMBoundEstimator.fit` does, and evaluate `policy`."""
        check_solver_parameters(self)
        check_number("risk", self.risk, 0, 1, closed=False)
        bounds, metadata = (
            unfitted_copy(self.bounds, self.method),
            roles(action, environment, propensity),
        )
        if self.policy is not None and not isinstance(bounds, FrozenEstimator):
            bounds._check_policy(self.policy, X, y, sample_weight, metadata)
        bounds.fit(X, y, sample_weight=sample_weight, **metadata)
        frame = as_frame(X)
        warn_if_frozen_saw_more(bounds, len(frame))
        self._stage = first_stage(self, bounds._sem)
        evaluation = evaluate_policy(self, bounds, bounds._sem, self.policy, self._stage)
        evaluation.warn()
        self.worst_case_, self._worst_model = evaluation.worst_case, evaluation.model
        self.bounds_ = bounds
        record_features(self, frame, named=has_names(X))
        return self

    def evaluate(self, policy: Any = None, *, reference: Any = None) -> WorstCase:
        """Return the worst case of any policy, with no refit.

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
        adds to the drop, averaged over the orders in which the mechanisms may turn bad.
        """
        return self._evaluate(policy, reference, explain=True)

    def forecast(
        self, policy: Any = None, *, reference: Any = None, environment: Any = None
    ) -> Forecast:
        """Return the law of a policy's mean reward in an environment, with no refit.

        It is the law whose level set the ellipsoid is, and serves under any `uncertainty_set`.

        Parameters
        ----------
        policy : object, default=None
            In any form that `evaluate` takes.
        reference : object, default=None
            Another policy, or "logging". The law is then that of the lead over it.
        environment : label, default=None
            An environment in the logs, which is forecast given all that its rows show. By default,
            the bounds' `target` if they have one, and else a new environment.

        Returns
        -------
        Forecast
        """
        check_is_fitted(self)
        seed = draw_seed(self.random_state)
        forecast, cautions = forecast_policy(self.bounds_, policy, reference, environment, seed)
        for caution in cautions:
            warn(caution)
        return forecast

    def predict(self, X: Any, *, action: Any = None) -> Floats:
        """Return each row's expected reward under `policy`, in the worst SEM.

        For the logging policy, each row's own action is needed.
        """
        check_is_fitted(self)
        frame, bounds = frame_like_fit(self, X), self.bounds_
        if self.policy is None:
            taken = taken_actions(bounds, frame, action)
            return rewards_of_taken(bounds._sem, frame, taken, self._worst_model)
        return expected_rewards(bounds._sem, frame, self._probabilities(frame), self._worst_model)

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
        """Return minus the pinball loss, at `risk`, of the worst case against each environment.

        An environment's value is the off-policy estimate from its logged rewards. The score is
        highest for a bound that fails in a share `risk` of the environments.
        """
        check_is_fitted(self)
        values = held_out_values(
            self.bounds_,
            None if self.policy is None else self._probabilities,
            frame_like_fit(self, X),
            y,
            sample_weight,
            roles(action, environment, propensity),
            for_lowest=False,
        )
        return bound_score(self.worst_case_.value, values, self.risk)

    def _evaluate(self, policy: Any, reference: Any, *, explain: bool) -> WorstCase:
        check_is_fitted(self)
        check_solver_parameters(self)
        sem, fitted_alike = self.bounds_._sem, (self._stage is None) == (self.method == "joint")
        stage = self._stage if fitted_alike else first_stage(self, sem)
        evaluation = evaluate_policy(
            self, self.bounds_, sem, policy, stage, reference=reference, explain=explain
        )
        evaluation.warn()
        return evaluation.worst_case

    def _probabilities(self, frame: Any) -> Floats:
        bounds = self.bounds_
        read = read_policy(self.policy, bounds._sem.schema.actions, bounds._table, bounds._contexts)
        return read.probabilities(frame)
