"""A confidence interval for a policy's worst-case value."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator

from .._bounds import SEMBoundEstimator, fits_of, fitted_copy
from .._evaluator import solving_of
from .._inputs.logs import FitArguments
from .._inputs.messages import check_count, check_number, warn
from .._inputs.roles import roles
from .._inputs.tables import as_frame
from .._options.seeds import draw_seed
from .._options.solving import Solving
from .._results.evaluation import Evaluation, evaluate_policy
from .._results.fit import Fits
from .._state import Floats
from .parallel import as_evaluator, progress_bar, run_all
from .resampling import Resampler

FEWEST_RESAMPLES = 10


@dataclass(frozen=True, eq=False)
class WorstCaseInterval:
    """A confidence interval for a worst-case value, in the reward's units.

    Attributes
    ----------
    value : float
        The worst case on all rows.
    low, high : float
        The interval's ends. They always enclose `value`, and `low` errs on the low side.
    std_error : float
        The standard deviation of `resampled`.
    confidence_level : float
        The level that was asked for.
    resampled : ndarray of shape (n_resamples,)
        Each resample's worst case.
    """

    value: float
    low: float
    high: float
    std_error: float
    confidence_level: float
    resampled: Floats = field(repr=False)


def bootstrap_worst_case(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    policy: Any = ...,
    reference: Any = None,
    n_resamples: int = 100,
    confidence_level: float = 0.95,
    sample_weight: Any = None,
    action: Any = None,
    environment: Any = None,
    propensity: Any = None,
    cluster: Any = None,
    trials: Any = None,
    y_std: Any = None,
    time: Any = None,
    n_jobs: int | None = None,
    random_state: Any = 0,
    progress: bool = False,
) -> WorstCaseInterval:
    """Give an interval for the worst case that these environments would yield with unlimited rows.

    Rows, or clusters, are drawn again within each environment, and the whole fit is repeated, the
    shift test included. The interval says nothing of environments that were not logged.

    Parameters
    ----------
    estimator : SEMBoundEstimator or SEMRobustEvaluator
        The bounds, which are refitted and so cannot be frozen. An evaluator also sets the method
        and the solver.
    X, y : array-like
        The logs and their rewards, as for `SEMBoundEstimator.fit`.
    policy : object, optional
        In any form that `SEMRobustEvaluator.evaluate` takes; by default, the evaluator's own, or
        else the logging policy. It is held fixed, so one learned on these rows looks too good.
    reference : object, default=None
        As for `SEMRobustEvaluator.evaluate`: the interval is then for the worst-case improvement.
    n_resamples : int, default=100
        At least 10. Each costs one fit and one evaluation.
    confidence_level : float, default=0.95
        Two-sided: each end is to miss in at most half of the remaining cases.
    sample_weight : array-like, default=None
        Whole numbers are counts of rounds, which are drawn one by one. Other weights stay with
        their rows.
    action, environment, propensity, cluster, trials, y_std, time : array-like, default=None
        As for `SEMBoundEstimator.fit`.
    n_jobs : int, default=None
        How many resamples joblib fits at a time. The result does not depend on it.
    random_state : int, RandomState or None, default=0
        Seeds the resamples.
    progress : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    WorstCaseInterval

    Notes
    -----
    The finding of an earlier ``ShiftSelector`` stays as it is, so the interval then omits any shift
    that it missed.

    Whole-number weights count as rounds, which are drawn one by one; other weights stay with their
    rows. A resample that loses an action, a level or all of an environment's rewards gets one such
    row back. Warnings come from the fit to all rows only, except for a count of the solves that ran
    out of time.

    The ends are ``value ± (drift + t * std_error)``, where ``drift`` is the distance from ``value``
    to the resamples' mean, and ``t`` is Student's quantile. The textbook intervals take the drift
    in one direction, but resamples lie low for two opposite reasons:

    - A minimum over tied environments is too low. The truth is then above ``value``.
    - The shift test or the pooling has passed over a faint shift, which repeated rows bring out.
      The truth is then below ``value``.

    The ends are not clipped to the reward's range. The graph, the mechanisms' form and
    ``known_bounds`` are taken as true.
    """
    evaluator = as_evaluator(estimator)
    solving = solving_of(evaluator)
    check_number("confidence_level", confidence_level, 0, 1, closed=False)
    check_count("n_resamples", n_resamples, FEWEST_RESAMPLES)
    seeds = np.random.SeedSequence(draw_seed(random_state))
    if isinstance(evaluator.bounds, FrozenEstimator):
        raise ValueError(
            "The bounds are frozen, but a bootstrap must refit them on every resample. Pass the "
            "SEMBoundEstimator itself, with the rows on which it was fitted."
        )
    policy = evaluator.policy if policy is ... else policy
    question = _Question(evaluator.bounds, solving, policy, reference)
    given = FitArguments(
        X,
        as_frame(X),
        y,
        sample_weight,
        roles(action, environment, propensity, cluster, trials, y_std, time),
    )
    fits = fits_of(fitted_copy(evaluator.bounds, given, shrinks=solving.is_joint, policy=policy))
    whole = question.answer(fits).reported()

    resampler = Resampler.of(fits, given)
    jobs = [(question, resampler, seed) for seed in seeds.spawn(n_resamples)]
    with warnings.catch_warnings(), progress_bar(n_resamples, progress) as bar:
        # The fit to all rows has warned of the data, and resamples would only repeat it.
        warnings.simplefilter("ignore", UserWarning)
        values, timed_out = np.array(run_all(_resampled, jobs, n_jobs, bar)).T
    if timed_out.any():
        warn(
            f"time_limit was reached in {timed_out.sum():.0f} of {n_resamples} resamples, so the "
            "interval may lie too high. Raise the evaluator's time_limit.",
            ConvergenceWarning,
        )
    return _interval(whole.value, values, confidence_level, resampler.freedom)


@dataclass(frozen=True)
class _Question:
    bounds: SEMBoundEstimator | None
    solving: Solving
    policy: object
    reference: object

    def answer(self, fits: Fits) -> Evaluation:
        solving = self.solving.with_own_seed()
        return evaluate_policy(fits, solving, self.policy, self.reference, thorough=False)


def _resampled(
    question: _Question, resampler: Resampler, seed: np.random.SeedSequence
) -> tuple[float, bool]:
    """One resample's worst case, and whether its solve was cut short."""
    given, shrinks = resampler.draw(np.random.default_rng(seed)), question.solving.is_joint
    try:
        result = question.answer(fits_of(fitted_copy(question.bounds, given, shrinks=shrinks)))
    except Exception as error:
        error.add_note("This happened on a bootstrap resample, not on the logs as they were given.")
        raise
    timed_out = any(isinstance(caution, ConvergenceWarning) for caution in result.cautions)
    return result.worst_case.value, timed_out


def _interval(value: float, resampled: Floats, level: float, freedom: float) -> WorstCaseInterval:
    """Allow for the resamples' drift from `value` on both sides, since its sign proves nothing.

    Resamples lie low for two reasons. A minimum over tied environments is too low, and then the
    truth is above `value`. Or pooling has shrunk away a shift that repeated rows bring out, and
    then it is below.
    """
    size, error = len(resampled), float(resampled.std(ddof=1))
    drift = abs(resampled.mean() - value)
    reach = float(drift + stdtrit(min(size - 1, freedom), (1 + level) / 2) * error)
    return WorstCaseInterval(value, value - reach, value + reach, error, level, resampled)
