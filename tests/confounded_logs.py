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
