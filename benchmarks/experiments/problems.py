"""Synthetic problems: their logs, the policy to evaluate, and its true worst cases."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from sklearn_semrobust.datasets import make_benchmark
from sklearn_semrobust.datasets._equations import ACTION, ACTIONS, CONTEXTS, PARENTS

from .methods import Logs


def logs_of(data: Bunch, **settings: Any) -> Logs:
    return Logs(data.X, data.y, data.graph, data.roles, **settings)


def policies_of(problem: dict[str, Any]) -> dict[str, Callable | None]:
    """The logging policy, and a fixed one that follows the highest of the generator's lines."""
    pilot = make_benchmark(2000, **problem).X
    cuts = pilot[list(CONTEXTS)].mean(axis=1).quantile([0.2, 0.8]).to_numpy()

    def threshold(contexts: pd.DataFrame) -> np.ndarray:
        average = sum(contexts[name].to_numpy() for name in CONTEXTS) / len(CONTEXTS)
        return np.eye(len(ACTIONS))[np.searchsorted(cuts, average)]

    return {"fixed": threshold, "logging": None}


def true_worst_cases(problem: dict[str, Any], policy: str, n_sampled: int) -> dict[str, float]:
    """The paper's target, which does not depend on the rows."""
    truth, rule = make_benchmark(10, **problem).truth, policies_of(problem)[policy]
    sampled = truth.sample_environments(n_sampled, random_state=problem["random_state"] + 1000)
    return {"target": min(truth.value(rule, environment) for environment in sampled)}


def redraw(
    data: Bunch,
    environments: list[dict[str, float]],
    n_labelled: int,
    rng: np.random.Generator,
    noise: dict[str, np.ndarray] | None = None,
) -> Logs:
    """Logs from the problem's own equations, in chosen environments or with chosen noise."""
    n_rows = len(data.X)
    site = np.arange(n_rows) * len(environments) // n_rows
    parameters = {name: x.to_numpy()[site] for name, x in pd.DataFrame(environments).items()}
    logged = rng.integers(len(ACTIONS), size=n_rows)
    noise = {name: rng.standard_normal(n_rows) for name in PARENTS} | (noise or {})
    values = data.truth._integrator.equations.simulate(PARENTS, {ACTION: logged}, parameters, noise)
    X = pd.DataFrame({name: values[name] for name in sorted(PARENTS)})
    y = X.pop("Y").where(site < n_labelled)
    X = X.assign(**{ACTION: np.take(ACTIONS, logged)}, environment=site)
    return Logs(X, y, data.graph, data.roles)
