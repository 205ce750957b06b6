"""Bias and regret on the synthetic benchmark."""

from itertools import product
from typing import Any

import numpy as np

from sklearn_semrobust.datasets import make_benchmark

from .methods import MAIN, Logs, evaluate, learn
from .problems import logs_of, policies_of, redraw
from .settings import Settings

SHIFTABLE = [f"X{number}" for number in range(9)]


def bias_and_regret(
    settings: Settings, trial: int, *, rows: int | None = None, extra: tuple = (), **problem: Any
) -> list[dict]:
    problem = {"variant": "linear", "uncertain": 1, "amount": 1.0, "random_state": trial} | problem
    data = make_benchmark(rows or settings.rows, **problem)
    logs, policies = logs_of(data), policies_of(problem)
    if problem["variant"] != "linear":
        del policies["logging"]
    targets = {name: settings.truth(problem, name) for name in policies}
    best_rewards = data.rewards.max(axis=1).to_numpy()

    def judge(policy: Any) -> dict[str, Any]:
        taken = data.rewards.columns.get_indexer(policy.predict(data.X))
        earned = data.rewards.to_numpy()[np.arange(len(taken)), taken]
        return {
            "worst": data.truth.worst_case(policy),
            "best": data.truth.best_worst_case(),
            "row_regret": np.mean(best_rewards - earned),
        }

    estimates = evaluate(logs, (*MAIN, "Taylor", *extra), policies, targets)
    return estimates + learn(logs, (*MAIN, *extra), judge)


def new_combinations(settings: Settings, trial: int) -> list[dict]:
    """Each logged site shifts one of three mechanisms, and the targets combine those shifts."""
    problem = {"uncertain": 3, "random_state": trial}
    data = make_benchmark(settings.rows, **problem)
    base, draws = data.truth.ranges["base"].to_dict(), data.truth.environments[:2]
    shifts = [
        [{key: x for key, x in draw.items() if key.startswith(f"{name}:")} for draw in draws]
        for name in data.truth.uncertain
    ]
    sites = [base | shift for pair in shifts for shift in pair]
    targets = [base | a | b | c for a, b, c in product(*([{}, *pair] for pair in shifts))]
    logs = redraw(data, sites, len(sites), np.random.default_rng(trial))
    return _on_targets(logs, problem, data.truth, targets)


def unlabelled_targets(settings: Settings, trial: int) -> list[dict]:
    """The sites with rewards shift a quarter as far as the targets, which have none."""
    rng = np.random.default_rng(trial)
    problem = {"uncertain": rng.choice(SHIFTABLE, 3, replace=False).tolist(), "random_state": trial}
    data = make_benchmark(settings.rows, **problem)
    labelled = make_benchmark(10, amount=0.25, **problem).truth.environments[:5]
    sites = labelled + data.truth.environments[5:]
    return _on_targets(redraw(data, sites, 5, rng), problem, data.truth, sites[5:])


def _on_targets(logs: Logs, problem: dict, truth: Any, targets: list[dict]) -> list[dict]:
    def sites(policy: Any) -> list[float]:
        return [truth.value(policy, target) for target in targets]

    def judge(policy: Any) -> dict[str, float]:
        values = sites(policy)
        return {"mean": np.mean(values), "worst": min(values)}

    policies = policies_of(problem)
    values = {name: sites(policy) for name, policy in policies.items()}
    lowest = {name: {"target": min(each), "sites": each} for name, each in values.items()}
    return evaluate(logs, (*MAIN, "Taylor"), policies, lowest) + learn(logs, MAIN, judge)
