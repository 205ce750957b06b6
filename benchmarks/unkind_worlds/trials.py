"""One trial of a world: our forecast and policy, beside what an analyst would do instead."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import (
    ModelMismatchWarning,
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
)
from sklearn_semrobust.baselines import MetaAnalysisEvaluator

from .worlds import World

METHODS = ("ours", "meta-analysis", "plain difference")
PROMISES = ("biased", "too high", "reckless")


@cache
def _true_effects(world: World) -> np.ndarray:
    return world.true_effects(20_000)


def one_trial(world: World, seed: int) -> dict:
    """Errors are in the reward's units. The learner runs only under random logging."""
    table, options = world.draw_logs(seed)
    y, weights = table.pop("y"), table.pop("sample_weight") if "sample_weight" in table else None
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        bounds = SEMBoundEstimator(**options, uncertainty_set="ellipsoid").fit(table, y, weights)
        evaluator = SEMRobustEvaluator(FrozenEstimator(bounds), policy="old").fit(table, y)
        ours = evaluator.forecast("new", reference="old")
        warned = any(it.category is ModelMismatchWarning for it in said)
        roles = {name: it for name, it in options.items() if name != "families"}
        peer = (
            MetaAnalysisEvaluator(**roles).fit(table, y, weights).forecast("new", reference="old")
        )
        picked = np.nan
        if world.logging == "random":
            policy = SEMRobustPolicy(FrozenEstimator(bounds)).fit(table, y)
            picked = np.mean(policy.predict(table) == "new")
    sizes = table.get("views", pd.Series(1, table.index) if weights is None else weights)
    means = (y * sizes).groupby(table["arm"]).sum() / sizes.groupby(table["arm"]).sum()
    plain, truth = means["new"] - means["old"], _true_effects(world)
    return world._asdict() | {
        "variance": y.var(),
        "error: ours": ours.mean - truth.mean(),
        "error: meta-analysis": peer.mean - truth.mean(),
        "error: plain difference": plain - truth.mean(),
        "below: ours": np.mean(truth < ours.quantile(0.1)),
        "below: meta-analysis": np.mean(truth < peer.quantile(0.1)),
        "warned": warned,
        "rows harmed": picked,
        "harmful: ours": np.nan if np.isnan(picked) else float(picked > 0.5),
        "harmful: plain difference": float(plain > 0) if world.logging == "random" else np.nan,
    }


def summarise(trials: pd.DataFrame) -> pd.DataFrame:
    """A row for each world, with whether it breaks each of the `PROMISES`."""
    trials = trials.assign(**{"below: ours": trials["below: ours"].mask(trials["warned"])})
    groups = trials.groupby(list(World._fields), sort=False)
    worlds = groups.mean()
    scale = np.sqrt(worlds.pop("variance"))
    worlds["error: ours"] /= scale
    allowed = np.fmax(3 * groups["error: ours"].sem() / scale, 0.02)
    worlds["biased"] = worlds["error: ours"].abs() > allowed
    worlds["too high"] = worlds["below: ours"] > 0.15
    worlds["reckless"] = worlds["harmful: ours"] > worlds["harmful: plain difference"] + 0.05
    return worlds.assign(fails=worlds[list(PROMISES)].any(axis=1))
