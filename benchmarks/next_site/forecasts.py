"""Forecasts of the best arm, and of its lead over the worst, at held-out sites."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, backtest
from sklearn_semrobust._studies.verdict import scores
from sklearn_semrobust.baselines import MetaAnalysisEvaluator
from sklearn_semrobust.metrics import policy_value

from .experiments import ROLES, Experiment, logs

PERCENTILE = 80


def judge(draws: np.ndarray, observed: float, error: float) -> dict[str, float]:
    """The scores that `backtest` gives, for the draws of any other forecaster."""
    return dict(zip(("rank", "crps"), scores(draws, observed, error), strict=True))


def fitted(X: pd.DataFrame, y: ArrayLike, graph: object = None) -> SEMRobustEvaluator:
    bounds = SEMBoundEstimator(graph, **ROLES, uncertainty_set="ellipsoid", percentile=PERCENTILE)
    return SEMRobustEvaluator(bounds, policy=X["arm"].iloc[0]).fit(X, y)


def shares(table: pd.DataFrame) -> pd.Series:
    """With these as the propensities, a site's observed value is an arm's plain mean."""
    sizes = table.groupby("site")["y"].transform("size")
    return table.groupby(["site", "arm"])["y"].transform("size") / sizes


def tested(
    evaluator: SEMRobustEvaluator, held_out: pd.DataFrame, arm: object, reference: object = None
) -> pd.DataFrame:
    """Each held-out site is described by the attributes among its columns."""
    options = {"reference": reference, "propensity": shares(held_out)}
    table = backtest(FrozenEstimator(evaluator), *logs(held_out), arm, **options)
    return table.rename(columns={"quantile": "rank"})


def beside(draws: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    """Another forecast's scores, at the sites of a backtest. `draws` may have a row for each."""
    each = np.broadcast_to(draws, (len(table), draws.shape[-1]))
    return pd.DataFrame(map(judge, each, table["observed"], table["observed_error"]), table.index)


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
    bare = held_out[["site", "arm", "y"]]
    arm, lead = tested(blind, bare, best), tested(blind, bare, best, worst)
    peer_lead = peer.forecast(best, reference=worst).draws
    own = policy_value(worst, *logs(bare), **ROLES, propensity=shares(bare)).by_environment
    own_draws = np.random.default_rng(seed).normal(
        own[["value"]], own[["std_error"]], (len(own), len(peer_lead))
    )
    tables = {
        ("arm", "peer"): beside(peer.forecast(best).draws, arm),
        ("lead", "peer"): beside(peer_lead, lead),
        ("arm", "nothing"): arm,
        ("lead", "nothing"): lead,
        ("arm", "contexts"): tested(with_contexts, bare, best),
        ("arm", "status quo"): tested(with_status_quo, bare, best),
        ("arm", "own mean plus lead"): beside(own_draws + peer_lead, arm),
    }
    return [
        {"experiment": experiment.name, "question": question, "known": known, **row}
        for (question, known), table in tables.items()
        for row in table[["crps", "rank"]].to_dict("records")
    ]
