"""The learners against optima that are known in closed form."""

import warnings

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, baselines
from sklearn_semrobust.datasets import make_benchmark

METHODS = ["Nominal", "WorstEnvironment", "DRO", "FactoredDRO"]
ROLES = {"action": "arm", "environment": "site"}
GRID = pd.DataFrame({"x": np.linspace(-1, 1, 201)})


def trial(n_rows=12_000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, n_rows), "site": np.arange(n_rows) % 2})
    on = rng.random(n_rows) < 0.5
    return X.assign(arm=np.where(on, "on", "off")), on, rng.normal(size=n_rows)


def agreement(learner, wanted):
    return np.mean((learner.predict(GRID) == "on") == wanted)


@pytest.mark.parametrize("method", METHODS)
def test_learns_a_curved_boundary_from_confounded_logs(method):
    X, _, noise = trial(6000)
    on = np.random.default_rng(1).random(len(X)) < 0.25 + 0.5 * X["site"]
    y = on * (X["x"] ** 2 - 0.25) - X["site"] / 2 + noise / 10
    learner = getattr(baselines, f"{method}Policy")(**ROLES)
    learner.fit(X.assign(arm=np.where(on, "on", "off")), y)
    assert agreement(learner, GRID["x"].abs() > 0.5) > 0.93


def test_kl_learner_pays_for_safety():
    # "on" earns N(x + 0.5, 1) and "off" 0. At the temperature t, "on" is worth x + 0.5 - 1 / 2t.
    X, on, noise = trial()
    x, t = np.linspace(-1, 1, 2001), np.linspace(0.2, 5, 500)[:, None]
    worth = np.maximum(x + 0.5 - 1 / (2 * t), 0)
    dual = -t[:, 0] * (np.log(np.exp(-worth / t).mean(axis=1)) + 0.2)
    learner = baselines.DROPolicy(**ROLES, radius=0.2).fit(X, on * (X["x"] + 0.5 + noise))
    assert learner.worst_case_.value == pytest.approx(dual.max(), abs=0.04)
    assert agreement(learner, GRID["x"] > 1 / (2 * t[dual.argmax(), 0]) - 0.5) > 0.93


def test_factored_learner_avoids_the_contexts_with_noisy_rewards():
    # A radius of 0.125 costs half a standard deviation: "on" is worth 0.5 - (1 + 0.8 x) / 2.
    X, on, noise = trial()
    learner = baselines.FactoredDROPolicy(**ROLES, context_radius=0.1, reward_radius=0.125)
    learner.fit(X, on * (0.5 + (1 + 0.8 * X["x"]) * noise))
    assert agreement(learner, GRID["x"] < 0) > 0.9


def test_factored_learner_reads_a_table_and_meets_a_new_context():
    X = pd.DataFrame({"x": np.repeat([0.0, 1, 2], 4), "arm": ["off", "off", "on", "on"] * 3})
    y = [1, 1, 0, 3, 1, 1, 1.2, 1.3, 1, 1, -1, 4]
    learner = baselines.FactoredDROPolicy(action="arm", context_radius=0, reward_radius=0.2)
    chosen = learner.fit(X, y, np.full(12, 50)).predict(pd.DataFrame({"x": [2, 1, 0, 50]}))
    assert chosen.tolist()[:3] == ["off", "on", "off"]
    assert chosen[3] in learner.classes_


def test_max_min_learner_balances_sites_that_disagree():
    # "on if x > c" earns (1 - c)(3 + c) / 4 in one site and 1.2 - (1 - c)² / 4 in the other.
    X, on, noise = trial()
    y = np.where(X["site"] == 0, on * (X["x"] + 1), 1.2 + on * (X["x"] - 1)) + noise / 10
    learner = baselines.WorstEnvironmentPolicy(**ROLES).fit(X, y)
    assert learner.worst_case_.value == pytest.approx(0.84, abs=0.03)
    assert agreement(learner, GRID["x"] > -0.2) > 0.95


def test_max_min_learner_does_not_chase_the_noise_of_small_sites():
    X, on, noise = trial(3000)
    X["site"] = np.arange(3000) % 40
    assert agreement(baselines.WorstEnvironmentPolicy(**ROLES).fit(X, on + noise), True) == 1


@pytest.mark.filterwarnings(
    "ignore:The lowest value", "ignore:The policy matches no", "ignore:Overlap"
)
@pytest.mark.parametrize("method", METHODS)
def test_no_constant_action_is_better_on_star(method, star):
    learner, evaluator = (
        getattr(baselines, method + kind)(star.graph, **star.roles).fit(star.X, star.y)
        for kind in ("Policy", "Evaluator")
    )
    constants = [evaluator.evaluate(action).value for action in learner.classes_]
    assert evaluator.evaluate(learner).value == pytest.approx(learner.worst_case_.value)
    assert learner.worst_case_.value >= max(constants) - 1e-9


@pytest.fixture(scope="module")
def benchmark():
    data = make_benchmark(2000, uncertain=["X0"])
    bounds = SEMBoundEstimator(data.graph, **data.roles, uncertain=[])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The parents .* are collinear")
        return data, SEMRobustEvaluator(bounds).fit(data.X, data.y)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:.*The model takes 'Y'.* as stable")
def test_learners_are_policies_for_the_truth_and_the_main_evaluator(method, benchmark):
    data, evaluator = benchmark
    learner = getattr(baselines, f"{method}Policy")(data.graph, **data.roles).fit(data.X, data.y)
    site = data.truth.environments[0]
    value = data.truth.value(learner, site)
    assert value >= max(data.truth.value(action, site) for action in learner.classes_) - 1e-3
    assert evaluator.evaluate(learner).nominal == pytest.approx(value, abs=0.03)
