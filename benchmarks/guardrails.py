"""How often does a new site break a guardrail, and what does keeping it cost?

A treatment raises the reward by 0.4 + 0.3 x, and a harm by more where z is high. The harm is no
cause of the reward. Sites differ in both levels, in both effects, and in the means of x and z. The
limit is halfway between the 90th percentiles of the sites' harm when none and all are treated.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, ndtri
from scipy.stats import qmc

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy

from .harness import Option, Run, markdown, writes

GRAPH = [(cause, effect) for cause in ("x", "z", "arm") for effect in ("y", "harm")]
# The harm's linear predictor without treatment.
HARMS = {"continuous": 0.0, "0/1, common": -2.0, "0/1, rare": -5.0}
SIZES = ((10, 1000), (40, 500))
# Between sites: the means of x and z, then the reward's level and effect, then the harm's.
SPREADS = np.array([0.1, 0.1, 0.3, 0.05, 0.1, 0.1])
PERCENTILE, KEPT = 80, 0.9
OPTIONS = [Option("trials", 30, type=int, help="trials for each row")]


def normal_points(log2_count: int, width: int) -> np.ndarray:
    return ndtri(qmc.Sobol(width, seed=0).random_base2(log2_count))


@dataclass
class People:
    """Sites by rows, with the true gain from treatment and the true harm under each arm."""

    kind: str
    sites: np.ndarray
    noise: np.ndarray

    def __post_init__(self) -> None:
        own = (self.sites * SPREADS).T[..., None]
        self.x, self.z = own[0] + self.noise[..., 0], own[1] + self.noise[..., 1]
        self.level, self.gain = own[2] + 0.5 * self.x, 0.4 + own[3] + 0.3 * self.x
        self.harms = self.harms_at(own[4], own[5])

    def harms_at(self, level: np.ndarray | float, effect: np.ndarray | float) -> np.ndarray:
        untreated = HARMS[self.kind] + level + 0.2 * self.z
        both = np.array([untreated, untreated + 1 + effect + 0.4 * self.z])
        return both if self.kind == "continuous" else expit(both)

    def harm(self, treated: np.ndarray | float) -> np.ndarray:
        """Each site's mean."""
        return (self.harms[0] + treated * (self.harms[1] - self.harms[0])).mean(axis=1)

    def best_gain(self, limit: float) -> float:
        """That of the best price on the true harm that keeps the limit at nine sites in ten."""

        def treated(price: float, added: np.ndarray) -> np.ndarray:
            return 0.4 + 0.3 * self.x > price * added

        gains = [0.0]
        for reach in (0.0, 0.1, 0.2):  # the harm of a typical site, or of a worse one
            added = np.diff(self.harms_at(reach, reach), axis=0)[0]

            def excess(log_price: float, added: np.ndarray = added) -> float:
                return np.quantile(self.harm(treated(np.exp(log_price), added)), KEPT) - limit

            if excess(15) < 0:
                price = np.exp(brentq(excess, -15, 15, xtol=1e-3)) if excess(-15) > 0 else 0
                gains.append((treated(price, added) * self.gain).mean())
        return max(gains)


def trial(kind: str, n_sites: int, n_rows: int, seed: int) -> list[dict]:
    rng = np.random.default_rng(seed)
    logged = People(kind, rng.normal(size=(n_sites, 6)), rng.normal(size=(n_sites, n_rows, 2)))
    arm = rng.integers(2, size=logged.x.shape)
    harm = np.where(arm, *logged.harms[::-1])
    harm = rng.normal(harm) if kind == "continuous" else rng.binomial(1, harm)
    columns = {
        "x": logged.x,
        "z": logged.z,
        "arm": arm,
        "harm": harm,
        "site": np.indices(arm.shape)[0],
    }
    X = pd.DataFrame({name: it.ravel() for name, it in columns.items()})
    y = rng.normal(logged.level + arm * logged.gain).ravel()

    new = People(kind, normal_points(9, 6), normal_points(9, 2))
    contexts = pd.DataFrame({"x": new.x.ravel(), "z": new.z.ravel()})
    limit = float(np.mean([np.quantile(new.harm(it), KEPT) for it in (0, 1)]))
    robust = {"environment": "site", "uncertainty_set": "ellipsoid", "percentile": PERCENTILE}
    rows, best = [], new.best_gain(limit)
    for name, settings in {"ellipsoid": robust, "pooled": {"uncertain": []}}.items():
        bounds = SEMBoundEstimator(GRAPH, action="arm", **settings)
        policy = SEMRobustPolicy(bounds, guardrails={"harm": (None, limit)}, time_limit=None)
        try:
            treated = policy.fit(X, y).predict_proba(contexts)[:, 1].reshape(new.x.shape)
        except ValueError as error:
            if "nearest" not in str(error):
                raise
            treated = np.zeros(new.x.shape)  # a refusal leaves everyone untreated
        gain, harms = (treated * new.gain).mean(), new.harm(treated)
        rows.append(
            {"harm": kind, "sites": n_sites, "rows": n_rows, "limit on": name}
            | {"broken": (harms > limit).mean(), "gain": gain, "best": best}
            | {"as safe": new.best_gain(np.quantile(harms, KEPT))}
        )
    return rows


@writes("guardrails")
def kept(run: Run) -> str:
    cases = run.some((kind, *size) for kind in HARMS for size in SIZES)
    jobs = ((*case, seed) for case in cases for seed in run.seeds(run.options.trials))
    groups = run.table(trial, jobs).groupby(["harm", "sites", "rows", "limit on"], sort=False)
    means, errors = groups.mean(), groups.sem()
    table = {
        "new sites that break it": means["broken"].map("{:.1%}".format)
        + errors["broken"].map(" ± {:.1%}".format),
        "gain, of the best that keeps it": means["gain"] / means["best"],
        "gain, of the best that is as safe": means["gain"] / means["as safe"],
    }
    return markdown(pd.DataFrame(table), "{:.1%}")
