"""Backtests' quantiles and verdicts, and the value of a pilot, where the truth is known.

A backtest's quantiles should be uniform. The "plain count" is of observed values within the
forecast's interval, which forgets their own error.

With k logged sites and ten new ones, a shift of one between-site standard deviation is at most `1 /
sqrt(1/10 + 1/k)` standard errors, which limits any test's power. The t-test forgets the shared
error, and pays with false alarms.

A pilot's gain is set over its closed form, and beside that of refitting the model in each world.
"""

import itertools
import time

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, backtest

from .harness import Run, markdown, writes

ROLES = {"action": "arm", "environment": "site"}
LEVEL_SD, EFFECT, EFFECT_SD = 0.5, 0.1, 0.3
WORLDS = ("normal", "six sites", "0/1 reward", "logger reads x")
WORLDS += ("trend, with `time`", "trend, without `time`", "drift, with `time`")
POLICIES = {"a": "a", "b": "b", "rule": lambda X: np.where(X["x"] == 1, "b", "a")}
SIZES = [10, 20, 50, 100, 200, 500, 1000]


def trial(world: str, n_sites: int, n_rows: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    rng, site = np.random.default_rng(seed), np.arange(n_sites).repeat(n_rows)
    level, effect = rng.normal([0, EFFECT], [LEVEL_SD, EFFECT_SD], (n_sites, 2)).T
    if world.startswith("drift"):
        effect = effect + rng.normal(0, EFFECT_SD / 2, n_sites).cumsum()
    if world.startswith("trend"):
        effect = effect + np.linspace(3, -3, n_sites) * EFFECT_SD
    X, x = pd.DataFrame({"site": site}), rng.normal(size=len(site)) * ("reads" in world)
    treated = rng.random(len(site)) < expit(x)
    X = X.assign(arm=np.where(treated, "b", "a"), **({"x": x} if x.any() else {}))
    mean = level[site] + effect[site] * treated + x
    return X, rng.binomial(1, expit(mean)) if world.startswith("0/1") else rng.normal(mean)


def one_backtest(world: str, seed: int) -> dict:
    bounds = SEMBoundEstimator(**ROLES, time="site" if "with `time`" in world else None)
    X, y = trial(world, 6 if world == "six sites" else 16, 100, seed)
    table = backtest(bounds.set_params(uncertainty_set="ellipsoid"), X, y, "b", reference="a", cv=2)
    quantile = table["quantile"]
    return {
        "world": world,
        "inside": quantile.between(0.05, 0.95).mean(),
        "below 0.1": (quantile < 0.1).mean(),
        "refuted": table.attrs["p_value"] < 0.05,
        "plain count": table["observed"].between(table["lower"], table["upper"]).mean(),
        "one": quantile.iloc[seed % len(table)],
    }


@writes("backtest-quantiles")
def quantiles(run: Run) -> str:
    found = run.table(one_backtest, itertools.product(WORLDS, run.seeds(100)))
    groups = found.groupby("world", sort=False)
    table = groups.mean().drop(columns="one")
    percent = list(table)
    table.insert(2, "uniform, p", groups["one"].agg(lambda it: stats.kstest(it, "uniform").pvalue))
    return markdown(table, percent=percent)


def summaries(sites: np.ndarray, rng: np.random.Generator, n: int = 500) -> tuple:
    """Each arm's mean and deviation over `n` rounds."""
    level, effect = rng.normal([0, EFFECT], [LEVEL_SD, EFFECT_SD], (len(sites), 2)).T
    X = pd.DataFrame({"site": sites.repeat(2), "arm": ["a", "b"] * len(sites), "n": n})
    X["sd"] = np.sqrt(rng.chisquare(n - 1, len(X)) / (n - 1))
    return X, rng.normal(np.column_stack([level, level + effect]).ravel(), n**-0.5)


def one_deployment(n_sites: int, seed: int) -> dict:
    rng = np.random.default_rng([n_sites, seed])
    bounds = SEMBoundEstimator(**ROLES, trials="n", y_std="sd", uncertainty_set="ellipsoid")
    deployed = FrozenEstimator(bounds.fit(*summaries(np.arange(n_sites), rng)))
    (X, y), row = summaries(n_sites + np.arange(10), rng), {"logged sites": n_sites}
    for name, shift in {"no shift": 0, "shift": EFFECT_SD}.items():
        table = backtest(deployed, X, y - shift * (X["arm"] == "b"), "b", reference="a")
        row[name] = table.attrs["p_value"] < 0.05
        gaps = table["observed"] - table["mean"]
        row[f"t-test, {name}"] = stats.ttest_1samp(gaps, 0).pvalue < 0.05
    return row


@writes("backtest-power")
def power(run: Run) -> str:
    counts = {10: 100, 30: 100, 100: 500}
    jobs = [(size, seed) for size in run.some(counts) for seed in run.seeds(counts[size])]
    groups = run.table(one_deployment, jobs).groupby("logged sites")
    table = groups.mean().iloc[:, [2, 0, 3, 1]].map("{:.1%}".format)
    return markdown(table.assign(trials=groups.size()))


def normal_gain(lead: float, spread: float) -> float:
    """The closed form, where the pilot's estimate of the lead has this standard deviation."""
    z = abs(lead) / spread
    return spread * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def one_normal(where: str, seed: int) -> list[dict]:
    X, y = trial("normal", 100, 200, seed)
    kept = (X["site"] > 0) | (X.index < 20)
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(**ROLES)).fit(X[kept], y[kept])
    environment = None if where == "new" else 0
    gains = evaluator.pilot_value(["a", "b"], SIZES[1::2], environment=environment)["gain"]
    a, b = (evaluator.forecast(it, environment=environment).draws for it in "ab")
    prior, rows = np.cov(a, b), []
    with_lead = prior @ [-1, 1]
    for size, gain in gains.items():
        spread = np.sqrt(with_lead @ np.linalg.solve(prior + 2 / size * np.eye(2), with_lead))
        exact, variance = normal_gain(np.mean(b - a), spread), np.var(b - a)
        simple = normal_gain(np.mean(b - a), variance / np.sqrt(variance + 4 / size))
        rows.append({"site": where, "size": size, "ours": gain / exact, "simple": simple / exact})
    return rows


@writes("pilot-normal")
def closed_form(run: Run) -> str:
    jobs = itertools.product(["new", "with 20 rows"], run.seeds(10))
    ratios = run.table(one_normal, jobs).groupby(["site", "size"])
    table = ratios["ours"].agg(["mean", "min", "max"])
    table.columns = ["`pilot_value`", "lowest", "highest"]
    return markdown(table.assign(**{"from the effect alone": ratios["simple"].mean()}), "{:.3f}")


def clicks(n_sites: int, n_rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The effect is greater where x is 1."""
    rng, site = np.random.default_rng(0), np.arange(n_sites).repeat(n_rows)
    level, effect = rng.normal([-0.5, 0], 0.5, (n_sites, 2)).T
    x, treated = rng.integers(2, size=(2, len(site)))
    y = rng.binomial(1, expit(level[site] + 0.5 * x + treated * (effect[site] + 0.4 * x - 0.2)))
    return pd.DataFrame({"site": site, "arm": np.where(treated, "b", "a"), "x": x}), y


def evaluator_of(uncertainty_set: str = "ellipsoid") -> SEMRobustEvaluator:
    bounds = SEMBoundEstimator(**ROLES, uncertain=["y"], uncertainty_set=uncertainty_set)
    return SEMRobustEvaluator(bounds, policy="a")


def refitted_choice(chances: np.ndarray, size: int, seed: int) -> int:
    """Run a pilot where the `chances` are by arm and x, refit, and take the best forecast."""
    (X, y), rng = clicks(20, 150), np.random.default_rng([size, seed])
    x = rng.binomial(1, X["x"].mean(), size)
    treated = np.choose(np.arange(size) % 3, [0, 1, x])
    X = pd.concat([X, pd.DataFrame({"site": -1, "arm": np.where(treated, "b", "a"), "x": x})])
    evaluator = evaluator_of().fit(X, np.r_[y, rng.binomial(1, chances[treated, x])])
    return int(np.argmax([evaluator.forecast(it, environment=-1).mean for it in POLICIES.values()]))


@writes("pilot-refits")
def refits(run: Run) -> str:
    evaluator = evaluator_of().fit(*clicks(20, 150))
    values = np.column_stack([evaluator.forecast(it).draws for it in POLICIES.values()])
    cells = [[evaluator.forecast(it, where=f"x == {x}").draws for x in (0, 1)] for it in "ab"]
    chances, regrets = np.moveaxis(cells, -1, 0), values.max(axis=1, keepdims=True) - values
    table, worlds = evaluator.pilot_value(POLICIES, [60, 300])[["gain"]], list(run.seeds(500))
    for size in table.index:
        chosen = run.map(refitted_choice, [(chances[it], size, it) for it in worlds])
        # The regret of choosing now is known from all the worlds, which leaves less to chance.
        left = pd.Series(regrets[worlds, chosen])
        table.loc[size, ["by refitting", "its error"]] = (
            regrets.mean(0).min() - left.mean(),
            left.sem(),
        )
    return markdown(table.rename(columns={"gain": "`pilot_value`"}), "{:.4f}")


def one_timing(reward: str, n_sites: int, n_rows: int, uncertainty_set: str, seed: int) -> dict:
    X, y = clicks(n_sites, n_rows)
    y = y if reward == "0/1" else np.random.default_rng(seed).normal(y)
    start = time.process_time()
    evaluator = evaluator_of(uncertainty_set).fit(X, y)
    middle = time.process_time()
    evaluator.pilot_value(POLICIES, SIZES)
    ratio = (time.process_time() - middle) / (middle - start)
    return {"reward": reward, "rows": len(X), "set": uncertainty_set, "ratio": ratio}


@writes("pilot-time")
def timing(run: Run) -> str:
    jobs = [
        (reward, *size, kind, seed)
        for reward, kind in itertools.product(("continuous", "0/1"), ("ellipsoid", "box"))
        for size in run.some([(20, 150), (100, 1000)])
        for seed in run.seeds(5)
    ]
    ratios = run.table(one_timing, jobs).groupby(["reward", "rows", "set"])["ratio"].median()
    return markdown(ratios.unstack())
