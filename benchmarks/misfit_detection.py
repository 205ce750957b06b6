"""How often does the fit diagnostic warn of a right mechanism, and of a wrong one?

Prints its table in doc/accuracy.md. Run: python benchmarks/misfit_detection.py [--runs 50]

The reward has the normal parents x and z, and a coin for its action. Sites differ in the mean of x,
and with it in the reward's intercept and slope, so that the pooled rows always look bent.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_semrobust import SEMBoundEstimator

SIZES = ((4, 75), (4, 500), (80, 25))
# name: the reward, from the linear predictor, the table and a generator
DESIGNS = {
    "linear": lambda line, X, rng: rng.normal(line),
    "linear, noise grows with x": lambda line, X, rng: rng.normal(line, np.exp(X.x / 2)),
    "linear, skewed noise": lambda line, X, rng: line + rng.lognormal(size=len(X)),
    "linear, no noise": lambda line, X, rng: line,
    "logistic": lambda line, X, rng: rng.binomial(1, expit(line)),
    "logistic, rare events": lambda line, X, rng: rng.binomial(1, expit(line - 4)),
    "plus x² / 2": lambda line, X, rng: rng.normal(line + X.x**2 / 2),
    "plus sin 3x": lambda line, X, rng: rng.normal(line + np.sin(3 * X.x)),
    "plus xz / 2": lambda line, X, rng: rng.normal(line + X.x * X.z / 2),
    "logistic, plus z² / 2": lambda line, X, rng: rng.binomial(1, expit(line + X.z**2 / 2 - 1)),
}


def flagged(design, n_sites, n_rows, seed):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), n_rows)
    shift = np.linspace(-1, 1, n_sites)[site]
    X = pd.DataFrame({"x": rng.normal(shift), "z": rng.normal(size=len(site)), "site": site})
    X["action"] = rng.integers(2, size=len(site))
    line = shift**2 + (1 + shift) * X.x / 2 + X.z * (X.action - 0.5)
    # No shift is declared, which is the harder case for the diagnostic.
    bounds = SEMBoundEstimator(action="action", environment="site", uncertain=[])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return bounds.fit(X, DESIGNS[design](line, X, rng)).diagnostics_["misfit"].any()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=50)
    runs = range(parser.parse_args().runs)
    counts = {
        f"{n_sites} sites of {n_rows}": {
            design: sum(flagged(design, n_sites, n_rows, seed) for seed in runs)
            for design in DESIGNS
        }
        for n_sites, n_rows in SIZES
    }
    print(pd.DataFrame(counts).to_string())


if __name__ == "__main__":
    main()
