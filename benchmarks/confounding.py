"""Does `confounding`, set to a hidden cause's true strength, put the worst case below the truth?

Each of 10 sites has 1,000 rows. The logger's log-odds of arm a are `(a - middle) (x / 2 + 0.7 u)`,
for a context x and a hidden cause u. The reward's predictor is `x / 2 + a (effect + slope x) +
g u`. g is such that u has the same partial R² with the reward as with the action.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, softmax

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

from .harness import Option, Run, markdown, writes

SITES, ROWS, MANY = 10, 1000, 200_000
SETS = ("ellipsoid", "box", "hull")
OPTIONS = [Option("runs", 60, type=int, help="data sets for each world")]


@dataclass(frozen=True)
class World:
    """With `gains`, u says who gains from the action, and does nothing on average.

    `level` makes the reward 0/1. `spread` is that of the sites' effects, and their means of x.
    """

    n_arms: int = 2
    level: float | None = None
    targeted: bool = False
    gains: bool = False
    rare_cause: bool = False
    spread: float = 0.0
    effect: float = 0.0
    slope: float = 0.0

    def rows(self, count: int, n_sites: int, pull: float, seed: object) -> tuple:
        """The logs, their rewards, u, and each row's true mean reward under every arm."""
        rng, site = np.random.default_rng(seed), np.arange(count) % n_sites
        effect, shift = rng.normal(0, [[self.spread / 4], [self.spread]], (2, n_sites))[:, site]
        x, u = rng.normal(shift), rng.normal(size=count)
        u = ((u > 1.28) - 0.1) / 0.3 if self.rare_cause else u
        arms = np.arange(self.n_arms)[:, None]
        chances = softmax((arms - arms.mean()) * (x / 2 + 0.7 * u), axis=0)
        arm = (chances.cumsum(axis=0) < rng.random(count)).sum(axis=0).clip(0, self.n_arms - 1)
        hidden = pull * u * (2 * arms - 1 if self.gains else 1)
        means = x / 2 + arms * (self.effect + effect + self.slope * x) + hidden
        means = means if self.level is None else expit(self.level + means)
        own = means[arm, np.arange(count)]
        y = rng.normal(own) if self.level is None else 1.0 * (rng.random(count) < own)
        return pd.DataFrame({"site": site, "x": x, "arm": arm}), y, u, means

    def policy(self, frame: pd.DataFrame) -> np.ndarray:
        return (self.n_arms - 1) * ((frame["x"].to_numpy() > 0) | (not self.targeted))

    @property
    def reference(self) -> object:
        return "logging" if self.gains else 0

    def truth(self, policy, pull: float, seed: object) -> float:
        """The gain in one new site."""
        X, _, _, means = self.rows(MANY, 1, pull, seed)
        usual = X["arm"] if self.gains else 0
        return float(np.mean(means[policy(X), X.index] - means[usual, X.index]))


def partial_r2(target: np.ndarray, u: np.ndarray, x: np.ndarray) -> float:
    design = np.column_stack([np.ones(len(x)), x])
    both = np.column_stack([target, u])
    return np.corrcoef((both - design @ np.linalg.lstsq(design, both)[0]).T)[0, 1] ** 2


@cache
def strength(world: World) -> tuple[float, float]:
    """g, and the largest partial R² of u: with an arm's indicator, or with the reward under it."""
    alike = replace(world, spread=0.0)

    def shares(pull: float) -> tuple[float, float]:
        X, y, u, _ = alike.rows(MANY, 1, pull, 0)
        x, each = X["x"].to_numpy(), X["arm"].to_numpy() == np.c_[: world.n_arms]
        of_reward = max(partial_r2(y[it], u[it], x[it]) for it in each)
        return max(partial_r2(it, u, x) for it in each), of_reward

    pull = brentq(lambda it: np.subtract(*shares(it)), 0.01, 3, xtol=1e-3)
    return pull, max(shares(pull))


WORLDS = {
    "continuous": World(),
    "0/1": World(level=0.0),
    "0/1, rare": World(level=-3.0),
    "three arms": World(n_arms=3),
    "three arms, 0/1": World(n_arms=3, level=0.0),
    "a policy that reads x": World(targeted=True),
    "the same, three arms, 0/1": World(targeted=True, n_arms=3, level=0.0),
    "a cause that a tenth have": World(rare_cause=True),
    "the logger knows who gains": World(gains=True),
    "sites differ": World(targeted=True, spread=0.2),
}
LEARNED = {
    "no effect": World(),
    "a harm of 0.05": World(effect=-0.05),
    "no effect, three arms, 0/1": World(n_arms=3, level=0.0),
    "a gain if x is high": World(slope=0.6),
}


def bounds_for(kind: str, share: float) -> SEMBoundEstimator:
    roles = {"action": "arm", "environment": "site"}
    return SEMBoundEstimator(**roles, uncertainty_set=kind, confounding=share)


def worst_cases(name: str, seed: int) -> list[dict]:
    world, rows = WORLDS[name], []
    pull, share = strength(world)
    X, y, *_ = world.rows(SITES * ROWS, SITES, pull, [1, seed])
    truth = world.truth(world.policy, pull, [2, seed])
    for kind in SETS:
        evaluator = SEMRobustEvaluator(bounds_for(kind, share)).fit(X, y)
        worst = evaluator.evaluate(world.policy, reference=world.reference)
        figures = {
            "worst": worst.value,
            "naive": worst.value + worst.bias,
            "nominal": worst.nominal,
        }
        rows.append({"world": name, "set": kind, "share": share, "truth": truth} | figures)
    return rows


@writes("confounding")
def coverage(run: Run) -> str:
    found = run.table(worst_cases, product(run.some(WORLDS), run.seeds(run.options.runs)))
    found["bias"] = (found["nominal"] - found["truth"]).groupby(found["world"]).transform("mean")
    found["gap"] = (found["truth"] - found["worst"]) / found["bias"]
    own = found[found["set"] == "ellipsoid"].groupby("world", sort=False)
    below = (found["gap"] >= 0).groupby([found["world"], found["set"]]).mean().unstack()
    table = pd.DataFrame(
        {
            "share": own["share"].first(),
            "true bias": own["bias"].first(),
            "below, without it": own.apply(lambda it: np.mean(it["naive"] <= it["truth"])),
            "below": below["ellipsoid"],
            "gap over bias": own["gap"].median(),
            "within twice": own["gap"].apply(lambda it: np.mean(it <= 2)),
            "box below": below["box"],
            "hull below": below["hull"],
        },
        own["share"].first().index,
    )
    return markdown(table, percent=[it for it in table if "below" in it or "twice" in it])


def learned(name: str, seed: int) -> list[dict]:
    world, rows = LEARNED[name], []
    pull, share = strength(world)
    X, y, *_ = world.rows(SITES * ROWS, SITES, pull, [1, seed])
    for allowed in (0.0, share):
        policy = SEMRobustPolicy(bounds_for("ellipsoid", allowed), reference=0).fit(X, y)
        gain = world.truth(policy.predict, pull, [2, seed])
        figures = {"rows moved": np.mean(policy.predict(X) != 0), "true gain": gain}
        rows.append({"world": name, "confounding": "true" if allowed else "0"} | figures)
    return rows


@writes("confounded_learning")
def learning(run: Run) -> str:
    found = run.table(learned, product(run.some(LEARNED), run.seeds(run.options.runs // 2)))
    found["stays put"] = found["rows moved"] == 0
    table = found.groupby(["world", "confounding"], sort=False).mean()
    return markdown(table, "{:z.3f}", percent=["rows moved", "stays put"])
