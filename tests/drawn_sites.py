"""Trials whose sites are drawn from a known distribution."""

import numpy as np
import pandas as pd

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator

ROLES = {"action": "act", "environment": "site"}


def layout(n_sites, n_rows, seed=0, actions=("a", "b")):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), n_rows)
    return rng, site, pd.DataFrame({"site": site, "act": rng.choice(actions, len(site))})


def two_arms(n_sites=12, n_rows=200, seed=0, level=0.5, lift=0.3):
    """Also returns each site's true means of a and b."""
    rng, site, X = layout(n_sites, n_rows, seed)
    base = rng.normal(0, level, n_sites)
    means = np.column_stack([base, base + 0.4 + rng.normal(0, lift, n_sites)])
    return X, means[site, (X["act"] == "b").astype(int)] + rng.normal(size=len(X)), means


def ellipsoid(graph=None, percentile=80, **params):
    params = {"uncertainty_set": "ellipsoid", "percentile": percentile} | params
    return SEMBoundEstimator(graph, **ROLES, **params)


def fitted(X, y, graph=None, **params):
    return SEMRobustEvaluator(ellipsoid(graph, **params), policy="a").fit(X, y)
