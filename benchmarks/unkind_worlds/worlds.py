"""Made-up logs that break the model's assumptions, with each site's true effect in closed form.

A row's mean is ``sign * level[site] * (1 + sign * lift[site] * new) * (1 + 0.4 x) * (1 + 0.4 s)``,
where the context `x` is uniform on (-1, 1), and the score `s` is -1 or 1 and is not kept. The
effect at a site is therefore ``level * lift``. In every world the new arm is harmful on average.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

N_SITES = 20
# From the rows' means, and which got the new arm, to the rewards and any further columns.
Draw = Callable[[Generator, np.ndarray, np.ndarray], dict[str, np.ndarray]]


@dataclass(frozen=True)
class Reward:
    """`level` is the typical size of its mean, which stays below `ceiling` in every site."""

    level: float
    draw: Draw
    sign: int = 1
    ceiling: float = np.inf
    options: dict[str, Any] = field(default_factory=dict)


def _log_normal(rng: Generator, mean: np.ndarray, share: float) -> np.ndarray:
    """Zero but in a `share` of the rows."""
    return (rng.random(len(mean)) < share) * mean / share * rng.lognormal(-1.125, 1.5, len(mean))


def _normal(rng: Generator, mean: np.ndarray, new: np.ndarray) -> dict[str, np.ndarray]:
    return {"y": rng.normal(mean)}


def _binary(rng: Generator, mean: np.ndarray, new: np.ndarray) -> dict[str, np.ndarray]:
    return {"y": rng.binomial(1, mean)}


def _revenue(rng: Generator, mean: np.ndarray, new: np.ndarray) -> dict[str, np.ndarray]:
    return {"y": _log_normal(rng, mean, 0.1)}


def _losses(rng: Generator, mean: np.ndarray, new: np.ndarray) -> dict[str, np.ndarray]:
    """The old arm loses a little in every row, and the new one much in a few."""
    return {"y": -np.where(new, _log_normal(rng, mean, 0.02), rng.exponential(mean))}


def _rates(rng: Generator, mean: np.ndarray, new: np.ndarray) -> dict[str, np.ndarray]:
    views = 1 + rng.poisson(rng.exponential(30, len(mean)))
    return {"y": rng.binomial(views, rng.beta(7 * mean, 7 * (1 - mean))) / views, "views": views}


def _counts(rng: Generator, mean: np.ndarray, new: np.ndarray) -> dict[str, np.ndarray]:
    """Follow-up is twice as long in the new arm."""
    years = rng.uniform(0.2, 1, len(mean)) * (1 + new)
    return {"y": rng.poisson(mean * years) / years, "sample_weight": years}


REWARDS = {
    "normal": Reward(2.0, _normal),
    "0/1, common": Reward(0.25, _binary, ceiling=0.4),
    "0/1, rare": Reward(0.02, _binary, ceiling=0.4),
    "log-normal with zeros": Reward(5.0, _revenue),
    "the same, as tweedie": Reward(5.0, _revenue, options={"families": {"y": "tweedie"}}),
    "rare large losses": Reward(1.0, _losses, sign=-1),
    "overdispersed rates": Reward(0.1, _rates, ceiling=0.4, options={"trials": "views"}),
    "counts with exposure": Reward(2.0, _counts, options={"families": {"y": "poisson"}}),
}
# From a number of sites to their relative levels, and their lifts.
SITES: dict[str, Callable[[Generator, int], tuple[np.ndarray, np.ndarray]]] = {
    "alike": lambda rng, n: (np.ones(n), np.full(n, -0.15)),
    "normal": lambda rng, n: (rng.normal(1, 0.15, n), rng.normal(-0.15, 0.12, n)),
    "proportional": lambda rng, n: (rng.lognormal(0, 0.6, n), np.full(n, -0.15)),
    "a few harmed": lambda rng, n: (np.ones(n), np.where(rng.random(n) < 0.2, -0.75, 0.05)),
}
SIZES: dict[str, Callable[[Generator], np.ndarray]] = {
    "100 rows": lambda rng: np.full(N_SITES, 100),
    "2,000 rows": lambda rng: np.full(N_SITES, 2000),
    "uneven": lambda rng: np.geomspace(30, 2000, N_SITES).astype(int),
}
# From the context and the score to the chance of the new arm. Only the last is logged.
LOGGINGS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "random": lambda x, score: np.full(len(x), 0.5),
    "on contexts": lambda x, score: expit(2 * x),
    "on a lost score": lambda x, score: 0.5 + 0.3 * score,
}


class World(NamedTuple):
    reward: str
    sites: str
    sizes: str
    logging: str

    def draw_sites(self, rng: Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each site's level, in the reward's units, and its lift."""
        reward, (levels, lifts) = REWARDS[self.reward], SITES[self.sites](rng, count)
        return np.minimum(reward.level * levels, reward.ceiling), lifts.clip(-0.9, 0.25)

    def true_effects(self, count: int = 200_000) -> np.ndarray:
        return np.multiply(*self.draw_sites(np.random.default_rng(0), count))

    def draw_logs(self, seed: int) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The table, with `y` and any `sample_weight`, and the parameters that describe it."""
        rng, reward = np.random.default_rng([seed, WORLDS.index(self)]), REWARDS[self.reward]
        site = np.repeat(np.arange(N_SITES), SIZES[self.sizes](rng))
        level, lift = (it[site] for it in self.draw_sites(rng, N_SITES))
        x, score = rng.uniform(-1, 1, len(site)), rng.choice([-1, 1], len(site))
        chance = LOGGINGS[self.logging](x, score)
        new = rng.random(len(site)) < chance
        mean = level * (1 + reward.sign * lift * new) * (1 + 0.4 * x) * (1 + 0.4 * score)
        columns = {"site": site, "arm": np.where(new, "new", "old"), "x": x}
        options = {"action": "arm", "environment": "site", **reward.options}
        if self.logging == "on a lost score":
            columns["p"], options["propensity"] = np.where(new, chance, 1 - chance), "p"
        return pd.DataFrame(columns | reward.draw(rng, mean, new)), options


WORLDS = [World(*it) for it in product(REWARDS, SITES, SIZES, LOGGINGS)]
