"""Simulated periods and roll-outs, whose true means are known.

Forecasts are scored against the true mean. A step's size is shrunk, so the forecast lags it. A
roll-out is the mean gain over 20 new sites, which with groups are all of one new group.
"""

import itertools

import numpy as np
import pandas as pd

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator

from ..harness import Run, markdown, writes
from ..next_site.forecasts import judge

WORLDS = (
    "all alike",
    "noise",
    "drift",
    "trend",
    "weekly cycle",
    "step down",
    "step up",
    "stores by weeks",
)
N_TRIALS, N_STORES, ROWS, ROLL_OUT = 200, 12, 100, 20


def course(world: str, count: int, rng: np.random.Generator) -> np.ndarray:
    """Of a level or an effect, over the periods. A step comes 1 to 10 periods before the last."""
    periods = np.arange(count)
    if world in ("drift", "stores by weeks"):
        return rng.normal(0, 0.07, count).cumsum()
    if world == "trend":
        return -0.02 * periods
    if world == "weekly cycle":
        return 0.3 * (periods % 7 >= 5) + 0.1 * np.sin(periods % 7)
    sizes = {"step down": -0.6, "step up": 0.6}
    return sizes.get(world, 0) * (periods >= count - 1 - rng.integers(1, 11))


def next_period(world: str, is_binary: bool, seed: int) -> list[dict]:
    """A 0/1 reward has twice these means as its log-odds, and four times the rows."""
    rng = np.random.default_rng([seed, WORLDS.index(world)])
    count, n_stores = rng.integers(22, 50), N_STORES if world == "stores by weeks" else 1
    shape = count, n_stores
    level, effect = (
        course(world, count, rng)[:, None]
        + rng.normal(0, 0.05 * (world != "all alike"), shape)
        + rng.normal(0, it, n_stores)
        for it in (0.4, 0.15)
    )
    means = np.stack([level, level + effect], axis=-1) - level.mean() - effect.mean() / 2
    truth = 1 / (1 + np.exp(-2 * means)) if is_binary else means
    size = ROWS * (1 + 3 * is_binary) // min(n_stores, 5)
    period, store, arm = np.indices((count - 1, n_stores, 2)).reshape(3, -1).repeat(size, axis=1)
    days = pd.Timestamp("2026-01-05") + pd.to_timedelta(period * (7 if n_stores > 1 else 1), "D")
    X, own = pd.DataFrame({"period": days, "store": store, "arm": arm}), truth[period, store, arm]
    y = rng.binomial(1, own) if is_binary else rng.normal(own)
    keys, where = (["store", "period"], {"store": 0}) if n_stores > 1 else (["period"], None)
    rows = []
    for time in ("period", None):
        roles = {"action": "arm", "environment": keys, "time": time}
        bounds = SEMBoundEstimator(**roles, uncertainty_set="ellipsoid")
        evaluator = SEMRobustEvaluator(bounds, policy=1).fit(X[[*keys, "arm"]], y)
        for question, reference in {"arm": None, "effect": 0}.items():
            draws = evaluator.forecast(1, reference=reference, environment=where).draws
            true = truth[-1, 0, 1] - (0 if reference is None else truth[-1, 0, 0])
            labels = {"world": world, "of": question, "timed": time is not None}
            rows.append(labels | judge(draws, true, 1e-9))
    return rows


def summary(scores: pd.DataFrame) -> pd.DataFrame:
    scores = scores.assign(below=scores["rank"] < 0.1, above=scores["rank"] > 0.9)
    means = scores.groupby(["timed", "world", "of"], sort=False).mean()
    timed, untimed = (means.xs(it) for it in (True, False))
    table = {
        "below the 10th percentile": timed["below"],
        "above the 90th": timed["above"],
        "below, without `time`": untimed["below"],
        "CRPS over that without": timed["crps"] / untimed["crps"],
    }
    return pd.DataFrame(table)


@writes("related-drift")
def drift(run: Run) -> str:
    seeds = run.seeds(2 * N_TRIALS)
    jobs = [(world, bool(seed % 2), seed) for world in WORLDS for seed in seeds]
    table = summary(run.table(next_period, jobs))
    return markdown(table, percent=table.columns[:3])


def mean_of_new_sites(n_sites: int, n_groups: int, seed: int) -> dict:
    """With groups, the new sites are all of one new group, whose effect they share."""
    rng, count = np.random.default_rng([seed, n_sites, n_groups]), n_sites + ROLL_OUT
    group = np.r_[np.arange(n_sites) % max(n_groups, 1), [n_groups] * ROLL_OUT]
    effect = 0.2 + rng.normal(0, 0.2, count) + rng.normal(0, 0.2 * bool(n_groups), count)[group]
    site, arm = np.indices((n_sites, 2)).reshape(2, -1).repeat(ROWS // 2, axis=1)
    y = rng.normal(rng.normal(0, 0.4, count)[site] + arm * effect[site])
    X = pd.DataFrame({"site": site, "arm": arm, "group": group[site]})
    keys = ["group", "site"] if n_groups else ["site"]
    bounds = SEMBoundEstimator(action="arm", environment=keys, uncertainty_set="ellipsoid")
    evaluator = SEMRobustEvaluator(bounds, policy=1).fit(X[[*keys, "arm"]], y)
    where = [{"group": n_groups} if n_groups else {}] * ROLL_OUT
    low, high = evaluator.forecast(1, reference=0, environment=where).interval(0.8)
    true = effect[n_sites:].mean()
    return {"sites": n_sites, "groups": n_groups, "inside": low < true < high, "below": true < low}


@writes("related-roll-out")
def roll_out(run: Run) -> str:
    designs = itertools.product([(8, 0), (20, 0), (80, 0), (60, 10)], run.seeds(2 * N_TRIALS))
    found = run.table(mean_of_new_sites, [(*design, seed) for design, seed in designs])
    table = found.groupby(["sites", "groups"], sort=False).mean()
    table.columns = ["in the 80% interval", "below it"]
    return markdown(table, percent=table.columns)
