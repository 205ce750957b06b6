"""An estimator of logged rounds: its `fit`, its `score` and its clones."""

from typing import Any, ClassVar, Self

from .._inputs.logs import FitArguments
from .._inputs.roles import ROLES, roles
from .._numerics.rows.progress import showing_progress
from .._numerics.threads import own_threads
from .tables import TableEstimator

EVERY_ROLE = dict.fromkeys(ROLES, True)


class LogsEstimator(TableEstimator):
    """An estimator of logged rounds, which asks for their roles under metadata routing."""

    __metadata_request__fit: ClassVar = EVERY_ROLE
    __metadata_request__score: ClassVar = EVERY_ROLE
    _policy_parameters: ClassVar[tuple[str, ...]] = ()

    def __sklearn_clone__(self) -> Self:
        """A fitted policy is a given, to be evaluated or improved on, so a clone keeps it."""
        copy = super().__sklearn_clone__()
        for name in self._policy_parameters:
            if hasattr(policy := getattr(self, name), "predict"):
                setattr(copy, name, policy)
        return copy

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        action: Any = None,
        environment: Any = None,
        propensity: Any = None,
        cluster: Any = None,
        trials: Any = None,
        y_std: Any = None,
        time: Any = None,
    ) -> Self:
        """Fit to logged rounds.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            The logs. The columns of an array are named x0, x1, ... With a Dask DataFrame, the other
            arguments are Dask Series.
        y : array of shape (n_rows,)
            The rewards, higher being better; NaN where none was observed.
        sample_weight : array of shape (n_rows,), default=None
            How many rows each row stands for. Unless all are whole numbers, they are relative.
        action, environment, propensity, cluster, trials, y_std, time : array, default=None
            A role's values, one for each row, if they are no column of `X`. The environment may
            be a table of several columns.

        Returns
        -------
        self
        """
        given = FitArguments.of(
            X,
            y,
            sample_weight,
            roles(action, environment, propensity, cluster, trials, y_std, time),
        )
        with own_threads(), showing_progress(getattr(self, "progress", False)):
            self._fit(given)
        self.__dict__.pop("_waiting", None)  # the batches of an earlier `partial_fit`
        self._record_features(given)
        return self

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        action: Any = None,
        environment: Any = None,
        propensity: Any = None,
        cluster: Any = None,
        trials: Any = None,
        y_std: Any = None,
        time: Any = None,
    ) -> float:
        """Score the fit on held-out logs, which are given as for `fit`. Higher is better.

        An environment's value is here the off-policy estimate from its logged rewards.

        - A learner's score is the lowest of them, or its accuracy if it was fitted on class labels.
        - An evaluator's is minus the pinball loss of its worst case against them. It is highest
          for a bound that fails in a share `risk` of the environments.
        - That of a `SEMBoundEstimator` is R² of `predict`, over the rows with a reward.
        """
        metadata = roles(action, environment, propensity, cluster, trials, y_std, time)
        return self._score(FitArguments(X, self._like_fit(X), y, sample_weight, metadata))

    @property
    def _role_names(self) -> dict[str, Any]:
        """Each role's column, for an estimator that has them as parameters."""
        return {role: getattr(self, role, None) for role in ROLES}

    def _fit(self, given: FitArguments) -> None:
        raise NotImplementedError

    def _score(self, given: FitArguments) -> float:
        raise NotImplementedError
