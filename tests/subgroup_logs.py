"""A trial whose effect depends on the contexts, with a mediator and two side effects."""

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator

AFTER = ["m", "y", "bleed", "visits"]
GRAPH = [("m", "y"), *((cause, effect) for cause in ("x", "arm") for effect in AFTER)]
GRAPH += [("sex", "y"), ("grade", "y")]


def trial(n_sites=8, n_rows=400, shift=0.0, spread=0.0, noise=1.0, seed=0):
    """The new arm gains ``1 + x + (sex == 'f')``, of which 1 goes through m."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), n_rows)
    even, size = np.linspace(-1, 1, n_sites), len(site)
    x, new = rng.normal(shift * even[site]), rng.random(size) < 0.5
    is_f = rng.random(size) < 0.4
    X = pd.DataFrame({"site": site, "x": x, "sex": np.where(is_f, "f", "m")})
    X["grade"], X["outside"] = rng.choice([1, 2, 5], size), rng.normal(size=size)
    X["arm"], X["m"] = np.where(new, "new", "old"), rng.normal(10 + 2 * new, noise)
    X["bleed"] = rng.binomial(1, expit(-2 + new + x / 2))
    X["visits"] = rng.poisson(np.exp(0.5 * new))
    level = spread * rng.normal(size=n_sites)[site]
    return X, rng.normal(level + X["m"] / 2 + new * (x + is_f), noise)


def fitted(X, y, graph=GRAPH, method="joint", **options):
    defaults = (
        {"categorical": ["grade"], "families": {"visits": "poisson"}} if graph is GRAPH else {}
    )
    bounds = SEMBoundEstimator(graph, action="arm", environment="site", outcome="y")
    return SEMRobustEvaluator(bounds.set_params(**defaults | options), method=method).fit(X, y)
