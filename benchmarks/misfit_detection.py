"""How often does the fit diagnostic warn of a right mechanism, and of a wrong one?

The reward has the normal parents x and z, and a coin for its action. Sites differ in the mean of x,
and with it in the reward's intercept and slope, so that the pooled rows always look bent.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_semrobust import SEMBoundEstimator

from .harness import Option, Run, markdown, writes

SIZES = ((4, 75), (4, 500), (80, 25))
# name: the reward, from the linear predictor, the table and a generator
DESIGNS = {
    "linear": lambda line, X, rng: rng.normal(line),
    "linear, noise grows with x": lambda line, X, rng: rng.normal(line, np.exp(X.x / 2)),
    "linear, skewed noise": lambda line, X, rng: line + rng.lognormal(size=len(X)),
    "linear, no noise": lambda line, X, rng: line,
    "logistic": lambda line, X, rng: rng.binomial(1, expit(line)),
    "logistic, rare events": lambda line, X, rng: rng.binomial(1, expit(line - 4)),
    "linear, plus x² / 2": lambda line, X, rng: rng.normal(line + X.x**2 / 2),
    "linear, plus sin 3x": lambda line, X, rng: rng.normal(line + np.sin(3 * X.x)),
    "linear, plus xz / 2": lambda line, X, rng: rng.normal(line + X.x * X.z / 2),
    "logistic, plus z² / 2": lambda line, X, rng: rng.binomial(1, expit(line + X.z**2 / 2 - 1)),
}
OPTIONS = [Option("runs", 50, type=int, help="data sets for each cell")]


def flagged(design: str, n_sites: int, n_rows: int, seed: int) -> bool:
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), n_rows)
    shift = np.linspace(-1, 1, n_sites)[site]
    X = pd.DataFrame({"x": rng.normal(shift), "z": rng.normal(size=len(site)), "site": site})
    X["action"] = rng.integers(2, size=len(site))
    line = shift**2 + (1 + shift) * X.x / 2 + X.z * (X.action - 0.5)
    # No shift is declared, which is the harder case for the diagnostic.
    bounds = SEMBoundEstimator(action="action", environment="site", uncertain=[])
    return bounds.fit(X, DESIGNS[design](line, X, rng)).diagnostics_["misfit"].any()


@writes("misfit")
def flags(run: Run) -> str:
    seeds = run.seeds(run.options.runs)
    counts = {
        f"{n_sites} sites of {n_rows} rows": {
            design: sum(run.map(flagged, ((design, n_sites, n_rows, seed) for seed in seeds)))
            for design in DESIGNS
        }
        for n_sites, n_rows in run.some(SIZES)
    }
    return markdown(pd.DataFrame(counts).rename_axis("reward"))
