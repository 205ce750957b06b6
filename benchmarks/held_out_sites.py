"""How near the worst case comes to the lowest held-out site, with default settings.

Usage: python benchmarks/held_out_sites.py DATA_DIRECTORY [N_SPLITS]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit
from sklearn.utils import Bunch

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator
from sklearn_semrobust.datasets import load_star, load_stroke, load_voting


def small_sites(binary: bool, seed: int = 0) -> Bunch:
    """A made-up trial of 100 sites with 25 rows each."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(100), 25)
    level, effect, mix = rng.normal(0, [[0.5], [0.2], [0.4]], (3, 100))[:, site]
    x, z, arm = mix + rng.normal(size=2500), rng.random(2500) < 0.4, rng.integers(2, size=2500)
    mean = level + (0.4 + effect) * arm + 0.5 * x - 0.4 * z
    y = rng.random(2500) < expit(mean) if binary else mean + rng.normal(size=2500)
    X = pd.DataFrame({"x": x, "z": z, "arm": arm, "site": site})
    return Bunch(
        X=X, y=pd.Series(y * 1.0), graph=None, roles={"action": "arm", "environment": "site"}
    )


def split(data: Bunch, arm: object, fewest_rows: int, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    y = (data.y - data.y.min()) / (data.y.max() - data.y.min())
    site, treated = data.X[data.roles["environment"]], data.X[data.roles["action"]] == arm
    counts = site.value_counts().sort_index()
    sites = np.random.default_rng(seed).permutation(counts.index[counts >= fewest_rows])
    train, test = site.isin(sites[: len(sites) // 2]), site.isin(sites[len(sites) // 2 :])
    bounds = SEMBoundEstimator(data.graph, **data.roles)
    worst = SEMRobustEvaluator(bounds, policy=arm).fit(data.X[train], y[train]).worst_case_
    held_out = y[test & treated].groupby(site, observed=True).agg(["mean", "size"])
    error = y[treated].std() / np.sqrt(held_out["size"])
    return {
        "sites": len(sites),
        "nominal": worst.nominal,
        "worst case": worst.value,
        "lowest held-out": held_out["mean"].min(),
        "difference": worst.value - held_out["mean"].min(),
        "held": (held_out["mean"] >= worst.value).mean(),
        "held, allowing for error": (held_out["mean"] + 1.645 * error >= worst.value).mean(),
    }


def main(directory: Path, n_splits: int) -> None:
    stroke = load_stroke(directory / "stroke_trial.csv.gz")
    trials = {
        "voting, regions of 500 clusters": (
            load_voting(directory / "voting.csv.gz"),
            "Neighbors",
            1,
        ),
        "stroke, countries of 200 or more": (stroke, "Y", 200),
        "stroke, all countries": (stroke, "Y", 1),
        "STAR": (load_star(), "small", 1),
        "100 sites of 25, binary": (small_sites(binary=True), 1, 1),
        "100 sites of 25, continuous": (small_sites(binary=False), 1, 1),
    }
    means = {}
    for name, trial in trials.items():
        splits = Parallel(n_jobs=-1)(delayed(split)(*trial, seed) for seed in range(n_splits))
        means[name] = pd.DataFrame(splits).mean()
    print(pd.DataFrame(means).T.round(3).to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 20)
