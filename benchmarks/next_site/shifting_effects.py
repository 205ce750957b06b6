"""Made-up problems for learners: an effect that changes sign, pure noise, and real signal."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_semrobust import SEMRobustPolicy

from .experiments import ROLES
from .forecasts import PERCENTILE
from .learners import learner, peers, with_boosting

N_NEW, N_CONTEXTS = 2000, 4000


def sign_changes(level: float, seed: int) -> list[dict]:
    """Treating gains 0.4 for each unit of `stable`, and 0.3 ± 0.6 for each of `fickle`, by site.

    The sites' base rates have the spread `level`.
    """
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(12), 400)

    def contexts(size: int) -> pd.DataFrame:
        return pd.DataFrame(rng.normal(size=(size, 2)), columns=["stable", "fickle"])

    X = contexts(len(site)).assign(site=site, arm=rng.integers(2, size=len(site)))
    effect = 0.4 * X["stable"] + rng.normal(0.3, 0.6, 12)[site] * X["fickle"]
    y = rng.normal(0, level, 12)[site] + X["arm"] * effect + rng.normal(size=len(site))
    ours = {"ours": learner(), "ours, against not treating": learner(reference=0)}
    ours["ours at percentile=0"] = learner(percentile=0)
    policies = {name: it.fit(X, y).predict for name, it in ours.items()} | peers(X, y)
    new, slopes, rows = contexts(N_CONTEXTS), rng.normal(0.3, 0.6, N_NEW), []
    for name, policy in policies.items():
        stable, fickle = new.mul(np.asarray(policy(new), dtype=float), axis=0).mean()
        gains = (0.4 * stable + slopes * fickle) / y.std()
        figures = {"10th percentile": np.quantile(gains, 0.1), "mean": gains.mean()}
        rows.append({"level": level, "learner": name, **figures})
    return rows


def pure_noise(kind: str, n_arms: int, rare: bool, seed: int) -> list[dict]:
    """The reported improvement on the first arm, in standard deviations of the reward."""
    rng, size = np.random.default_rng(seed), 10_000 if rare else 2000
    X = pd.DataFrame(rng.normal(size=(size, 5)), columns=list("abcde"))
    X["site"], X["arm"] = rng.integers(4, size=size), rng.integers(n_arms, size=size)
    y = 1.0 * (rng.random(size) < 0.005) if rare else rng.normal(size=size)
    fits = {kind: learner(reference=0, uncertainty_set=kind).fit(X, y)}
    if kind == "ellipsoid":
        fits["ellipsoid, boosting"] = with_boosting(fits[kind], X, y)
    case = {"reward": "rare 0/1" if rare else "normal", "arms": n_arms}
    return [case | {"set": it, "found": fits[it].improvement_.value / y.std()} for it in fits]


def learned_failures(n_arms: int, n_sites: int, n_rows: int, binary: bool, seed: int) -> list[dict]:
    """The share of new sites below a learned policy's own worst case at `percentile=80`.

    Each arm has a line in five contexts, of which two matter, and each site moves the lines.
    """
    rng, link = np.random.default_rng(seed), expit if binary else np.asarray
    lines = rng.normal(0, 0.2, (n_arms, 6)) * [1, 1, 1, 0, 0, 0]

    def sites(count: int) -> np.ndarray:
        moved = lines + rng.normal(size=(count, n_arms, 6)) * [0.1, 0.1, 0, 0, 0, 0]
        return moved + rng.normal(0, 0.2, (count, 1, 1)) * np.eye(6)[0]

    def contexts(size: int) -> tuple[pd.DataFrame, np.ndarray]:
        values = rng.normal(size=(size, 5))
        return pd.DataFrame(values, columns=list("abcde")), np.column_stack([np.ones(size), values])

    site = np.repeat(np.arange(n_sites), n_rows)
    (X, design), arm = contexts(len(site)), rng.integers(n_arms, size=len(site))
    mean = link((sites(n_sites)[site, arm] * design).sum(axis=1))
    y = 1.0 * (rng.random(len(site)) < mean) if binary else mean + rng.normal(size=len(site))
    X = X.assign(**{ROLES["action"]: arm, ROLES["environment"]: site})
    policy = learner(percentile=PERCENTILE).fit(X, y)
    new, design = contexts(N_CONTEXTS)
    unseen, reward = sites(N_NEW // 4), "0/1" if binary else "normal"

    @cache
    def below(fit: SEMRobustPolicy) -> float:
        chosen = fit.predict(new)
        values = [link((it[chosen] * design).sum(axis=1)).mean() for it in unseen]
        return np.mean(np.array(values) < fit.worst_case_.value)

    case = {"sites": n_sites, "rows": n_rows, "problem": f"{n_arms} arms, {reward}"}
    fits = {"linear": policy, "boosting": with_boosting(policy, X, y)}
    return [case | {"mechanisms": it, "below": below(fits[it])} for it in fits]
