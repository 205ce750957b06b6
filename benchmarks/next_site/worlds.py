"""Made-up worlds of known distributions, with each site's true values in closed form."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from scipy.stats import norm

from sklearn_semrobust.baselines import MetaAnalysisEvaluator

from .experiments import ROLES
from .forecasts import fitted, judge

N_NEW = 4000
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
Effects = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]
# Each has unit spread, but for its bad sites.
SHAPES: dict[str, Effects] = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "skewed": lambda rng, shape: 1 - rng.exponential(size=shape),
    "bad site": lambda rng, shape: rng.normal(size=shape) - 5 * (np.arange(shape[1]) % 10 == 0),
}


@dataclass(frozen=True)
class Mediator:
    """The arm acts directly and through `m`, and the effect of `m` differs by site too."""

    graph = (("x", "m"), ("arm", "m"), ("m", "y"), ("x", "y"), ("arm", "y"))
    policy = 1
    spreads = (0.3, 0.2, 0.3, 0.2, 0.1)

    def draw(self, rng, effects, arm):
        level, lift, base, direct, slope = effects
        x = rng.normal(size=len(arm))
        m = level + (0.8 + lift) * arm + 0.4 * x + rng.normal(size=len(arm))
        y = base + direct * arm + (0.6 + slope) * m + 0.3 * x + rng.normal(size=len(arm))
        return {"x": x, "m": m}, y

    def values(self, effects):
        """The policy's, and arm 0's."""
        level, lift, base, direct, slope = effects
        return base + direct + (0.6 + slope) * (level + 0.8 + lift), base + (0.6 + slope) * level


@dataclass(frozen=True)
class Binary:
    graph = None
    policy = 1
    spreads = (0.5, 0.4)

    def draw(self, rng, effects, arm):
        x = rng.normal(size=len(arm))
        chance = expit(-0.5 + effects[0] + (0.6 + effects[1]) * arm + 0.5 * x)
        return {"x": x}, (rng.random(len(arm)) < chance).astype(int)

    def values(self, effects):
        odds = -0.5 + effects[0], 0.1 + effects[0] + effects[1]
        return [expit(it[:, None] + 0.5 * NODES) @ WEIGHTS / WEIGHTS.sum() for it in odds[::-1]]


@dataclass(frozen=True)
class Context:
    """The policy treats where `x` is positive, and the mean of `x` differs by site."""

    graph = None
    spreads: tuple[float, ...] = (0.5, 0.3, 0.2, 0.15)

    @staticmethod
    def policy(rows):
        return (rows["x"] > 0).astype(int)

    def draw(self, rng, effects, arm):
        mean, base, lift, slope = effects
        x = mean + rng.normal(size=len(arm))
        gain = 0.1 + lift + (0.6 + slope) * x
        return {"x": x}, base + 0.5 * x + gain * arm + rng.normal(size=len(arm))

    def values(self, effects):
        mean, base, lift, slope = effects
        gain = (0.1 + lift) * ndtr(mean) + (0.6 + slope) * (mean * ndtr(mean) + norm.pdf(mean))
        return base + 0.5 * mean + gain, base + 0.5 * mean


WORLDS = {"mediator": Mediator(), "binary reward": Binary(), "shifting context": Context()}


def site_effects(world, rng, n_sites: int, shape: str = "normal") -> np.ndarray:
    return np.array(world.spreads)[:, None] * SHAPES[shape](rng, (len(world.spreads), n_sites))


def trial(world, rng, effects: np.ndarray, n_rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    site = np.repeat(np.arange(effects.shape[1]), n_rows)
    arm = rng.integers(2, size=len(site))
    columns, y = world.draw(rng, effects[:, site], arm)
    return pd.DataFrame(columns | {"arm": arm, "site": site}), y


def failures(name: str, shape: str, n_sites: int, n_rows: int, seed: int) -> dict:
    """The share of new sites that fall below the worst case, of the value and of the lead."""
    world, rng = WORLDS[name], np.random.default_rng([seed, n_sites, n_rows])
    X, y = trial(world, rng, site_effects(world, rng, n_sites, shape), n_rows)
    evaluator = fitted(X, y, world.graph and list(world.graph))
    own, control = world.values(site_effects(world, rng, N_NEW, shape))
    return {
        "world": name,
        "shape": shape,
        "sites": n_sites,
        "rows": n_rows,
        "value": np.mean(own < evaluator.evaluate(world.policy).value),
        "lead": np.mean(own - control < evaluator.evaluate(world.policy, reference=0).value),
    }


def contexts_known(seed: int) -> dict[str, float]:
    """The CRPS at ten sites of which only the contexts are logged, where little else shifts."""
    world, rng = Context(spreads=(0.8, 0.05, 0.05, 0.0)), np.random.default_rng(seed)
    effects = site_effects(world, rng, 20)
    X, y = trial(world, rng, effects, 400)
    old = (X["site"] < 10).to_numpy()
    peer = MetaAnalysisEvaluator(**ROLES).fit(X.loc[old, ["site", "arm"]], y[old]).forecast(1)
    blind = fitted(X[old], y[old])
    informed = fitted(X, np.where(old, y, np.nan))
    scores = []
    for site in range(10, 20):
        own = y[(X["site"] == site) & (X["arm"] == 1)]
        forecasts = peer, blind.forecast(1), informed.forecast(1, environment=site)
        error = own.std(ddof=1) / np.sqrt(len(own))
        scores.append([judge(it.draws, own.mean(), error)["crps"] for it in forecasts])
    return dict(zip(("peer", "nothing", "contexts"), np.mean(scores, axis=0), strict=True))
