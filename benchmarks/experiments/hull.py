"""The hull, with linear and with nonlinear mechanisms, beside the box."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sklearn_semrobust.datasets import make_benchmark
from sklearn_semrobust.datasets._equations import CONTEXTS, variable_of
from sklearn_semrobust.datasets._max_min import max_min
from sklearn_semrobust.datasets._policies import as_rule

from .methods import HULLS, evaluate, learn
from .problems import logs_of, policies_of
from .settings import Settings

BATCH = 10
# Every SEM of a search asks the models about every row.
CURVED_ROWS = 2000


class LoggedCombinations:
    """The truth if each uncertain variable follows its equation in some logged environment.

    The logs show no more of the ranges than this, so any error against it is the method's own.
    """

    def __init__(self, truth: Any, n_labelled: int) -> None:
        self.integrator, self.logged = truth._integrator, truth.environments
        self.equations, self.contexts = self.integrator.equations, self.integrator.contexts
        options = {
            name: [
                {key: x for key, x in environment.items() if variable_of(key) == name}
                for environment in self.logged[: n_labelled if name == "Y" else None]
            ]
            for name in truth.uncertain
        }
        self.before = _combined([x for name, x in options.items() if name in CONTEXTS])
        self.after = _combined([x for name, x in options.items() if name not in CONTEXTS])

    def minimum(self, rule: Callable) -> tuple[float, dict[str, float]]:
        found, later = [], pd.DataFrame(self.after)
        for before in self.before:
            base = self.integrator.base | before
            cases, weights = self.integrator._cases(rule, base)
            for start in range(0, len(self.after), BATCH):
                rows = slice(start, start + BATCH)
                batch = {name: x.to_numpy()[rows, None] for name, x in later.items()}
                values = np.ravel(self.equations.expected_reward(cases, base | batch) @ weights)
                found.append((float(values.min()), base | self.after[start + values.argmin()]))
        return min(found, key=lambda pair: pair[0])

    def worst_case(self, policy: Any) -> float:
        return self.minimum(as_rule(policy))[0]

    def best_worst_case(self) -> float:
        return max_min(self, self.logged[:1])  # type: ignore[arg-type]


def _combined(options: list[list[dict]]) -> list[dict]:
    return [{key: x for part in parts for key, x in part.items()} for parts in product(*options)]


def on_synthetic(settings: Settings, trial: int, **problem: Any) -> list[dict]:
    """The fixed policy is that of `synthetic.bias_and_regret`."""
    problem = {"amount": 1.0, "random_state": trial} | problem
    data = make_benchmark(min(settings.rows, CURVED_ROWS), **problem)
    # With models, a false alarm of the shift test is too slow.
    logs, fixed = logs_of(data, uncertain=problem["uncertain"]), policies_of(problem)["fixed"]
    truth = LoggedCombinations(data.truth, data.X["environment"][data.y.notna()].nunique())
    best, targets = truth.best_worst_case(), {"target": truth.worst_case(fixed)}
    estimates = evaluate(logs, HULLS, {"fixed": fixed}, {"fixed": targets})
    return estimates + learn(logs, HULLS, lambda it: {"best": best, "worst": truth.worst_case(it)})
