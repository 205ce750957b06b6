"""Forecasts of the best arm, and of its lead over the worst, at held-out sites."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator
from sklearn_semrobust.baselines import MetaAnalysisEvaluator

from .experiments import ROLES, Experiment, logs

PERCENTILE = 80


def judge(draws: np.ndarray, observed: float, error: float) -> dict[str, float]:
    """The CRPS and the rank of a site's observed mean, whose sampling `error` joins the draws."""
    size = len(draws)
    noise = ndtri((np.random.default_rng(1).permutation(size) + 0.5) / size)
    noisy = np.sort(draws + error * noise)
    spread = noisy @ (2 * np.arange(size) + 1 - size) / size**2
    rank = ndtr((observed - draws) / error).mean()
    return {"crps": np.abs(noisy - observed).mean() - spread, "rank": rank}


def fitted(X: pd.DataFrame, y: ArrayLike, graph: object = None) -> SEMRobustEvaluator:
    bounds = SEMBoundEstimator(graph, **ROLES, uncertainty_set="ellipsoid", percentile=PERCENTILE)
    return SEMRobustEvaluator(bounds, policy=X["arm"].iloc[0]).fit(X, y)


def observations(held_out: pd.DataFrame, best: object, worst: object) -> dict[object, dict]:
    """For each site and question, the observed mean and its standard error."""
    cells = held_out.groupby(["site", "arm"])["y"]
    means, sizes = cells.mean().unstack(), cells.size().unstack()
    # Each arm's variance is pooled over the sites, since a small one may show none.
    residuals = held_out["y"] - cells.transform("mean")
    errors = np.sqrt((residuals**2).groupby(held_out["arm"]).sum() / (sizes - 1).sum() / sizes)
    return {
        site: {
            "arm": (own[best], error[best]),
            "status quo": (own[worst], error[worst]),
            "lead": (own[best] - own[worst], np.hypot(error[best], error[worst])),
        }
        for (site, own), (_, error) in zip(means.iterrows(), errors.iterrows(), strict=True)
    }


def one_split(experiment: Experiment, seed: int) -> list[dict]:
    """A row for each held-out site, question and forecaster. The worst arm is the status quo."""
    training, held_out = experiment.split(seed)
    ranking = training.groupby("arm")["y"].mean().sort_values().index
    worst, best = ranking[0], ranking[-1]
    peer = MetaAnalysisEvaluator(**ROLES).fit(training[["site", "arm"]], training["y"])
    blind = fitted(*logs(training), experiment.graph)
    unrewarded = held_out.assign(y=np.nan, arm=None)
    with_contexts = fitted(*logs(pd.concat([training, unrewarded])), experiment.graph)
    status_quo = held_out[held_out["arm"] == worst]
    with_status_quo = fitted(*logs(pd.concat([training, status_quo])), experiment.graph)
    general = {
        ("arm", "peer"): peer.forecast(best).draws,
        ("lead", "peer"): peer.forecast(best, reference=worst).draws,
        ("arm", "nothing"): blind.forecast(best).draws,
        ("lead", "nothing"): blind.forecast(best, reference=worst).draws,
    }

    rows, rng = [], np.random.default_rng(seed)
    for site, observed in observations(held_out, best, worst).items():
        lead = general["lead", "peer"]
        particular = {
            ("arm", "contexts"): with_contexts.forecast(best, environment=site).draws,
            ("arm", "status quo"): with_status_quo.forecast(best, environment=site).draws,
            ("arm", "own mean plus lead"): lead + rng.normal(*observed["status quo"], len(lead)),
        }
        for (question, known), draws in (general | particular).items():
            scores = judge(draws, *observed[question])
            rows.append(
                {"experiment": experiment.name, "question": question, "known": known, **scores}
            )
    return rows
