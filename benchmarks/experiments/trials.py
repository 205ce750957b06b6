"""The real trials, fitted on some sites and judged on the others."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from sklearn_semrobust.baselines import NominalPolicy
from sklearn_semrobust.metrics import PolicyValue, policy_value

from ..harness.data import ARMS, load
from . import econml_learners
from .methods import EVALUATORS, LEARNERS, Logs, evaluate, learn
from .settings import Settings

# In smaller countries, the lowest held-out value is mostly sampling error.
FEWEST_PATIENTS = 200
# Beyond this, the forest alone would take a quarter of the whole run.
MOST_ROWS_FOR_ECONML = 20_000
TRAITS = {
    "oldest": lambda X: X["AGE"],
    "sickest": lambda X: X["RCONSC"] != "F",
    "poorest": lambda X: X["lunchk"] == "free",
}


@cache
def prepared(name: str, directory: Path | None) -> Bunch:
    if name == "voting":
        return load(name, directory, costs="mailing", propensity=True)
    if name == "STAR":
        data = load(name, directory)
        data.y = (data.y - data.y.min()) / (data.y.max() - data.y.min())
        return data
    data = load(name, directory, propensity=True)
    large = data.X.groupby("COUNTRY")["COUNTRY"].transform("size") >= FEWEST_PATIENTS
    data.X, data.y = data.X[large], data.y[large]
    return data


@dataclass
class HeldOut:
    X: pd.DataFrame
    y: pd.Series
    roles: dict[str, str]

    def value(self, policy: Any) -> PolicyValue:
        roles = {role: name for role, name in self.roles.items() if role != "outcome"}
        return policy_value(policy, self.X, self.y, **roles)

    def targets(self, policy: Any) -> dict[str, Any]:
        sites = self.value(policy).by_environment["value"]
        return {"target": sites.min(), "sites": sites.tolist()}


def split(
    settings: Settings, name: str, trial: int, rows: int | None = None, trait: str | None = None
) -> tuple[Logs, HeldOut]:
    """Hold out a random half of the sites, or those highest in a trait, whose contexts stay."""
    data, rng = prepared(name, settings.data), np.random.default_rng(trial)
    roles = data.roles | {"propensity": data.propensity}
    site = data.X[roles["environment"]]
    sites = rng.permutation(sorted(site.unique()))
    n_training = len(sites) // 2
    if trait:
        # Ranking a random three quarters of the sites makes the trials differ.
        levels = TRAITS[trait](data.X).groupby(site).mean()
        sites = levels[sites[: round(0.75 * len(sites))]].sort_values(kind="stable").index
    training, held_out = site.isin(sites[:n_training]), site.isin(sites[n_training:])
    seen = np.flatnonzero(training | held_out if trait else training)
    if rows:
        seen = np.sort(rng.permutation(seen)[:rows])
    logs = Logs(data.X.iloc[seen], data.y.where(training).iloc[seen], data.graph, roles)
    logs.time_limit = settings.time_limit
    return logs, HeldOut(data.X[held_out], data.y[held_out], roles)


def held_out_sites(
    settings: Settings, trial: int, *, name: str, rows: int | None = None, trait: str | None = None
) -> list[dict]:
    logs, held_out = split(settings, name, trial, rows, trait)
    policies = {"fixed": ARMS[name], "logging": None}
    targets = {key: held_out.targets(policy) for key, policy in policies.items()}
    records = evaluate(logs, EVALUATORS, policies, targets)
    if trait:
        return records

    # The paper's regret is against a policy that was learned in the worst site itself.
    lowest = held_out.value(None).by_environment["value"].idxmin()
    there = held_out.X[logs.roles["environment"]] == lowest
    local = HeldOut(held_out.X[there], held_out.y[there], logs.roles)
    best = local.value(NominalPolicy(logs.graph, **logs.roles).fit(local.X, local.y)).value

    def judge(policy: Any) -> dict[str, float]:
        sites = held_out.value(policy).by_environment["value"]
        return {"worst": sites.min(), "site_regret": best - sites[lowest]}

    foreign = econml_learners.available() if len(logs.X) <= MOST_ROWS_FOR_ECONML else ()
    return records + learn(logs, (*LEARNERS, *foreign), judge)
