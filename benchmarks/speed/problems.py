"""The logs that are timed. Each has `X`, `y`, `graph` and `roles`, as a loaded trial does."""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.utils import Bunch


def sites(
    n_rows: int = 50_000,
    n_variables: int = 10,
    n_environments: int = 10,
    n_actions: int = 3,
    binary: bool = False,
) -> Bunch:
    """A randomised trial whose outcome depends on every context, with slopes of each action's own.

    A context has up to two earlier ones as parents, and every fourth is binary. The intercepts of
    every third context and of the outcome differ by site. The model does not depend on `n_rows`.
    """
    model, rng = np.random.default_rng(0), np.random.default_rng(1)
    site, arm = rng.integers(n_environments, size=n_rows), rng.integers(n_actions, size=n_rows)
    columns, edges = {}, [("arm", "y")]
    reward = model.normal(0, 0.3, n_environments)[site] + model.normal(0, 0.2, n_actions)[arm]
    for index in range(n_variables - 1):
        name = f"v{index}"
        parents = [f"v{p}" for p in model.choice(index, min(index, 2), replace=False)]
        mean = model.normal(0, 0.3 * (index % 3 == 0), n_environments)[site]
        for parent in parents:
            mean += model.uniform(-0.6, 0.6) * columns[parent]
        if index % 4 == 3:
            columns[name] = 1.0 * (rng.random(n_rows) < expit(mean))
        else:
            columns[name] = mean + rng.normal(size=n_rows)
        slopes = model.normal(model.normal(), 0.5, n_actions) / np.sqrt(n_variables)
        reward += slopes[arm] * columns[name]
        edges += [*((parent, name) for parent in parents), (name, "y")]
    y = 1.0 * (rng.random(n_rows) < expit(reward)) if binary else reward + rng.normal(size=n_rows)
    X = pd.DataFrame(columns | {"arm": arm, "site": site})
    return Bunch(X=X, y=pd.Series(y), graph=edges, roles={"action": "arm", "environment": "site"})


def two_parents(n_rows: int) -> Bunch:
    """Two sites whose parents differ, and a curved mechanism that does not."""
    rng, site = np.random.default_rng(0), np.arange(n_rows) % 2
    a, b, noise = rng.normal(size=(3, n_rows))
    X = pd.DataFrame({"a": a + site, "b": b - site / 2, "site": site})
    y = np.sin(2 * X["a"]) + X["a"] * X["b"] / 2 + noise / 2
    return Bunch(X=X, y=y, graph=[("a", "y"), ("b", "y")], roles={"environment": "site"})


def linear_box(n_rows: int, n_variables: int = 10) -> Bunch:
    """A linear SEM with three parents a variable, and `known_bounds` on every coefficient.

    Each slope can have either sign. The intercepts keep every value positive, which the row-wise
    program needs in order to be a linear one, and to have the true optimum.
    """
    model, rng = np.random.default_rng(0), np.random.default_rng(1)
    names = [*(f"v{index}" for index in range(n_variables - 1)), "y"]
    columns, edges, known = {}, [], []
    for index, name in enumerate(names):
        columns[name] = 10 + rng.uniform(-1, 1, n_rows)
        known.append((name, "intercept", 9.0, 11.0))
        for parent in names[max(index - 3, 0) : index]:
            low, high = -model.uniform(0.02, 0.12), model.uniform(0.02, 0.12)
            columns[name] += (low + high) / 2 * columns[parent]
            edges.append((parent, name))
            known.append((name, parent, low, high))
    y = pd.Series(columns.pop("y"))
    table = pd.DataFrame(known, columns=["variable", "term", "lower", "upper"])
    roles = {"known_bounds": table, "center": None}
    return Bunch(X=pd.DataFrame(columns), y=y, graph=edges, roles=roles)
