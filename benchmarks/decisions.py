"""Capacity on new rows, and policies learned for improvement on held-out voting regions.

Usage: python benchmarks/decisions.py DATA_DIRECTORY
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy
from sklearn_semrobust.datasets import load_star, load_voting
from sklearn_semrobust.metrics import policy_value

N_SPLITS = 10
# The paper's, in votes: a mailing pays only where it raises the chance of voting by more than this.
COSTS = {"Hawthorne": 0.01, "Self": 0.02, "Neighbors": 0.03}


def halves(data, seed, *, by_site):
    site = data.X[data.roles["environment"]]
    units = site if by_site else pd.Series(np.arange(len(site)), index=site.index)
    shuffled = np.random.default_rng(seed).permutation(sorted(units.unique()))
    training = units.isin(shuffled[: len(shuffled) // 2])
    return (data.X[training], data.y[training]), (data.X[~training], data.y[~training])


def capacity_rows(name, data, action, limit):
    for seed in range(N_SPLITS):
        for by_site in (False, True):
            training, (X, _) = halves(data, seed, by_site=by_site)
            bounds = SEMBoundEstimator(data.graph, **data.roles, uncertainty_set="hull")
            policy = SEMRobustPolicy(bounds, capacity={action: limit}).fit(*training)
            yield {
                "data": f"{name}, limit {limit}",
                "held out": "sites" if by_site else "rows",
                "share": (policy.predict(X) == action).mean(),
                "sampling error": np.sqrt(limit * (1 - limit) * 2 / len(X)),
            }


def improvement_rows(data):
    roles = {"action": data.roles["action"], "environment": data.roles["environment"]}
    for seed in range(N_SPLITS):
        training, held_out = halves(data, seed, by_site=True)

        def by_region(policy, logs=held_out):
            found = policy_value(policy, *logs, **roles, propensity=data.propensity, costs=COSTS)
            return found.by_environment

        policies = {"always Neighbors": "Neighbors"}
        for kind in ("box", "hull"):
            bounds = SEMBoundEstimator(data.graph, **data.roles, costs=COSTS, uncertainty_set=kind)
            learner = SEMRobustPolicy(FrozenEstimator(bounds.fit(*training)), reference="Control")
            policies[kind] = learner.fit(*training)
        control = by_region("Control")
        for name, policy in policies.items():
            own, learned = by_region(policy), not isinstance(policy, str)
            gains = own["value"] - control["value"]
            yield {
                "policy": name,
                "promised": policy.improvement_.value if learned else np.nan,
                "mailed": (policy.predict(held_out[0]) != "Control").mean() if learned else 1,
                "mean gain": gains.mean(),
                "lowest gain": gains.min(),
                "regions not hurt": (gains >= -1e-12).mean(),
                "error in a region": own["std_error"].mean(),
            }


def main(directory):
    warnings.simplefilter("ignore")
    voting, star = load_voting(Path(directory, "voting.csv.gz"), propensity=True), load_star()
    # Without the date of birth, all of STAR's contexts are discrete.
    star.graph = star.graph.subgraph(set(star.graph) - {"birth"})
    rows = [
        *capacity_rows("STAR", star, "small", 0.3),
        *capacity_rows("voting", voting, "Neighbors", 0.2),
    ]
    grouped = pd.DataFrame(rows).groupby(["data", "held out"])
    print(grouped.agg({"share": ["mean", "std", "max"], "sampling error": "mean"}).round(4))
    table = pd.DataFrame(improvement_rows(voting)).groupby("policy")
    print(table.mean().assign(**{"least promised": table["promised"].min()}).round(4).to_string())


if __name__ == "__main__":
    main(sys.argv[1])
