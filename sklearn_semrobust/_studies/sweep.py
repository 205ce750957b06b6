"""Worst cases of several policies at several percentiles, from one fit."""

import itertools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._bounds import unfitted_copy
from .._inputs.messages import one_or_several, warn
from .._mechanisms.sem import at_percentile
from .._options.parameters import (
    check_learning_parameters,
    check_solver_parameters,
    read_percentile,
)
from .._options.policies import read_policy
from .._policy import SEMRobustPolicy
from .._results.evaluation import Evaluation, evaluate_policy, first_stage
from .._results.learned import learn_policy
from .._sklearn.base import roles
from .._state import Floats
from .parallel import as_evaluator, progress_bar, run_all, with_own_seed


def sweep_percentiles(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    percentiles: Iterable[float] | None = None,
    policies: Any = None,
    reference: Any = None,
    sample_weight: Any = None,
    action: Any = None,
    environment: Any = None,
    propensity: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Fit the mechanisms once, and give each policy's worst case at each percentile.

    Parameters
    ----------
    estimator : SEMBoundEstimator or SEMRobustEvaluator
        The bounds, which may be frozen. An evaluator also sets the method and the solver of the
        evaluations; a policy to be learned has its own.
    X, y : array-like
        The logs and their rewards, as for `SEMBoundEstimator.fit`.
    percentiles : iterable of float, default=None
        These take the place of the bounds' own `percentile`. By default they are 0, 25, 50, 75, 90
        and 100, or for the ellipsoid 0, 25, 50, 80, 90 and 95.
    policies : list or dict, default=None
        Policies in any form that `SEMRobustEvaluator.evaluate` takes, in a list or by name. An
        unfitted ``SEMRobustPolicy()`` is learned anew at each percentile. By default, the
        evaluator's `policy` if it has one, and else the logging policy and every action.
    reference : object, default=None
        A policy, or "logging". The figures are then of the improvement on it, and a policy to be
        learned is learned for that.
    sample_weight, action, environment, propensity : array-like, default=None
        As for `SEMBoundEstimator.fit`.
    n_jobs : int, default=None
        How many worst cases joblib solves at a time. The result does not depend on it.
    progress : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    pandas.DataFrame
        One row for each percentile and policy, with the columns ``percentile``, ``policy``,
        ``nominal``, ``worst_case``, ``lower_bound`` and ``exact``.
    """
    evaluator = as_evaluator(estimator)
    bounds = unfitted_copy(evaluator.bounds, evaluator.method)
    levels = _read_percentiles(percentiles, bounds.uncertainty_set)
    bounds.fit(X, y, sample_weight=sample_weight, **roles(action, environment, propensity))
    if policies is None:
        own = evaluator.policy
        policies = [None, *bounds._sem.schema.actions] if own is None else [own]
    named = _name_policies(policies)
    for policy in named.values():
        _check_policy(policy, bounds, evaluator.bounds, reference)

    results: dict[tuple[float, Hashable], Evaluation] = {}
    widest, *narrower = sorted(set(levels), reverse=True)
    with progress_bar(len(set(levels)) * len(named), progress) as bar:
        # The widest set comes first, and its worst SEMs are where the other searches start.
        for batch in ([widest], narrower):
            starts = {name: result.position for (_, name), result in results.items()}
            cells = list(itertools.product(batch, named))
            jobs = [
                (evaluator, bounds, level, named[name], reference, starts.get(name))
                for level, name in cells
            ]
            results.update(zip(cells, run_all(_solve, jobs, n_jobs, bar), strict=True))
    rows = []
    for level, name in itertools.product(levels, named):
        result = results[level, name]
        for caution in result.cautions:
            message = f"Policy {name!r} at percentile {level:g}: {caution}"
            warn(message, type(caution))
        worst = result.worst_case
        rows.append((level, name, worst.nominal, worst.value, worst.lower_bound, worst.exact))
    columns = ["percentile", "policy", "nominal", "worst_case", "lower_bound", "exact"]
    return pd.DataFrame(rows, columns=columns)


def _solve(
    evaluator: Any,
    bounds: Any,
    percentile: float,
    policy: Any,
    reference: Any,
    start: Floats | None,
) -> Evaluation:
    sem = at_percentile(bounds._sem, percentile)
    if _is_learner(policy):
        learner = with_own_seed(policy)
        if reference is not None:
            learner.reference = reference
        figures = learn_policy(learner, bounds, sem).own
        return figures.worst if reference is None else figures.improvement or figures.worst
    solver = with_own_seed(evaluator)
    stage = first_stage(solver, sem)
    return evaluate_policy(solver, bounds, sem, policy, stage, reference=reference, start=start)


def _is_learner(policy: Any) -> bool:
    return isinstance(policy, SEMRobustPolicy) and not hasattr(policy, "classes_")


def _check_policy(policy: Any, bounds: Any, given: Any, reference: Any) -> None:
    """`bounds` is the fitted copy of the `given` estimator."""
    actions = bounds._sem.schema.actions
    if _is_learner(policy) and actions:
        check_solver_parameters(policy)
        check_learning_parameters(policy)
        if reference is not None and (policy.reference is not None or policy.method != "joint"):
            raise ValueError(
                "A SEMRobustPolicy to be learned in a sweep takes the sweep's reference. Give it "
                "none of its own, and method='joint'."
            )
        if policy.bounds is not None and policy.bounds is not given:
            raise ValueError(
                "A SEMRobustPolicy to be learned in a sweep uses the sweep's bounds, but this one "
                "has others. Give it as SEMRobustPolicy(), or fit it first to evaluate it as it is."
            )
    elif policy is not None:
        read_policy(policy, actions, bounds._table, bounds._contexts)


def _read_percentiles(percentiles: Any, uncertainty_set: str) -> list[float]:
    if percentiles is None:
        return (
            [0, 25, 50, 80, 90, 95] if uncertainty_set == "ellipsoid" else [0, 25, 50, 75, 90, 100]
        )
    levels = list(np.atleast_1d(percentiles) if np.isscalar(percentiles) else percentiles)
    if not levels:
        raise ValueError("percentiles is empty. Give numbers from 0 to 100.")
    return [read_percentile("Each of percentiles", level, uncertainty_set) for level in levels]


def _name_policies(policies: Any) -> dict[Hashable, Any]:
    if isinstance(policies, Mapping):
        if any(isinstance(value, float) for value in policies.values()):
            raise ValueError(
                "`policies` maps names to policies, but this looks like one policy's "
                "probabilities. Put it in a list."
            )
        return dict(policies)
    named: dict[Hashable, Any] = {}
    for policy in one_or_several(policies):
        name = _name_of(policy)
        named[f"{name} ({len(named) + 1})" if name in named else name] = policy
    return named


def _name_of(policy: Any) -> Hashable:
    if policy is None:
        return "logging"
    if _is_learner(policy):
        return "learned"
    if hasattr(policy, "predict") or callable(policy):
        return getattr(policy, "__name__", type(policy).__name__)
    return policy if isinstance(policy, Hashable) else str(dict(policy))
