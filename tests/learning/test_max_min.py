"""The learned policy against known optima."""

import time

import numpy as np
import pandas as pd
import pytest
from oracle import MIXED_EDGES, MIXED_LEVELS, clinics, known, random_table, site_logs
from scipy.stats import norm, qmc
from sklearn.datasets import make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy
from sklearn_semrobust._sets.box.set import BoxSet
from sklearn_semrobust.datasets import make_benchmark

W, X_ = norm.ppf(qmc.Sobol(2, seed=0).random(8192)).T
COIN = np.random.default_rng(0).random(8192) < 0.5


@pytest.mark.slow
def test_the_worst_sem_depends_on_the_policy():
    """x ~ N(m, 1) with m in [-1, 1]; a gives x and b gives -2x."""
    X, y = pd.DataFrame({"x": X_, "act": np.where(COIN, "a", "b")}), np.where(COIN, X_, -2 * X_)
    bounds = SEMBoundEstimator(action="act", known_bounds=known(("x", None, "intercept", -1, 1)))
    evaluator = SEMRobustEvaluator(bounds).fit(X, y)
    assert evaluator.worst_case_.mechanisms["value"][0] == pytest.approx(1)
    assert evaluator.evaluate("a").value == pytest.approx(-1)
    switching = evaluator.evaluate(lambda contexts: np.where(contexts["x"] > 0, "a", "b"))
    assert switching.value == pytest.approx(1.091, abs=0.002)
    assert switching.mechanisms["value"][0] == pytest.approx(0.431, abs=0.02)
    assert SEMRobustPolicy(bounds).fit(X, y).worst_case_.value == pytest.approx(1.091, abs=0.002)


def test_the_max_min_policy_is_not_greedy_on_a_worst_sem():
    """Off gives 0 and on gives w + bx, with b in [-0.5, 1.5]."""
    X = pd.DataFrame({"w": W, "x": X_, "act": np.where(COIN, "on", "off")})
    bounds = SEMBoundEstimator(action="act", known_bounds=known(("y", "on", "x", -0.5, 1.5)))
    policy = SEMRobustPolicy(bounds).fit(X, COIN * (W + 0.5 * X_))
    assert policy.worst_case_.value == pytest.approx(0.399, abs=0.003)
    assert (policy.predict(X) == np.where(W > 0, "on", "off")).mean() > 0.99
    evaluator = SEMRobustEvaluator(FrozenEstimator(policy.bounds_)).fit(X, COIN)
    greedy = evaluator.evaluate(lambda c: np.where(c["w"] + 0.5 * c["x"] > 0, "on", "off"))
    assert greedy.value == pytest.approx(0.268, abs=0.003)


def test_actions_are_balanced_where_the_sign_of_an_effect_is_open():
    """a gives m = 1 + x and b gives m = -3; y = cm with c in [-1, 2], so E[m] = 0 is best."""
    m = np.where(COIN, 1 + X_, -3)
    X = pd.DataFrame({"x": X_, "act": np.where(COIN, "a", "b"), "m": m})
    edges, table = [("x", "m"), ("act", "m"), ("m", "y")], known(("y", None, "m", -1, 2))
    bounds = SEMBoundEstimator(edges, action="act", center=None, known_bounds=table)
    policy = SEMRobustPolicy(bounds).fit(X, 0.5 * m)
    assert policy.worst_case_.value == pytest.approx(0, abs=0.05)
    np.testing.assert_array_equal(
        policy.classes_[policy.predict_value(X).argmax(axis=1)], policy.predict(X)
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_never_below_a_constant_or_the_nominal_greedy_policy(seed):
    rng = np.random.default_rng(seed)
    table = random_table(MIXED_EDGES, MIXED_LEVELS, rng, actions="abc")
    shifted = ["age", "stage", "dose", "y"]
    X, y = site_logs(MIXED_EDGES, table, MIXED_LEVELS, rng, shifted=shifted, n_rows=300, spread=0.6)
    bounds = SEMBoundEstimator(MIXED_EDGES, action="act", environment="site", uncertain=shifted)
    policy = SEMRobustPolicy(bounds, time_limit=None).fit(X, y)
    evaluator = SEMRobustEvaluator(FrozenEstimator(policy.bounds_), time_limit=None).fit(X, y)

    def greedy(contexts):
        values = [policy.bounds_.predict(contexts.assign(act=action)) for action in "abc"]
        return policy.classes_[np.argmax(values, axis=0)]

    rivals = [evaluator.evaluate(rival).value for rival in [*"abc", greedy]]
    assert policy.worst_case_.value >= max(rivals) - 1e-3
    assert evaluator.evaluate(policy).value == pytest.approx(policy.worst_case_.value, abs=1e-3)
    chances = policy.predict_proba(X[["stage", "age", "sex"]])
    np.testing.assert_array_equal(chances, policy.predict(X)[:, None] == policy.classes_)
    np.testing.assert_array_equal(chances.argmax(axis=1), policy.predict_value(X).argmax(axis=1))


# Noise-free equations make parents collinear, and tell the environments apart.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The parents.*collinear", "ignore:A shift of.*may be missed")
@pytest.mark.filterwarnings("ignore:The worst case.*below every observed")
@pytest.mark.parametrize("seed", range(3))
def test_regret_on_the_linear_benchmark(seed):
    data = make_benchmark(random_state=seed)
    policy = SEMRobustPolicy(SEMBoundEstimator(data.graph, **data.roles)).fit(data.X, data.y)
    regret = data.truth.best_worst_case() - data.truth.worst_case(policy)
    assert regret < 0.01 * np.ptp(data.truth.reward_range)


@pytest.mark.slow
def test_time_limit_still_gives_a_policy_and_its_bound():
    rng = np.random.default_rng(0)
    table = random_table(MIXED_EDGES, MIXED_LEVELS, rng)
    X, y = site_logs(MIXED_EDGES, table, MIXED_LEVELS, rng, shifted=["y"], n_rows=200)
    bounds = SEMBoundEstimator(MIXED_EDGES, action="act", environment="site", uncertain="all")
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        policy = SEMRobustPolicy(bounds, time_limit=1e-6).fit(X, y)
    full = SEMRobustEvaluator(bounds, policy=policy).fit(X, y).worst_case_
    assert policy.worst_case_.lower_bound <= full.value <= policy.worst_case_.value + 1e-6


@pytest.mark.filterwarnings("ignore:The mechanism of 'y' is not logistic")
def test_without_roles_it_is_a_one_against_rest_classifier():
    X, y = make_classification(300, 4, n_informative=4, n_redundant=0, n_classes=3, random_state=0)
    labels = np.array(["ant", "bee", "cat"])[y]
    with pytest.warns(UserWarning, match="worst case is the nominal value"):
        policy = SEMRobustPolicy().fit(X, labels)
    peers = [LogisticRegression(C=1e6, tol=1e-8).fit(X, y == k) for k in range(3)]
    expected = np.column_stack([peer.predict_proba(X)[:, 1] for peer in peers])
    np.testing.assert_allclose(policy.predict_value(X), expected, atol=1e-3)
    assert policy.score(X, labels) == (policy.predict(X) == labels).mean()


@pytest.mark.parametrize("params", [{"graph": [("x", "y")]}, {"environment": "site"}])
def test_a_graph_or_environment_without_an_action_is_an_error(params):
    X = pd.DataFrame({"x": X_, "site": COIN})
    with pytest.raises(ValueError, match="needs actions"):
        SEMRobustPolicy(SEMBoundEstimator(**params)).fit(X, W > 0)


def test_a_tree_and_a_reference_share_one_time_limit(monkeypatch):
    deadlines, real = [], BoxSet.adversary
    monkeypatch.setattr(time, "monotonic", lambda: 0.0)
    monkeypatch.setattr(
        BoxSet, "adversary", lambda *it: deadlines.append(it[1].deadline) or real(*it)
    )
    bounds = SEMBoundEstimator([("age", "y")], action="act", environment="site")
    SEMRobustPolicy(bounds, max_depth=1, reference="a", time_limit=100).fit(*clinics())
    assert len(deadlines) >= 3 and deadlines[0] < 40 and max(deadlines) <= 100
