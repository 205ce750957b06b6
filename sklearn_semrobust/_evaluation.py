"""Evaluating or learning a policy with an estimator's parameters, and reporting the result."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from ._bounds_table import bounds_table
from ._inputs.messages import check_number, check_option
from ._policy_objective import policy_objective
from ._state import DecisionRule, Floats, UncertainSEM, WorstCase
from ._worst_case.cautions import cautions_about, on_moved_codes
from ._worst_case.max_min import Learner
from ._worst_case.minimum import Minimum, minimise
from ._worst_case.objective import Objective
from ._worst_case.settings import Settings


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
    check_option("method", estimator.method, ("joint",))
    check_option("solver", estimator.solver, ("highs",))
    if estimator.time_limit is not None and estimator.time_limit != np.inf:
        check_number("time_limit", estimator.time_limit, 0, np.inf, closed=False)
    check_random_state(estimator.random_state)


def evaluate_policy(estimator: Any, bounds: Any, sem: UncertainSEM, policy: Any) -> Evaluation:
    """`bounds` supplies the logged table, and `sem` the intervals."""
    objective = policy_objective(bounds, sem, policy)
    evaluation = _report(objective, minimise(objective, _settings(estimator)))
    evaluation.cautions.extend(on_moved_codes(objective) if callable(policy) else [])
    return evaluation


def learn_policy(estimator: Any, sem: UncertainSEM) -> tuple[DecisionRule, Evaluation]:
    learned = Learner(sem, _settings(estimator)).learn()
    return learned.rule, _report(learned.objective, learned.minimum)


def _settings(estimator: Any) -> Settings:
    seed = int(check_random_state(estimator.random_state).randint(2**31 - 1))
    return Settings(seed, time.monotonic() + (estimator.time_limit or np.inf))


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
