"""Bias and regret on the synthetic benchmark."""

from typing import Any

from sklearn_semrobust.datasets import make_benchmark

from .methods import EVALUATORS, LEARNERS, evaluate, learn
from .problems import logs_of, policies_of
from .settings import Settings


def bias_and_regret(
    settings: Settings, trial: int, *, rows: int | None = None, **problem: Any
) -> list[dict]:
    problem = {"variant": "linear", "uncertain": 1, "amount": 1.0, "random_state": trial} | problem
    data = make_benchmark(rows or settings.rows, **problem)
    logs, policies = logs_of(data), policies_of(problem)
    if problem["variant"] != "linear":
        del policies["logging"]
    targets = {name: settings.truth(problem, name) for name in policies}

    def judge(policy: Any) -> dict[str, Any]:
        return {"worst": data.truth.worst_case(policy), "best": data.truth.best_worst_case()}

    return evaluate(logs, EVALUATORS, policies, targets) + learn(logs, LEARNERS, judge)
