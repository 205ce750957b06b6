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


def independent_contexts(n_rows: int, n_contexts: int = 20) -> Bunch:
    """30 sites and 4 arms, with no graph. Every third context and the outcome differ by site."""
    model, rng = np.random.default_rng(0), np.random.default_rng(1)
    site, arm = rng.integers(30, size=n_rows), rng.integers(4, size=n_rows)
    means = model.normal(0, 0.3, (30, n_contexts)) * (np.arange(n_contexts) % 3 == 0)
    contexts = rng.normal(means[site])
    slopes = model.normal(model.normal(size=n_contexts), 0.5, (4, n_contexts)) / np.sqrt(n_contexts)
    y = rng.normal((contexts * slopes[arm]).sum(axis=1) + model.normal(0, 0.3, 30)[site])
    return _without_graph(pd.DataFrame(contexts).add_prefix("v"), site, arm, y)


def varying_slopes(n_rows: int, n_sites: int, n_slopes: int) -> Bunch:
    """Two arms. The intercept and every slope differ by site, and by arm within it."""
    model, rng = np.random.default_rng(0), np.random.default_rng(1)
    site, arm = rng.integers(n_sites, size=n_rows), rng.integers(2, size=n_rows)
    contexts, width = rng.normal(size=(n_rows, n_slopes)), 1 + n_slopes
    lines = model.normal(0, 0.3, (2, width)) + model.normal(0, 0.3, (n_sites, 1, width))
    lines = (lines + model.normal(0, 0.15, lines.shape))[site, arm]
    y = rng.normal(lines[:, 0] + (lines[:, 1:] * contexts).sum(axis=1))
    return _without_graph(pd.DataFrame(contexts).add_prefix("x"), site, arm, y)


def many_contexts(n_rows: int, n_sites: int, n_arms: int, n_contexts: int) -> Bunch:
    """The slopes differ by arm, and only the intercept by site."""
    rng = np.random.default_rng(0)
    site, arm = rng.integers(n_sites, size=n_rows), rng.integers(n_arms, size=n_rows)
    contexts, y = rng.normal(size=(n_rows, n_contexts)), rng.normal(0, 0.5, n_sites)[site]
    slopes = rng.normal(0, 0.5 / np.sqrt(n_contexts), (n_arms, n_contexts))
    y = rng.normal(y + (contexts * slopes[arm]).sum(axis=1))
    return _without_graph(pd.DataFrame(contexts).add_prefix("x"), site, arm, y)


def levels(n_rows: int, n_sites: int, n_arms: int, n_levels: int) -> Bunch:
    """One categorical context, whose effects differ by arm. Only the intercept differs by site."""
    rng = np.random.default_rng(0)
    site, arm, level = rng.integers([n_sites, n_arms, n_levels], size=(n_rows, 3)).T
    y = rng.normal(0, 0.5, n_sites)[site] + rng.normal(0, 0.5, (n_arms, n_levels))[arm, level]
    return _without_graph(pd.DataFrame({"x": pd.Categorical(level)}), site, arm, rng.normal(y))


def _without_graph(contexts: pd.DataFrame, site, arm, y) -> Bunch:
    X = contexts.assign(arm=arm, site=site)
    return Bunch(X=X, y=pd.Series(y), graph=None, roles={"action": "arm", "environment": "site"})
