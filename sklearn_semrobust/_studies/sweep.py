"""Worst cases of several policies at several percentiles, from one fit."""

import itertools
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from .._bounds import fit_to, fits_of, unfitted_copy
from .._evaluator import solving_of
from .._inputs.logs import FitArguments
from .._inputs.messages import one_or_several, warn
from .._inputs.roles import roles
from .._inputs.tables import is_partitioned
from .._mechanisms.partitions.passes import refuse
from .._options.policies import read_seen
from .._options.solving import (
    PolicyOptions,
    Solving,
)
from .._policy import SEMRobustPolicy, goal_of
from .._results.evaluation import Evaluation, evaluate_policy
from .._results.fit import Fit, Fits
from .._results.learned import learn_policy
from .._sets import set_named, set_of
from .._sets.base import UncertaintySet
from .._state import Floats
from .parallel import as_evaluator, progress_bar, run_all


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
    cluster: Any = None,
    trials: Any = None,
    y_std: Any = None,
    time: Any = None,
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
        evaluator's `policy` if it has one, and else the logging policy and every action that
        all rows may get.
    reference : object, default=None
        A policy, or "logging". The figures are then of the improvement on it, and a policy to be
        learned is learned for that.
    sample_weight : array-like, default=None
        As for `SEMBoundEstimator.fit`.
    action, environment, propensity, cluster, trials, y_std, time : array-like, default=None
        As for `SEMBoundEstimator.fit`.
    n_jobs : int, default=None
        How many worst cases joblib solves at a time. The result does not depend on it.
    progress : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    pandas.DataFrame
        One row for each percentile and policy, with the columns ``percentile``, ``policy``,
        ``nominal``, ``worst_case``, ``lower_bound`` and ``exact``, and of several the ``graph``.
    """
    evaluator = as_evaluator(estimator)
    solving = solving_of(evaluator)
    bounds = unfitted_copy(evaluator.bounds, shrinks=solving.is_joint)
    levels = _read_percentiles(percentiles, set_named(bounds.uncertainty_set))
    metadata = roles(action, environment, propensity, cluster, trials, y_std, time)
    refuse(**{"method='two-stage'": is_partitioned(X) and not solving.is_joint})
    fit_to(bounds, FitArguments.of(X, y, sample_weight, metadata))
    fits = fits_of(bounds)
    fit = fits[0]
    if policies is None:
        own = evaluator.policy
        schema = fit.sem.schema
        open_to_all = [
            it for code, it in enumerate(schema.actions) if not schema.is_restricted(code)
        ]
        policies = [None, *open_to_all] if own is None else [own]
    named = {
        name: _question(policy, reference, fit, evaluator.bounds, solving)
        for name, policy in _name_policies(policies).items()
    }

    results: dict[tuple[float, Hashable], Evaluation] = {}
    widest, *narrower = sorted(set(levels), reverse=True)
    with progress_bar(len(set(levels)) * len(named), progress) as bar:
        # The widest set comes first, and its worst SEMs are where the other searches start.
        for batch in ([widest], narrower):
            starts = {name: result.position for (_, name), result in results.items()}
            cells = list(itertools.product(batch, named))
            jobs = [(fits, level, *named[name], starts.get(name)) for level, name in cells]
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
    table = pd.DataFrame(rows, columns=columns)
    graphs = [results[cell].worst_case.graph for cell in itertools.product(levels, named)]
    return table.assign(graph=graphs) if len(fits) > 1 else table


def _question(
    policy: object, reference: object, fit: Fit, bounds: object, solving: Solving
) -> tuple[Solving, object, object]:
    """How to solve, a policy or the `PolicyOptions` of one to learn, and the reference."""
    if not (isinstance(policy, SEMRobustPolicy) and _is_learner(policy) and fit.sem.schema.actions):
        if policy is not None:
            read_seen(policy, fit.seen)
        return solving, policy, reference
    solving, goal = solving_of(policy), goal_of(policy)
    if reference is not None and (goal.reference is not None or not solving.is_joint):
        raise ValueError(
            "A SEMRobustPolicy to be learned in a sweep takes the sweep's reference. Give it "
            "none of its own, and method='joint'."
        )
    if policy.bounds is not None and policy.bounds is not bounds:
        raise ValueError(
            "A SEMRobustPolicy to be learned in a sweep uses the sweep's bounds, but this one "
            "has others. Give it as SEMRobustPolicy(), or fit it first to evaluate it as it is."
        )
    return solving, goal if reference is None else replace(goal, reference=reference), reference


def _solve(
    fits: Fits,
    percentile: float,
    solving: Solving,
    policy: object,
    reference: object,
    start: Floats | None,
) -> Evaluation:
    fits = [replace(it, sem=set_of(it.sem).at_percentile(percentile)) for it in fits]
    if not isinstance(policy, PolicyOptions):
        return evaluate_policy(fits, solving.with_own_seed(), policy, reference, start=start)
    figures = learn_policy(fits, solving.with_own_seed(), policy).own
    return figures.worst if reference is None else figures.improvement or figures.worst


def _is_learner(policy: object) -> bool:
    return isinstance(policy, SEMRobustPolicy) and not hasattr(policy, "classes_")


def _read_percentiles(percentiles: Any, kind: type[UncertaintySet]) -> list[float]:
    levels = kind.swept_percentiles if percentiles is None else one_or_several(percentiles)
    if not levels:
        raise ValueError("percentiles is empty. Give numbers from 0 to 100.")
    return [kind.read_percentile("Each of percentiles", level) for level in levels]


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
