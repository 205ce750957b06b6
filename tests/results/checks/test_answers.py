"""Each answer is set beside the model-free one, and the logs object where they contradict it."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from sklearn_semrobust import (
    ModelMismatchWarning,
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    sweep_percentiles,
)
from sklearn_semrobust._results.checks.shapes import _crowding
from sklearn_semrobust.metrics import policy_value

ROLES = {"action": "arm", "environment": "site"}
SETS = ["box", "hull", "ellipsoid"]
MEDIATED = [("x", "m"), ("arm", "m"), ("m", "y"), ("x", "y")]


def trial(n_sites=12, n_rows=800, seed=0, logger=lambda x, z: 0.5):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), n_rows)
    x, z = rng.normal(size=(2, len(site)))
    new = rng.random(len(site)) < logger(x, z)
    X = pd.DataFrame({"site": site, "x": x, "z": z, "arm": np.where(new, "new", "old")})
    return rng, X, new


def mediated(direct=-0.5, **sizes):
    """The new arm gains 0.4 through m, and `direct` beside it."""
    rng, X, new = trial(**sizes)
    X["m"] = rng.normal(0.8 * new + 0.5 * X["x"])
    levels = np.linspace(-0.4, 0.4, X["site"].nunique())
    return X, rng.normal(levels[X["site"]] + direct * new + 0.5 * X["m"] + 0.5 * X["x"])


def bounds_of(graph=None, kind="ellipsoid", **params):
    return SEMBoundEstimator(graph, **ROLES, uncertainty_set=kind, **params)


def objections(call):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        call()
    return [str(it.message) for it in said if it.category is ModelMismatchWarning]


def figures(message):
    return [float(it) for it in re.findall(r"(?:at|±) ([-+]?\d[\d.]*\d)", message)]


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("question", ["evaluate", "explain", "forecast"])
def test_a_missing_edge_is_named_with_both_figures(kind, question):
    X, y = mediated()
    evaluator = SEMRobustEvaluator(bounds_of(MEDIATED, kind)).fit(X, y)
    (message,) = objections(lambda: getattr(evaluator, question)("new", reference="old"))
    assert "an edge arm -> y that the graph lacks" in message
    peer = policy_value("new", X, y, reference="old", **ROLES, contexts=["x"], method="dr")
    modelled, logged, error = figures(message)
    assert modelled > 0.3
    assert [logged, error] == pytest.approx([peer.value, peer.std_error], abs=0.003)


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("params", [{}, {"reference": "old"}, {"max_depth": 1}])
def test_a_learner_that_it_misleads_says_so(kind, params):
    policy = SEMRobustPolicy(bounds_of(MEDIATED, kind), **params)
    (message,) = objections(lambda: policy.fit(*mediated(-0.8)))
    assert "arm -> y" in message


def test_so_do_the_published_method_a_sweep_and_a_stored_fit():
    (X, y), bounds = mediated(-0.8), bounds_of(MEDIATED, "box")
    for estimator in SEMRobustPolicy(bounds), SEMRobustEvaluator(bounds, policy="new"):
        assert objections(lambda it=estimator: it.set_params(method="two-stage").fit(X, y))
    evaluator = SEMRobustEvaluator(bounds)
    assert objections(
        lambda: sweep_percentiles(evaluator, X, y, percentiles=[50], policies=["new"])
    )
    stored = pickle.loads(pickle.dumps(evaluator.fit(X, y)))
    assert objections(lambda: stored.evaluate("new"))


def test_a_dask_frame_is_checked_on_its_sample(monkeypatch):
    monkeypatch.setattr("sklearn_semrobust._mechanisms.partitions.sampling.SAMPLE_ROWS", 3000)
    X, y = mediated()
    lazy = pytest.importorskip("dask.dataframe").from_pandas(X.assign(y=y), 3)
    evaluator = SEMRobustEvaluator(bounds_of(MEDIATED)).fit(lazy[list(X)], lazy["y"])
    assert "arm -> y" in objections(lambda: evaluator.forecast("new", reference="old"))[0]


def test_a_long_table_is_checked_on_a_sample_whose_error_is_stated():
    X, y = mediated(n_rows=25_000)
    evaluator = SEMRobustEvaluator(bounds_of(MEDIATED, "box", uncertain=["y"])).fit(X, y)
    _, logged, error = figures(objections(lambda: evaluator.evaluate("new", reference="old"))[0])
    assert error == pytest.approx(2 * np.sqrt(1.25 / 100_000), rel=0.1)
    assert logged == pytest.approx(-0.1, abs=3 * error)


def test_a_learner_says_so_if_only_the_arm_that_it_passes_over_is_misjudged():
    rng, X, _ = trial()
    X["arm"] = rng.choice(["a", "b", "c"], len(X), p=[0.48, 0.48, 0.04])
    X["m"] = rng.normal(0.6 * (X["arm"] == "a") + 0.3 * (X["arm"] == "b"))
    y = rng.normal(0.1 * X["m"] + 0.35 * (X["arm"] == "c"))
    policy = SEMRobustPolicy(bounds_of([("arm", "m"), ("m", "y")]))
    (message,) = objections(lambda: policy.fit(X, y))
    assert re.search("above 'c', but the rewards put it .* below.*arm -> y", message)


def test_a_missing_edge_into_a_mediator_is_named():
    rng, X, new = trial()
    X["m"], X["k"] = rng.normal(0.5 * new), rng.normal(-0.8 * new)
    graph = [("arm", "m"), ("m", "k"), ("m", "y"), ("k", "y")]
    evaluator = SEMRobustEvaluator(bounds_of(graph)).fit(X, rng.normal(X["m"] + X["k"]))
    assert "arm -> k" in objections(lambda: evaluator.forecast("new", reference="old"))[0]


@pytest.mark.parametrize("graph", [[("x", "y")], [("x", "y"), ("z", "arm"), ("arm", "y")]])
def test_a_confounder_without_its_edge_is_named_in_the_graph_or_out_of_it(graph):
    rng, X, new = trial(logger=lambda x, z: expit(z))
    evaluator = SEMRobustEvaluator(bounds_of(graph)).fit(X, rng.normal(X["z"] - 0.2 * new))
    (message,) = objections(lambda: evaluator.forecast("new", reference="old"))
    assert "z -> y" in message and "'z' also predicts the action" in message
    assert figures(message)[1] == pytest.approx(-0.2, abs=0.1)


def test_a_curve_that_the_logger_follows_is_named():
    rng, X, _ = trial(logger=lambda x, z: 0.1 + 0.8 * expit(2 * x * z))
    with pytest.warns(UserWarning, match="is not linear"):
        evaluator = SEMRobustEvaluator(bounds_of()).fit(X, rng.normal(0.5 * X["x"] * X["z"]))
    (message,) = objections(lambda: evaluator.forecast("new", reference="old"))
    assert re.search("wrong form in '[xz]', '[xz]'", message)


def test_a_policy_that_reads_what_the_model_lacks_is_checked_and_a_constant_is_spared():
    rng, X, new = trial()
    evaluator = SEMRobustEvaluator(bounds_of([("x", "y")])).fit(X, rng.normal(X["z"] * new))
    assert not objections(lambda: evaluator.forecast("new", reference="old"))

    def by_z(rows):
        return np.where(rows["z"] > 0, "old", "new")

    (message,) = objections(lambda: evaluator.forecast(by_z, reference="old"))
    assert "z -> y" in message
    assert figures(message)[1] == pytest.approx(-1 / np.sqrt(2 * np.pi), abs=0.05)


def test_a_gap_that_is_plain_but_small_beside_the_forecast_does_not_matter():
    X, y = mediated(-0.15, n_rows=3000)
    evaluator = SEMRobustEvaluator(bounds_of(MEDIATED)).fit(X, y + 3 * np.sin(X["site"]))
    assert not objections(lambda: evaluator.forecast("new"))
    assert objections(lambda: evaluator.forecast("new", environment=0))


@pytest.mark.parametrize("kind", SETS)
def test_sites_that_differ_refute_a_reward_that_is_said_to_be_stable(kind):
    rng, X, _ = trial()
    evaluator = SEMRobustEvaluator(bounds_of(kind=kind, uncertain=[]))
    evaluator.fit(X, rng.normal(0.2 * X["site"]))
    (message,) = objections(lambda: evaluator.evaluate("new"))
    assert re.search("environments, 0, 1.*takes 'y', 'z', 'x' as stable", message)


@pytest.mark.parametrize("question", ["evaluate", "forecast"])
def test_a_few_harmed_sites_refute_a_normal_forecast(question):
    rng, X, new = trial(20)
    y = rng.normal(new * np.where(X["site"] < 4, -2, 0.3))
    evaluator = SEMRobustEvaluator(bounds_of()).fit(X, y)
    (message,) = objections(lambda: getattr(evaluator, question)("new", reference="old"))
    assert re.match("In 4 of the 20 logged environments, ([0-3], ){4}.*'hull'", message)
    hull = SEMRobustEvaluator(bounds_of(kind="hull")).fit(X, y).evaluate("new", reference="old")
    assert hull.value == pytest.approx(-2, abs=0.2)


@pytest.mark.parametrize("count", [5, 20, 100, 1000])
@pytest.mark.parametrize("error", [0.01, 0.7, 1])
def test_normal_sites_seldom_crowd_the_tail(count, error):
    rng = np.random.default_rng(0)
    draws, found = rng.standard_t(count - 1, 4000), []
    for values in rng.normal(size=(200, count)):
        between = max(values.var(ddof=1) - error**2, 0)
        forecast = values.mean() + np.sqrt(between + (between + error**2) / count) * draws
        found.append(len(_crowding(values, np.full(count, error), forecast)) > 0)
    assert np.mean(found) <= 0.03


def test_harmed_sites_usually_do_though_their_values_are_noisy():
    rng = np.random.default_rng(0)
    draws, found = rng.normal(size=4000), []
    for values in rng.normal(-1.0 * (np.arange(20) < 4), 0.15, (100, 20)):
        forecast = values.mean() + np.sqrt(values.var(ddof=1) - 0.15**2) * draws
        found.append(len(_crowding(values, np.full(20, 0.15), forecast)) > 0)
    assert np.mean(found) > 0.7


@pytest.mark.filterwarnings("ignore:The environments .* fewer than 5 rows")
def test_small_sites_with_other_effects_refute_a_forecast_that_follows_the_large_ones():
    """The model allows for a line in the logarithm of size, which the middle ones mislead."""
    sizes = [2000] * 50 + [200] * 100 + [4] * 800
    rng, site = np.random.default_rng(0), np.repeat(np.arange(950), sizes)
    X = pd.DataFrame({"site": site, "arm": np.where(np.arange(len(site)) % 2, "new", "old")})
    y = rng.normal((X["arm"] == "new") * np.select([site < 50, site < 150], [0, 0.2], -0.15))
    evaluator = SEMRobustEvaluator(bounds_of()).fit(X, y)
    found = objections(lambda: evaluator.forecast("new", reference="old"))
    assert "Large and small environments" in found[0]


@pytest.mark.parametrize(("sign", "n_rows", "said"), [(-1, 200, 1), (1, 200, 0), (-1, 8000, 0)])
def test_a_few_large_losses_are_too_few_to_go_by(sign, n_rows, said):
    rng, X, new = trial(10, n_rows)
    y = rng.normal(0, 0.1, len(X)) + sign * new * (rng.random(len(X)) < 0.02) * rng.exponential(
        50, len(X)
    )
    evaluator = SEMRobustEvaluator(bounds_of([("arm", "y")]), policy="old").fit(X, y)
    found = objections(lambda: evaluator.forecast("new", reference="old"))
    assert ["A few rows lower" in it for it in found] == [True] * said


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("reward", ["normal", "rare 0/1", "by village"])
@pytest.mark.filterwarnings("ignore:The learned policy gives up")
def test_a_model_that_is_right_passes(kind, reward):
    rng, X, new = trial(40, 100, logger=lambda x, z: expit(x))
    y, params = 0.3 * rng.normal(size=40)[X["site"]] + 0.5 * X["x"] + 0.3 * new * X["z"], {}
    if reward == "by village":
        X["village"], params = np.arange(len(X)) // 20, {"cluster": "village"}
        y += rng.normal(size=200)[X["village"]]
    y = rng.random(len(X)) < expit(y - 4) if reward == "rare 0/1" else rng.normal(y)

    def ask():
        policy = SEMRobustPolicy(bounds_of(kind=kind, **params)).fit(X, y)
        evaluator = SEMRobustEvaluator(policy.bounds).fit(X, y)
        evaluator.evaluate("new", reference="logging")
        evaluator.forecast("new", reference="old")
        evaluator.forecast(policy, environment=3)

    assert objections(ask) == []


@pytest.mark.parametrize("kind", SETS)
def test_an_arm_without_events_by_chance_refutes_nothing(kind):
    X = pd.DataFrame({"site": np.arange(4000) % 5, "arm": np.arange(4000) // 5 % 8})
    y = (np.arange(4000) < 40) & (X["arm"] > 0) & (X["site"] != X["arm"] % 5)
    evaluator = SEMRobustEvaluator(bounds_of(kind=kind), policy=0).fit(X, y)
    assert evaluator.worst_case_.nominal > 0.0005
    assert not objections(lambda: evaluator.forecast(0, reference=1))
