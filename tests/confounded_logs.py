"""Observational logs in which a hidden cause steers both the action and the reward."""

import numpy as np
import pandas as pd
from scipy.special import expit


def two_arms(n=4000, seed=0, sites=1, lean=0.0, steering=0.5):
    """The true effect is 0.2. The logger reads x, by `steering`, and each site has a habit."""
    rng = np.random.default_rng(seed)
    site, (x, z, hidden) = np.arange(n) % sites, rng.normal(size=(3, n))
    habit = np.linspace(-1, 1, sites)[site] * (sites > 1)
    arm = rng.random(n) < expit(lean + habit + steering * x + 0.6 * hidden)
    y = 0.2 * arm + 0.5 * x - 0.3 * z + 0.5 * hidden + habit + rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": z, "arm": arm * 1, "site": site}), pd.Series(y, name="y")


TWO_ARMS = {
    "even": {},
    "few treated": {"lean": -1.5, "n": 8000},
    "sites": {"sites": 8},
    "unsteered": {"steering": 0.0},
}


SHARED = [("group", "y"), ("arm", "y"), ("w", "y")]
GRAPHS = {"cause": [*SHARED, ("w", "arm")], "effect": [*SHARED, ("arm", "w")]}
DIRECT = {"a": -0.9, "b": -0.25, "c": 0.5, "d": -0.55}


def simpson(n=3000, seed=0):
    """The new arm adds DIRECT. It goes with w, and so adds 0.7 more if it is what causes w."""
    rng = np.random.default_rng(seed)
    site, group, new = np.arange(n) % 6, rng.choice(list(DIRECT), n), rng.random(n) < 0.5
    w = rng.normal(0.7 * new, 0.7)
    direct = pd.Series(group).map(DIRECT) + np.linspace(-0.05, 0.05, 6)[site]
    X = pd.DataFrame({"site": site, "group": group, "w": w, "arm": np.where(new, "new", "old")})
    return X, pd.Series(rng.normal(new * direct + w + 0.2 * site, 0.5), name="y")
