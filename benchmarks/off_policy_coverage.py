"""How often do the 95% intervals of `policy_value` cover the true value?

The same for single sites is in brackets. Propensities are estimated, and the reward has a square
that the outcome model lacks.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import softmax
from scipy.stats import norm

from sklearn_semrobust.metrics import policy_value

from .harness import Option, Run, markdown, writes

METHODS = ("snipw", "ipw", "dr")
TILT = np.array([-1.0, 0.0, 1.0])
# name: (sites, mean rows per site, the log-odds that tilt logging from action 0 toward action 2)
DESIGNS = {
    "randomised": (4, 500, lambda x, z, site: 0 * x),
    "confounded by context": (4, 500, lambda x, z, site: 0.5 * x - 0.4 * z),
    "confounded by context and site": (4, 500, lambda x, z, site: 0.5 * site * x + 0.4 * site),
    "confounded by a step": (4, 500, lambda x, z, site: np.where(x > 0.3, 0.6, -0.4)),
    "randomised, small sites": (100, 25, lambda x, z, site: 0 * x),
    "confounded by small sites": (100, 25, lambda x, z, site: 0.8 * site),
    "weakly confounded by small sites": (100, 25, lambda x, z, site: 0.25 * site),
    "epsilon-greedy on a score": (4, 500, lambda x, z, site: 1000 * (x + z - 0.5)),
    "exploring, on a product": (4, 500, lambda x, z, site: 3 * x * (2 * z - 1)),
    "exploring, on either but not both": (4, 500, lambda x, z, site: 9 * ((x > 0) ^ z) - 4.5),
    "confounded by a wave": (4, 500, lambda x, z, site: np.sin(2 * x)),
}
# The share of rounds in which these loggers take any action at random.
EXPLORATION = {name: 0.3 for name in DESIGNS if name.startswith(("epsilon", "exploring"))}
OPTIONS = [Option("runs", 400, type=int, help="data sets for each design")]


def policy(frame: pd.DataFrame) -> np.ndarray:
    return np.where(frame["x"] > 0, 2, 1)


def simulate(design: str, seed: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Logs, and the policy's true value in each site. No nuisance model fits the reward exactly."""
    n_sites, n_rows, tilt = DESIGNS[design]
    rng = np.random.default_rng(seed)
    levels, site = np.linspace(-1, 1, n_sites), rng.integers(n_sites, size=n_sites * n_rows)
    x, z = rng.normal(size=len(site)), rng.integers(2, size=len(site))
    chances = softmax(tilt(x, z, levels[site])[:, None] * TILT, axis=1)
    chances += EXPLORATION.get(design, 0) * (1 / len(TILT) - chances)
    arm = (rng.random(len(site))[:, None] > chances.cumsum(axis=1)).sum(axis=1)
    y = 5 + levels[site] + x + z + 0.3 * x**2 + TILT[arm] * x + rng.normal(size=len(site))
    X = pd.DataFrame({"x": x, "z": z, "site": site, "arm": arm})
    return X, y, 5 + levels + 0.5 + 0.3 + norm.pdf(0)


def one_run(design: str, seed: int) -> list[dict]:
    X, y, truth = simulate(design, seed)
    roles, records = {"action": "arm", "environment": "site", "contexts": ["x", "z"]}, []
    for method in METHODS:
        result = policy_value(policy, X, y, method=method, **roles)
        sites, (low, high) = result.by_environment, result.interval()
        near = np.abs(sites["value"] - truth[sites.index]) <= norm.ppf(0.975) * sites["std_error"]
        row = {"logging": design, "method": method, "by site": near.mean()}
        records.append(row | {"overall": low <= truth.mean() <= high})
    return records


@writes("off-policy")
def coverage(run: Run) -> str:
    found = run.table(one_run, product(run.some(DESIGNS), run.seeds(run.options.runs)))
    shares = found.groupby(["logging", "method"], sort=False).mean().map("{:.0%}".format)
    return markdown((shares["overall"] + " (" + shares["by site"] + ")").unstack(sort=False))
