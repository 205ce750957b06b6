"""Do the intervals of `forecast(where=, variable=)` cover a subgroup's true effect?

In each of 12 sites of 200 rows, x is normal with variance 1 around the site's mean, and a fair coin
picks the action. The predictor is `level + x / 2 + action * (effect + slope * x)`, with standard
normal noise or a logistic link. Each site has its own level, effect and slope. The subgroup is the
rows above a quantile of x, and the truth is integrated in 200 new sites.

Intervals are at 90%. "Below" is the share of new sites under them, and "pooled" the coverage of the
usual interval for the difference of the subgroup's two arms.
"""

import warnings
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from sklearn_semrobust import ModelMismatchWarning, SEMBoundEstimator, SEMRobustEvaluator

from .harness import Option, Run, markdown, writes

SITES, ROWS, NEW_SITES, NODES = 12, 200, 200, 400
# So many of the logged sites are forecast too.
ASKED = 4
SHARES = (0.5, 0.1, 0.02)
LEVEL = 0.9


@dataclass(frozen=True)
class World:
    """`spread` is that of the sites' effects, and `shift` of their means of x."""

    spread: float = 0.2
    shift: float = 0.0
    binary: bool = False
    noise: float = 1.0
    bend: float = 0.0
    is_side_effect: bool = False

    def sites(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each one's level, effect, slope and mean of x."""
        means = [-2.0 * self.is_side_effect, 0.3, 0.4, 0.0]
        scales = [1.5 * self.spread, self.spread, self.spread / 2, self.shift]
        return rng.normal(means, scales, (count, 4)).T

    def mean(self, sites: np.ndarray, x: np.ndarray, action: np.ndarray | int) -> np.ndarray:
        level, effect, slope, _ = sites
        predictor = (
            level + x / 2 + action * (effect + slope * x - self.bend * np.maximum(x, 0) ** 2)
        )
        return expit(predictor) if self.binary else predictor

    def truth(self, sites: np.ndarray, edge: float) -> np.ndarray:
        """Each site's effect among its rows above the `edge`."""
        tails = ndtr(sites[3] - edge) * ((np.arange(NODES) + 0.5) / NODES)[:, None]
        x = sites[3] - ndtri(tails)
        return (self.mean(sites, x, 1) - self.mean(sites, x, 0)).mean(axis=0)


WORLDS = {
    "continuous": World(),
    "0/1": World(binary=True),
    "x shifts": World(shift=0.5),
    "0/1, x shifts": World(shift=0.5, binary=True),
    "0/1 side effect": World(binary=True, is_side_effect=True),
    "sites alike": World(spread=0.0),
    "sites alike, little noise": World(spread=0.0, noise=0.05),
    "effect bends in x": World(bend=0.4),
}
OPTIONS = [
    Option("runs", 60, type=int, help="data sets for each world"),
    Option("worlds", list(WORLDS), nargs="+", choices=WORLDS),
]


def trial(name: str, seed: int) -> list[dict]:
    world, rng = WORLDS[name], np.random.default_rng(seed)
    site, logged = np.repeat(np.arange(SITES), ROWS), world.sites(SITES, rng)
    x, action = rng.normal(logged[3, site]), rng.integers(2, size=len(site))
    mean = world.mean(logged[:, site], x, action)
    v = rng.binomial(1, mean) if world.binary else rng.normal(mean, world.noise)
    X, y, variable = pd.DataFrame({"x": x, "action": action, "site": site}), v, None
    graph = [("x", "y"), ("action", "y")]
    if world.is_side_effect:
        X, y, variable = X.assign(harm=v), rng.normal(x + action), "harm"
        graph += [("x", "harm"), ("action", "harm")]
    bounds = SEMBoundEstimator(graph, action="action", environment="site", outcome="y")
    evaluator, new, rows = SEMRobustEvaluator(bounds).fit(X, y), world.sites(NEW_SITES, rng), []
    for share in SHARES:
        edge = -ndtri(share) * np.hypot(1, world.shift)
        asked = {"reference": 0, "variable": variable, "where": f"x > {edge}"}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ends = evaluator.forecast(1, **asked).interval(LEVEL)
        own = [
            evaluator.forecast(1, environment=it, **asked).interval(LEVEL) for it in range(ASKED)
        ]
        truth, usual = world.truth(new, edge), pooled_interval(v[x > edge], action[x > edge])
        rows.append(
            {
                "world": name,
                "subgroup": f"{share:.0%}",
                "new site": covered(truth, ends),
                "below": np.mean(truth < ends[0]),
                "logged site": covered(world.truth(logged[:, :ASKED], edge), np.transpose(own)),
                "warned": any(it.category is ModelMismatchWarning for it in caught),
                "pooled": covered(truth, usual),
                "width": np.ptp(ends),
                "pooled width": np.ptp(usual),
            }
        )
    return rows


def covered(truth: np.ndarray, ends: tuple[float, float]) -> float:
    return np.mean((ends[0] <= truth) & (truth <= ends[1]))


def pooled_interval(values: np.ndarray, action: np.ndarray) -> tuple[float, float]:
    """The difference of the arms' means, with its usual normal interval."""
    control, treated = values[action == 0], values[action == 1]
    error = np.sqrt(sum(it.var(ddof=1) / len(it) for it in (control, treated)))
    middle, reach = treated.mean() - control.mean(), ndtri((1 + LEVEL) / 2) * error
    return middle - reach, middle + reach


@writes("subgroups")
def coverage(run: Run) -> str:
    found = run.table(trial, product(run.some(run.options.worlds), run.seeds(run.options.runs)))
    table = found.groupby(["world", "subgroup"], sort=False).mean()
    return markdown(table, percent=table.columns[:-2])
