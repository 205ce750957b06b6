"""Evaluating or learning a policy with an estimator's parameters, and reporting the result."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from ._bounds_table import bounds_table
from ._inputs.messages import check_number, check_option
from ._policy_objective import policy_objective
from ._solvers import SOLVERS, Settings
from ._state import DecisionRule, FirstStage, Floats, UncertainSEM, WorstCase
from ._two_stage.worst_sem import worst_logged_sem
from ._worst_case.cautions import cautions_about, on_floors, on_logging, on_moved_codes
from ._worst_case.max_min import Learner
from ._worst_case.minimum import Minimum
from ._worst_case.objective import Objective, Policy
from ._worst_case.ranges import Ranges
from ._worst_case.rules import greedy_rule, rule_policy

# Each one's default and least value.
TWO_STAGE_PARAMETERS = {"subsample": (100, 1), "breakpoints": (4, 4)}


@dataclass(frozen=True)
class Evaluation:
    """A worst case, its SEM as a flat vector, and the warnings that are due."""

    worst_case: WorstCase
    model: Floats
    cautions: list[Warning]

    def warn(self) -> None:
        for caution in self.cautions:
            warnings.warn(caution, stacklevel=3)


def check_solver_parameters(estimator: Any) -> None:
    check_option("method", estimator.method, ("joint", "two-stage"))
    check_option("solver", estimator.solver, tuple(SOLVERS))
    if not isinstance(estimator.solver_options, Mapping | None):
        raise TypeError(f"solver_options must be a dict; got {estimator.solver_options!r}.")
    if estimator.time_limit is not None and estimator.time_limit != np.inf:
        check_number("time_limit", estimator.time_limit, 0, np.inf, closed=False)
    check_random_state(estimator.random_state)
    for name, (default, least) in TWO_STAGE_PARAMETERS.items():
        value = getattr(estimator, name)
        if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
            raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")
        if value != default and estimator.method == "joint":
            warnings.warn(f"{name} is used only with method='two-stage'.", stacklevel=3)


def first_stage(estimator: Any, sem: UncertainSEM) -> FirstStage | None:
    """The one worst SEM of the two-stage method, which serves every policy."""
    if estimator.method == "joint":
        return None
    return worst_logged_sem(sem, _settings(estimator), estimator.subsample, estimator.breakpoints)


def evaluate_policy(
    estimator: Any, bounds: Any, sem: UncertainSEM, policy: Any, stage: FirstStage | None
) -> Evaluation:
    """`bounds` supplies the logged table, `sem` the intervals, and `first_stage` the `stage`."""
    objective = policy_objective(bounds, sem, policy)
    if stage is None:
        evaluation = _report(objective, Ranges(sem, _settings(estimator)).minimise(objective))
    else:
        evaluation = _substituted(objective, stage)
    evaluation.cautions.extend(on_moved_codes(objective) if callable(policy) else [])
    evaluation.cautions.extend(on_logging(objective) if policy is None else [])
    return evaluation


def learn_policy(estimator: Any, sem: UncertainSEM) -> tuple[DecisionRule, Evaluation]:
    stage = first_stage(estimator, sem)
    if stage is None:
        learned = Learner(sem, _settings(estimator)).learn()
        return learned.rule, _report(learned.objective, learned.minimum)
    # In a bandit, one step of policy iteration reaches the greedy policy.
    rule, base = greedy_rule(stage.model, sem.schema.n_actions), Objective.of(sem, Policy(None))
    return rule, _substituted(base.under(rule_policy(rule, base.rewards, base.layout)), stage)


def _settings(estimator: Any) -> Settings:
    seed = int(check_random_state(estimator.random_state).randint(2**31 - 1))
    deadline = time.monotonic() + (estimator.time_limit or np.inf)
    return Settings(estimator.solver, estimator.solver_options or {}, seed, deadline)


def _substituted(objective: Objective, stage: FirstStage) -> Evaluation:
    """An SEM that is worst for the logging policy on some rows proves nothing of this policy."""
    value = objective.value(stage.model)
    bound = -np.inf if objective.free.any() else value
    evaluation = _report(objective, Minimum(stage.model, value, bound, stage.timed_out))
    evaluation.cautions.extend(on_floors(objective.contexts.sem.schema, stage.floored))
    return evaluation


def _report(objective: Objective, minimum: Minimum) -> Evaluation:
    sem, layout = objective.contexts.sem, objective.layout
    worst_case = WorstCase(
        value=float(sem.schema.as_reward(minimum.value)),
        lower_bound=float(sem.schema.as_reward(minimum.bound)),
        exact=minimum.exact,
        nominal=float(sem.schema.as_reward(objective.value(layout.nominal))),
        mechanisms=bounds_table(sem, layout.split(minimum.model)),
    )
    return Evaluation(worst_case, minimum.model, cautions_about(objective, minimum))
