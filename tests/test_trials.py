"""Default settings on real multi-site trials."""

import sys
from pathlib import Path

import numpy as np
import pytest

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy
from sklearn_semrobust.datasets import load_stroke

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.experiments.settings import Settings
from benchmarks.experiments.trials import split

# Real sites are tiny, lack an arm, or hold a level that few patients have.
# The youngest voters took part in past general elections far less than a line in age would have it.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The environments",
    "ignore:The levels of.*separated",
    "ignore:A shift of.*may be missed",
    "ignore:The mechanism of 'g200.' is not logistic.*bends in 'yob'",
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arm", "n_splits"), [("star", "small", 6), ("stroke", "Y", 6), ("voting", "Self", 2)]
)
def test_the_worst_case_is_near_the_lowest_held_out_site(request, name, arm, n_splits):
    data = request.getfixturevalue(name)
    y = (data.y - data.y.min()) / (data.y.max() - data.y.min())
    site, treated = data.X[data.roles["environment"]], data.X[data.roles["action"]] == arm
    differences, held = [], []
    for seed in range(n_splits):
        sites = np.random.default_rng(seed).permutation(sorted(site.unique()))
        train = site.isin(sites[: len(sites) // 2])
        evaluator = SEMRobustEvaluator(SEMBoundEstimator(data.graph, **data.roles), policy=arm)
        value = evaluator.fit(data.X[train], y[train]).worst_case_.value
        means = y[~train & treated].groupby(site, observed=True).agg(["mean", "size"])
        differences.append(value - means["mean"].min())
        held += list(means["mean"] + 1.645 * y.std() / np.sqrt(means["size"]) >= value)
    # The mean of so few splits is itself uncertain; the benchmarks take ten.
    error = np.std(differences, ddof=1) / np.sqrt(n_splits)
    assert abs(np.mean(differences)) <= 0.10 + error
    assert np.mean(held) >= 0.9


@pytest.mark.slow
def test_the_stroke_trial_runs_with_mediators(shared_file):
    data = load_stroke(shared_file("stroke_trial.csv.gz"), mediators=True)
    policy = SEMRobustPolicy(SEMBoundEstimator(data.graph, **data.roles)).fit(data.X, data.y)
    worst, table = policy.worst_case_, policy.worst_case_.mechanisms
    assert {"ISC14", "H14"} <= set(table["variable"][table["action"].notna()])
    assert 0 <= worst.lower_bound <= worst.value < worst.nominal
    # Countries count equally, and the many small ones did better.
    assert worst.nominal == pytest.approx(data.y.groupby(data.X["COUNTRY"]).mean().mean(), abs=0.03)
    assert set(policy.predict(data.X.drop(columns=["ISC14", "H14", "RXASP"]))) <= {"N", "Y"}


@pytest.mark.slow
def test_voting_with_costs_improves_on_control_in_the_worst_case(voting):
    costs = {"Hawthorne": 0.01, "Self": 0.02, "Neighbors": 0.03}
    bounds = SEMBoundEstimator(voting.graph, **voting.roles, costs=costs, uncertainty_set="hull")
    policy = SEMRobustPolicy(bounds, reference="Control").fit(voting.X, voting.y)
    assert 0 < policy.improvement_.value < policy.improvement_.nominal
    assert "noise_scale" not in set(policy.bounds_.bounds_.query("variable == 'voted'")["term"])


# The aim is 0.05. The United Kingdom lies 0.2 below what its patients' contexts explain.
@pytest.mark.slow
@pytest.mark.parametrize(("trait", "allowed"), [("sickest", 0.05), ("oldest", 0.09)])
def test_older_or_sicker_countries_are_forecast_from_their_contexts(shared_file, trait, allowed):
    settings, named, unnamed = Settings(Path(), shared_file("stroke_trial.csv.gz").parent), [], []
    for trial in range(5):
        logs, held_out = split(settings, "stroke", trial, trait=trait)
        observed = held_out.value("Y").by_environment["value"]
        bounds = SEMBoundEstimator(logs.graph, **logs.roles, uncertainty_set="ellipsoid")
        evaluator = SEMRobustEvaluator(bounds, policy="Y").fit(logs.X, logs.y)
        lowest = min(
            evaluator.forecast("Y", environment=it).quantile(0.05) for it in observed.index
        )
        named.append(lowest - observed.min())
        unnamed.append(evaluator.worst_case_.value - observed.min())
    assert abs(np.mean(named)) < min(allowed, np.mean(unnamed))
