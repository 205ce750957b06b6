"""The learned policy's regret on the linear benchmark, as a share of the reward's range.

Usage: python benchmarks/regret.py
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy
from sklearn_semrobust.datasets import make_benchmark

VARIABLES = [*(f"X{number}" for number in range(9)), "Y"]


def trial(variable: str, seed: int) -> dict[str, object]:
    warnings.simplefilter("ignore")
    data = make_benchmark(uncertain=[variable], random_state=seed)
    policies = {"uniform": None}
    for center in ("mean", "min"):
        bounds = SEMBoundEstimator(data.graph, **data.roles, center=center)
        policies[f"center={center}"] = SEMRobustPolicy(bounds).fit(data.X, data.y)
    best, span = data.truth.best_worst_case(), np.ptp(data.truth.reward_range)
    regrets = {name: (best - data.truth.worst_case(p)) / span for name, p in policies.items()}
    return {"uncertain": variable, **regrets}


if __name__ == "__main__":
    jobs = (delayed(trial)(variable, seed) for variable in VARIABLES for seed in range(5))
    table = pd.DataFrame(Parallel(n_jobs=-1)(jobs)).set_index("uncertain")
    print(table.groupby("uncertain").agg(["mean", "max"]).round(4).to_string())
    print(table.mean().round(4).to_string())
