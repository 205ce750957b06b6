"""Capacity on new rows, and policies learned for improvement on held-out voting regions.

Each trial is split into halves ten times. The mailings have the paper's costs.
"""

from itertools import product

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Bunch

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy
from sklearn_semrobust.metrics import policy_value

from .harness import Run, markdown, writes
from .harness.data import ARMS

N_SPLITS, QUICK_ROWS = 10, 3000
LIMITS = {"STAR": 0.3, "voting": 0.2}
# The paper's, in votes: a mailing pays only where it raises the chance of voting by more than this.
COSTS = {"Hawthorne": 0.01, "Self": 0.02, "Neighbors": 0.03}


def halves(data: Bunch, seed: int, *, by_site: bool) -> tuple[tuple, tuple]:
    site = data.X[data.roles["environment"]]
    units = site if by_site else pd.Series(np.arange(len(site)), index=site.index)
    shuffled = np.random.default_rng(seed).permutation(sorted(units.unique()))
    training = units.isin(shuffled[: len(shuffled) // 2])
    return (data.X[training], data.y[training]), (data.X[~training], data.y[~training])


def share_given(name: str, data: Bunch, seed: int, by_site: bool) -> dict:
    action, limit = ARMS[name], LIMITS[name]
    training, (X, _) = halves(data, seed, by_site=by_site)
    bounds = SEMBoundEstimator(data.graph, **data.roles, uncertainty_set="hull")
    policy = SEMRobustPolicy(bounds, capacity={action: limit}).fit(*training)
    return {
        "data": f"{name}, `{action}`",
        "limit": f"{limit}",
        "held out": "sites" if by_site else "rows",
        "share": (policy.predict(X) == action).mean(),
    }


@writes("capacity")
def capacity(run: Run) -> str:
    trials = {name: run.load(name, QUICK_ROWS) for name in run.some(LIMITS)}
    # Without the date of birth, all of STAR's contexts are discrete.
    star = trials["STAR"]
    star.graph = star.graph.subgraph(set(star.graph) - {"birth"}).copy()
    cases = product(trials.items(), run.seeds(N_SPLITS), (False, True))
    found = run.table(share_given, ((*trial, *rest) for trial, *rest in cases))
    grouped = found.groupby(["data", "limit", "held out"])
    table = grouped["share"].agg(mean="mean", largest="max")
    return markdown(table, "{:.3f}")


def gains_by_policy(data: Bunch, seed: int) -> list[dict]:
    roles = {"action": data.roles["action"], "environment": data.roles["environment"]}
    training, held_out = halves(data, seed, by_site=True)

    def by_region(policy: object) -> pd.DataFrame:
        found = policy_value(policy, *held_out, **roles, propensity=data.propensity, costs=COSTS)
        return found.by_environment

    policies = {}
    for kind in ("ellipsoid", "box", "hull"):
        bounds = SEMBoundEstimator(data.graph, **data.roles, costs=COSTS, uncertainty_set=kind)
        learner = SEMRobustPolicy(FrozenEstimator(bounds.fit(*training)), reference="Control")
        policies[f"Learned with the {kind}"] = learner.fit(*training)
    policies["Always `Neighbors`"] = "Neighbors"
    control, rows = by_region("Control"), []
    for name, policy in policies.items():
        own = by_region(policy)
        gains = own["value"] - control["value"]
        row = {"policy": name, "worst-case improvement": np.nan, "mailed": 1}
        if not isinstance(policy, str):
            row["worst-case improvement"] = policy.improvement_.value
            row["mailed"] = (policy.predict(held_out[0]) != "Control").mean()
        row |= {"mean gain": gains.mean(), "gain in the lowest region": gains.min()}
        rows.append(row | {"regions not hurt": (gains >= -1e-12).mean()})
    return rows


@writes("improvement")
def improvement(run: Run) -> str:
    voting = run.load("voting", QUICK_ROWS, propensity=True)
    found = run.table(gains_by_policy, product([voting], run.seeds(N_SPLITS)))
    table = found.groupby("policy", sort=False).mean()
    return markdown(table, "{:z.3f}", percent=["mailed", "regions not hurt"])
