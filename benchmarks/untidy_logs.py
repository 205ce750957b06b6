"""Do intervals and tests keep their levels with clusters, rates, weights and gaps?

Intervals are at 95%, and shift tests at 5%. Real experiments with gaps are also fitted on half of
their sites, as they are and imputed, and judged at the others.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, ShiftSelector
from sklearn_semrobust.metrics import policy_value

from .harness import Option, Run, markdown, writes
from .next_site.experiments import ROLES, Experiment, experiments, filled, logs
from .next_site.forecasts import judge
from .next_site.learners import gain

OPTIONS = [Option("runs", 1000, type=int, help="samples for each design")]
# The logs, their rewards, the roles that describe them, and the true value of the arm 1.
Logs = tuple[pd.DataFrame, np.ndarray, dict, float]
Design = Callable[[np.random.Generator], Logs]


def villages(rng: np.random.Generator) -> Logs:
    village = np.repeat(np.arange(20), 200)
    X = pd.DataFrame({"arm": rng.permutation(np.arange(20) % 2)[village]})
    y = 0.3 * X["arm"] + rng.normal(size=20)[village] + rng.normal(size=len(X))
    return X, y, {"cluster": village}, 0.3


def people(count: int, visits: int, binary: bool = False) -> Design:
    def draw(rng: np.random.Generator) -> Logs:
        person = np.repeat(np.arange(count), visits)
        X = pd.DataFrame({"site": person % 5, "arm": rng.integers(2, size=len(person))})
        X["age"] = rng.normal(size=count)[person]
        y = X["age"] + X["arm"] - 1 + rng.normal(size=count)[person] + rng.normal(size=len(X))
        return X, (y > 0) * 1.0 if binary else y, {"cluster": person}, 0.5 * binary

    return draw


def rates(rng: np.random.Generator) -> Logs:
    X = pd.DataFrame(product(range(6), "abc", range(2)), columns=["site", "segment", "arm"])
    trials = rng.multinomial(20_000, np.full(len(X), 1 / len(X)))
    return X, rng.binomial(trials, 0.1 + 0.02 * X["arm"]) / trials, {"trials": trials}, 0.12


def own_rates(rng: np.random.Generator) -> Logs:
    X = pd.DataFrame({"site": rng.integers(6, size=2400), "arm": rng.integers(2, size=2400)})
    views = rng.geometric(1 / 30, 2400)
    return X, rng.binomial(views, rng.beta(1, 6, 2400)) / views, {"trials": views}, 1 / 7


def per_order(rng: np.random.Generator) -> Logs:
    """Those who order more pay more. Geometric orders of mean 4 have a mean square of 28."""
    X = pd.DataFrame({"site": rng.integers(6, size=2400), "arm": rng.integers(2, size=2400)})
    orders = rng.geometric(1 / 4, 2400)
    return X, rng.gamma(4, 5, 2400) + 2 * orders, {"trials": orders}, 20 + 2 * 28 / 4


def survey(rng: np.random.Generator) -> Logs:
    X = pd.DataFrame({"site": rng.integers(5, size=2000), "age": rng.normal(size=2000)})
    X["arm"] = (rng.random(2000) < expit(X["age"] / 2)).astype(int)
    y = X["age"] + X["arm"] + rng.normal(size=2000)
    return X, y, {"sample_weight": rng.uniform(800, 2400, 2000)}, 1.0


def clicks(rng: np.random.Generator) -> Logs:
    X = pd.DataFrame({"arm": rng.integers(34, size=10_000)})
    return X, (rng.random(10_000) < 0.005) * 1.0, {"propensity": np.full(10_000, 1 / 34)}, 0.005


def revenue(rng: np.random.Generator) -> Logs:
    X = pd.DataFrame({"site": rng.integers(8, size=8000), "arm": rng.integers(2, size=8000)})
    y = (rng.random(8000) < 0.05) * rng.lognormal(3, 1.5, 8000)
    return X, y, {}, 0.05 * np.exp(3 + 1.5**2 / 2)


def one_arm(rng: np.random.Generator) -> Logs:
    X = pd.DataFrame({"site": np.arange(8000) % 8})
    X["arm"] = ((X["site"] < 4) & (rng.random(8000) < 0.5)).astype(int)
    return X, (X["site"] >= 4) - 0.3 * (X["arm"] == 0) + rng.normal(size=8000), {}, 0.5


# Each design, and whether its sites are alike, so that any shift that is found is false.
DESIGNS: dict[str, tuple[Design, bool]] = {
    "20 villages of 200, each with one arm": (villages, False),
    "300 people with 3 visits": (people(300, 3), True),
    "300 people with 10 visits": (people(300, 10), True),
    "300 people with 10 visits, binary reward": (people(300, 10, binary=True), True),
    "30 people with 50 visits": (people(30, 50), True),
    "36 click rates of 20,000 rounds": (rates, True),
    "2,400 users with click rates of their own": (own_rates, True),
    "2,400 users' revenue per order": (per_order, True),
    "Survey weights of about 1,600": (survey, True),
    "One of 34 arms, with 1.5 clicks expected": (clicks, False),
    "Revenue from 5% of customers, log-normal": (revenue, True),
    "An arm that 4 of 8 sites never give": (one_arm, False),
}


def one_sample(name: str, seed: int) -> dict:
    design, alike = DESIGNS[name]
    X, y, roles, truth = design(np.random.default_rng(seed))
    environment = "site" if "site" in X else None
    found = policy_value(1, X, y, action="arm", environment=environment, **roles)
    low, high = found.interval()
    shifted = bool(ShiftSelector(**ROLES).fit(X, y, **roles).shifted_) if alike else np.nan
    row = {"logs": name, "`interval()` covers": low <= truth <= high}
    row["± 1.96 `std_error` covers"] = abs(found.value - truth) <= 1.96 * found.std_error
    return row | {"a false shift": float(shifted), "width": high - low, "value": found.value}


@writes("untidy")
def levels(run: Run) -> str:
    found = run.table(one_sample, product(DESIGNS, run.seeds(run.options.runs)))
    groups = found.groupby("logs", sort=False)
    table = groups.mean().iloc[:, :3].map("{:.1%}".format, na_action="ignore")
    table["width over 3.92 true errors"] = groups["width"].median() / 3.92 / groups["value"].std()
    return markdown(table)


def one_split(experiment: Experiment, seed: int) -> list[dict]:
    """The imputer sees all the sites' contexts, which can only help it."""
    rows = []
    for name, table in {
        "as they are": experiment.table,
        "imputed": filled(experiment.table),
    }.items():
        training, held_out = replace(experiment, table=table).split(seed)
        means = training.groupby("arm")["y"].mean()
        bounds = SEMBoundEstimator(**ROLES, uncertainty_set="ellipsoid")
        evaluator = SEMRobustEvaluator(bounds, policy=means.idxmax()).fit(*logs(training))
        draws = evaluator.forecast(means.idxmax()).draws
        best = held_out[held_out["arm"] == means.idxmax()].groupby("site")["y"]
        errors = (best.transform("mean") - best.obj).std() / np.sqrt(best.size())
        scores = pd.DataFrame(map(judge, [draws] * len(errors), best.mean(), errors))
        row = {"experiment": experiment.name, "gaps": name, "CRPS": scores["crps"].mean()}
        row["above the 10th percentile"] = (scores["rank"] > 0.1).mean()
        X, y = logs(held_out)
        for column, costs in {"gain": 0 * means, "gain, each arm charged its mean": means}.items():
            learner = SEMRobustPolicy(bounds.set_params(costs=costs.to_dict())).fit(*logs(training))
            row[column] = gain(learner.predict, X, y - X["arm"].map(costs))
        box = SEMRobustPolicy(SEMBoundEstimator(**ROLES)).fit(*logs(training))
        row["the box's gain"] = gain(box.predict, X, y)
        row["its nominal less its worst case"] = box.worst_case_.nominal - box.worst_case_.value
        rows.append(row)
    return rows


@writes("gaps")
def gaps(run: Run) -> str | None:
    gappy = [it for it in experiments(run, fill=False) if it.table.isna().any(axis=None)]
    if not gappy:
        return None
    found = run.table(one_split, product(gappy, run.seeds(2)))
    by_experiment = found.groupby(["gaps", "experiment"]).mean()
    table = by_experiment.groupby("gaps").mean()
    lead = by_experiment.loc["as they are"] - by_experiment.loc["imputed"]
    table.loc[f"difference, over {len(lead)} experiments"] = lead.mean()
    table.loc["its standard error"], table.loc["lowest"] = lead.sem(), lead.min()
    table.loc["highest"] = lead.max()
    return markdown(table, "{:z.3f}")
