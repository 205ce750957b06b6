"""How often does the 95% interval of `bootstrap_worst_case` cover the true worst case?

Prints its tables in doc/accuracy.md. Run: python benchmarks/interval_coverage.py [--runs 40]

In each site, x is normal with variance 1 around the site's mean, and a fair coin picks the action.
The reward's predictor is `level + x / 2 + effect * action`, with standard normal noise or a
logistic link. For a binary reward, x is a fair coin too.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit
from scipy.stats import norm, t

from sklearn_semrobust import SEMBoundEstimator, bootstrap_worst_case


@dataclass(frozen=True)
class Design:
    levels: np.ndarray
    rows: int
    effects: np.ndarray | float = 0.3
    means: np.ndarray | float = 0.0
    binary: bool = False
    uncertainty_set: str = "box"
    reference: int | None = None

    @property
    def truth(self):
        """The worst case of always taking action 1."""
        if self.reference is not None:
            return np.min(self.effects)
        lowest = np.min(self.levels + self.effects)
        if self.binary:
            return (expit(lowest) + expit(lowest + 0.5)) / 2
        return lowest + np.min(self.means) / 2

    def simulate(self, rng):
        site = np.repeat(np.arange(len(self.levels)), self.rows)
        level, effect, mean = (
            values[site] for values in np.broadcast_arrays(self.levels, self.effects, self.means)
        )
        action = rng.integers(2, size=len(site))
        x = rng.integers(2, size=len(site)) if self.binary else rng.normal(mean)
        predictor = level + x / 2 + effect * action
        y = rng.binomial(1, expit(predictor)) if self.binary else rng.normal(predictor)
        return pd.DataFrame({"x": x, "action": action, "site": site}), y


def bell(n_sites):
    return norm.ppf((np.arange(n_sites) + 0.5) / n_sites)


EVEN = np.linspace(-0.5, 0.5, 4)
DESIGNS = {
    "distinct sites": Design(EVEN, 300),
    "four tie for worst": Design(np.array([0, 0, 0, 0, 0.5]), 300),
    "many small sites": Design(0.3 * bell(30), 30),
    "one bad site, hard to see": Design(np.r_[-0.5, np.zeros(19)], 50),
    "binary, distinct sites": Design(EVEN, 300, binary=True),
    "binary, many small sites": Design(0.4 * bell(20), 60, binary=True),
    "hull, context shifts too": Design(EVEN, 300, means=-EVEN, uncertainty_set="hull"),
    "improvement": Design(EVEN, 300, effects=0.3 - EVEN / 2, reference=0),
}


def intervals(name, seed, n_resamples):
    """Each method's ends, measured from the truth."""
    design = DESIGNS[name]
    X, y = design.simulate(np.random.default_rng(seed))
    bounds = SEMBoundEstimator(
        action="action", environment="site", uncertainty_set=design.uncertainty_set
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        found = bootstrap_worst_case(
            bounds,
            X,
            y,
            policy=1,
            reference=design.reference,
            n_resamples=n_resamples,
            random_state=seed,
        )
    # Few resamples have no 2.5% quantile, so the textbook intervals are taken in their t form.
    reach = t.ppf(0.975, n_resamples - 1) * found.std_error * np.array([-1, 1])
    ends = {
        "ours": np.array([found.low, found.high]),
        "percentile": found.resampled.mean() + reach,
        "basic": 2 * found.value - found.resampled.mean() + reach,
        "normal": found.value + reach,
    }
    error = found.value - design.truth
    return [(name, method, error, *(pair - design.truth)) for method, pair in ends.items()]


def report(results):
    results = results.assign(above=results["low"] > 0, below=results["high"] < 0)
    means = results.groupby(["design", "method"], sort=False).mean()
    counts = results.groupby(["design", "method"], sort=False)[["above", "below"]].sum()
    misses = counts["above"].astype(str) + " / " + counts["below"].astype(str)
    print("Runs with the lower end too high / the upper end too low")
    print(misses.unstack(sort=False).to_string())
    print("\nMean distance from the truth")
    print(means.xs("ours", level="method")[["value", "low", "high"]].round(3).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--resamples", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options = parser.parse_args()
    runs = Parallel(options.jobs)(
        delayed(intervals)(name, seed, options.resamples)
        for name in options.designs
        for seed in range(options.runs)
    )
    rows = [row for run in runs for row in run]
    report(pd.DataFrame(rows, columns=["design", "method", "value", "low", "high"]))


if __name__ == "__main__":
    main()
