"""How near the worst case comes to the lowest held-out site, with default settings."""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.utils import Bunch

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator

from .harness import Option, Run, markdown, writes
from .harness.data import ARMS

OPTIONS = [Option("splits", 20, type=int, help="random halvings of each trial's sites")]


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
        "lowest held-out site": held_out["mean"].min(),
        "difference": worst.value - held_out["mean"].min(),
        "held": (held_out["mean"] >= worst.value).mean(),
        "held, allowing for error": (held_out["mean"] + 1.645 * error >= worst.value).mean(),
    }


@writes("held-out")
def worst_cases(run: Run) -> str:
    stroke = run.load("stroke"), ARMS["stroke"]
    trials = {
        "Voting": (run.load("voting", quick_rows=3000), ARMS["voting"], 1),
        "Stroke, countries of 200 patients or more": (*stroke, 200),
        "Stroke, all countries": (*stroke, 1),
        "STAR": (run.load("STAR"), ARMS["STAR"], 1),
        "Sites of 25 rows, binary reward": (small_sites(binary=True), 1, 1),
        "Sites of 25 rows, continuous reward": (small_sites(binary=False), 1, 1),
    }
    seeds = run.seeds(run.options.splits)
    means = {
        name: run.table(split, ((*trials[name], seed) for seed in seeds)).mean()
        for name in run.some(trials)
    }
    table = pd.DataFrame(means).T.astype({"sites": int}).rename_axis("trial")
    return markdown(table, "{:z.3f}", percent=["held", "held, allowing for error"])
