"""DoWhy's samples of an exported model agree with our values and with an independent SEM."""

import pickle
from dataclasses import replace
from unittest.mock import Mock

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from oracle import CLINIC_EDGES, MIXED_EDGES, MIXED_LEVELS, Oracle, clinics, random_table, site_logs
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeClassifier

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, ShiftSelector
from sklearn_semrobust.datasets import make_benchmark
from sklearn_semrobust.interop import _equations, to_gcm

dowhy = pytest.importorskip("dowhy", reason="DoWhy needs a Python below 3.14")
gcm = pytest.importorskip("dowhy.gcm")
ROLES = {"action": "act", "environment": "site"}


@pytest.fixture(autouse=True)
def seeded():
    gcm.util.general.set_random_seed(0)


def assert_mean(rewards, value):
    assert abs(rewards.mean() - value) < 4 * rewards.sem()


def by_age(frame):
    return np.where(frame["age"] > 60, "b", "a")


@pytest.fixture(scope="module")
def clinic():
    X, y = clinics()
    bounds = SEMBoundEstimator(CLINIC_EDGES, **ROLES, uncertain=["y"])
    return X, y, SEMRobustEvaluator(bounds).fit(X, y)


@pytest.mark.filterwarnings("ignore:.*below every:UserWarning")
@pytest.mark.parametrize("center", ["mean", "min", None])
def test_samples_reproduce_the_worst_case_of_the_linear_benchmark(center):
    data = make_benchmark(4000, uncertain="all")
    bounds = SEMBoundEstimator(data.graph, **data.roles, uncertain="all", center=center)
    first = data.X[data.roles["action"]].iloc[0]
    evaluator = SEMRobustEvaluator(bounds, policy=first).fit(data.X, data.y)
    case = evaluator.worst_case_
    worst = gcm.draw_samples(to_gcm(evaluator, worst_case=True), 40_000)["Y"]
    assert_mean(worst, case.value)
    assert_mean(gcm.draw_samples(to_gcm(evaluator), 40_000)["Y"], case.nominal)
    assert case.nominal - case.value > 40 * worst.sem()


@pytest.mark.parametrize("policy", ["a", {"a": 0.3, "b": 0.7}], ids=str)
def test_samples_reproduce_the_worst_case_of_a_mixed_sem(policy):
    rng = np.random.default_rng(0)
    table = random_table(MIXED_EDGES, MIXED_LEVELS, rng)
    shifted = ["stage", "dose", "bleed"]
    X, y = site_logs(MIXED_EDGES, table, MIXED_LEVELS, rng, shifted=shifted, n_rows=500)
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(MIXED_EDGES, **ROLES, uncertain=shifted))
    case = evaluator.fit(X, y).evaluate(policy)
    drawn = gcm.draw_samples(to_gcm(evaluator, worst_case=case, policy=policy), 30_000)
    assert_mean(drawn["y"], case.value)
    expected = Oracle(MIXED_EDGES, case.mechanisms, MIXED_LEVELS).sample(30_000, policy, rng)
    for name, levels in MIXED_LEVELS.items():
        assert sorted(set(drawn[name])) == levels
        for level in levels:
            share = (expected[name] == level).mean()
            assert (drawn[name] == level).mean() == pytest.approx(share, abs=0.02)
    assert drawn["dose"].std() == pytest.approx(expected["dose"].std(), rel=0.04)


def test_every_form_of_policy_drives_the_action_and_pickles(clinic):
    X, y, evaluator = clinic
    tree = DecisionTreeClassifier(max_depth=1).fit(X[["age"]], by_age(X))
    learned = SEMRobustPolicy(FrozenEstimator(evaluator.bounds_)).fit(X, y)
    forms = [
        ("b", lambda drawn: "b"),
        (by_age, by_age),
        (tree, lambda drawn: tree.predict(drawn[["age"]])),
        (learned, learned.predict),
    ]
    for policy, expected in forms:
        model = pickle.loads(pickle.dumps(to_gcm(evaluator, worst_case=True, policy=policy)))
        drawn = gcm.draw_samples(model, 5000)
        assert (drawn["act"] == expected(drawn)).all()
        assert_mean(drawn["y"], evaluator.evaluate(policy).value)
    assert list(to_gcm(evaluator, policy=tree).graph.predecessors("act")) == ["age"]


def test_a_learned_policy_is_exported_with_its_own_worst_case(clinic):
    X, y, _ = clinic
    bounds = SEMBoundEstimator(CLINIC_EDGES, **ROLES)
    pipe = make_pipeline(ShiftSelector(CLINIC_EDGES, **ROLES), SEMRobustPolicy(bounds)).fit(X, y)
    model, value = to_gcm(pipe, worst_case=True), pipe[-1].worst_case_.value
    pipe.fit(X, -y)  # which must not reach the export
    assert_mean(gcm.draw_samples(model, 10_000)["y"], value)


@pytest.mark.filterwarnings("ignore:The graph has no edge ward -> act")
def test_the_logging_policy_follows_the_actions_parents():
    X, y = clinics(n_rows=400)
    kept = (X["ward"] != "east") | (X["act"] == "a") | (X.index % 4 == 0)
    X, y = X[kept], y[kept]
    logged = (X["act"] == "a").groupby(X["ward"]).mean()
    for extra, expected in [([("ward", "act")], logged), ([], (X["act"] == "a").mean())]:
        bounds = SEMBoundEstimator(CLINIC_EDGES + extra, **ROLES, uncertain=["y"]).fit(X, y)
        drawn = gcm.draw_samples(pickle.loads(pickle.dumps(to_gcm(bounds))), 30_000)
        shares = (drawn["act"] == "a").groupby(drawn["ward"]).mean()
        np.testing.assert_allclose(shares, expected, atol=0.02)


def test_the_logging_policy_is_fitted_once_and_still_pickles(clinic, monkeypatch):
    fit = Mock(wraps=_equations.action_model)
    monkeypatch.setattr(_equations, "action_model", fit)
    model = to_gcm(clinic[2].bounds_)
    for _ in range(2):
        gcm.draw_samples(model, 5)
    assert fit.call_count == 1
    assert set(gcm.draw_samples(pickle.loads(pickle.dumps(model)), 200)["act"]) == {"a", "b"}


def test_interventions_act_in_the_users_units_and_labels(clinic):
    bounds = clinic[2].bounds_
    setting = {"age": lambda _: 80, "ward": lambda _: "east", "act": lambda _: "b"}
    drawn = gcm.interventional_samples(to_gcm(bounds), setting, num_samples_to_draw=5000)
    assert_mean(drawn["y"], bounds.predict(drawn.head(1))[0])
    assert drawn["m"].mean() == pytest.approx((80 - 60) / 5, abs=0.4)
    with pytest.raises(ValueError, match=r"'act' was set to 'c'"):
        gcm.interventional_samples(to_gcm(bounds), {"act": lambda _: "c"}, num_samples_to_draw=5)


@pytest.mark.filterwarnings("ignore:sample_weight holds uneven")  # these do count rows
def test_counts_weights_and_column_types_survive():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "size": rng.choice([1, 2, 7], 600),
            "flag": rng.random(600) < 0.5,
            "band": pd.Categorical(rng.choice([10, 20, 30], 600)),
            "act": rng.choice([3, 5], 600),
            "site": np.arange(600) % 2,
        }
    )
    y, weights = X["size"] * X["act"] + rng.normal(size=600), np.where(X["size"] == 7, 4, 1)
    bounds = SEMBoundEstimator(**ROLES, uncertain=["y"]).fit(X, y, sample_weight=weights)

    def policy(frame):
        return np.where((frame["size"] == 2) & ~frame["flag"] & (frame["band"].cat.codes > 0), 5, 3)

    drawn = gcm.draw_samples(to_gcm(bounds, policy=policy), 10_000)
    assert set(drawn["size"]) == {1, 2, 7}
    assert_mean(drawn["size"], np.average(X["size"], weights=weights))
    assert ((drawn["act"] == 5) == drawn.eval("size == 2 and not flag and band > 10")).all()


def test_a_policy_may_not_read_a_column_outside_the_graph(clinic):
    X, y, _ = clinic
    bounds = SEMBoundEstimator(CLINIC_EDGES, **ROLES, uncertain=["y"])
    bounds.fit(X.assign(rank=X.index % 3), y)
    assert set(to_gcm(bounds, policy=by_age).graph) == {"age", "ward", "act", "m", "y"}
    with pytest.raises(ValueError, match="outside the graph, among 'rank'"):
        to_gcm(bounds, policy=lambda frame: np.where(frame["rank"] > 0, "a", "b"))


def test_misuse_is_refused(clinic):
    X, y, evaluator = clinic
    case = evaluator.worst_case_
    moved = replace(case, mechanisms=case.mechanisms.assign(center=case.mechanisms["center"] + 1))
    with pytest.raises(ValueError, match="other terms or centres"):
        to_gcm(evaluator, worst_case=moved)
    with pytest.raises(ValueError, match="Pass a fitted SEMRobustEvaluator"):
        to_gcm(evaluator.bounds_, worst_case=True)
    with pytest.raises(TypeError, match="True, False or a WorstCase"):
        to_gcm(evaluator, worst_case="yes")
    with pytest.raises(NotFittedError):
        to_gcm(SEMBoundEstimator())
    with pytest.raises(TypeError, match="got WorstCase"):
        to_gcm(case)
    with pytest.raises(ValueError, match="output of 'FunctionTransformer'"):
        to_gcm(make_pipeline(FunctionTransformer(), evaluator))
    with pytest.raises(TypeError, match="cannot be fitted"):
        gcm.fit(to_gcm(evaluator), X.assign(y=y))


@pytest.mark.filterwarnings("ignore:.*variables are assumed unobserved:UserWarning")
def test_graphs_come_from_dowhys_models(clinic):
    X, y, _ = clinic
    frame, graph = X.assign(y=y), nx.DiGraph(CLINIC_EDGES)
    for model in gcm.StructuralCausalModel(graph), dowhy.CausalModel(frame, "act", "y", graph):
        assert set(SEMBoundEstimator(model, **ROLES).fit(X, y).graph_.edges) == set(CLINIC_EDGES)
    hidden = nx.DiGraph([*CLINIC_EDGES, ("u", "act"), ("u", "y")])
    with pytest.raises(ValueError, match="not columns of X: 'u'"):
        SEMBoundEstimator(dowhy.CausalModel(frame, "act", "y", hidden), **ROLES).fit(X, y)
