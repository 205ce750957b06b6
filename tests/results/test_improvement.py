"""The worst case of a policy's value less a reference's, and its attribution."""

import itertools

import numpy as np
import pandas as pd
import pytest
from oracle import (
    MIXED_EDGES,
    MIXED_LEVELS,
    Oracle,
    clinics,
    known,
    random_table,
    site_logs,
    widened,
)
from sklearn.base import clone
from sklearn.tree import DecisionTreeClassifier

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    sweep_percentiles,
)

ROLES = {"action": "act", "environment": "site"}
FORK = [("x", "m"), ("act", "m"), ("m", "y"), ("x", "y"), ("act", "y")]
BOTH_SETS = pytest.mark.parametrize("kind", ["box", "hull"])


def trial(effects, seed=0, n_rows=600):
    """Base rates differ far more than the effects, which are `effects[site][group]`."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(len(effects)), n_rows)
    group, act = np.arange(len(site)) % 2, rng.choice(["new", "old"], len(site))
    y = 100 + 10 * site + (act == "new") * np.array(effects)[site, group]
    X = pd.DataFrame({"group": group, "act": act, "site": site})
    return X, y + 0.01 * rng.normal(size=len(site))


def bounds_of(kind="box", **settings):
    return SEMBoundEstimator(**ROLES, uncertain=["y"], uncertainty_set=kind, **settings)


def pinned(edges, levels, seed, count):
    rng = np.random.default_rng(seed)
    table = random_table(edges, levels, rng)
    X, y = site_logs(edges, table, levels, rng, shifted=[], n_sites=1, n_rows=4000)
    table = widened(table, count, rng)
    bounds = SEMBoundEstimator(edges, action="act", known_bounds=table.drop(columns="value"))
    return SEMRobustEvaluator(bounds, policy="a").fit(X.drop(columns="site"), y), table


def corners(table):
    return map(np.array, itertools.product(*map(set, table[["lower", "upper"]].to_numpy())))


@BOTH_SETS
def test_a_sites_base_rate_cancels(kind):
    evaluator = SEMRobustEvaluator(bounds_of(kind)).fit(*trial([(2, 2), (1, 1), (3, 3)]))
    gain, loss = (evaluator.evaluate(a, reference=b) for a, b in [("new", "old"), ("old", "new")])
    assert (gain.value, gain.nominal, loss.value) == pytest.approx((1, 2, -3), abs=0.02)
    assert gain.exact
    assert evaluator.evaluate("new", reference="logging").value == pytest.approx(0.5, abs=0.03)
    rows = gain.mechanisms.query("variable == 'y' and term == 'intercept'").set_index("action")
    assert rows.at["new", "value"] - rows.at["old", "value"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_a_linear_improvement_is_that_of_the_lowest_corner(seed):
    evaluator, table = pinned(FORK, {}, seed, 7)
    oracle, mix = Oracle(FORK, table), {"a": 0.3, "b": 0.7}
    expected = min(oracle.mean(mix, it) - oracle.mean("a", it) for it in corners(table))
    worst = evaluator.evaluate(mix, reference="a")
    assert worst.exact
    assert worst.value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_logistic_improvement_is_attained_and_below_every_corner(seed):
    evaluator, table = pinned(MIXED_EDGES, MIXED_LEVELS, seed, 5)
    worst = evaluator.evaluate("b", reference="a")
    oracle = Oracle(MIXED_EDGES, table, MIXED_LEVELS)
    lowest = min(oracle.mean("b", it) - oracle.mean("a", it) for it in corners(table))
    found = Oracle(MIXED_EDGES, worst.mechanisms, MIXED_LEVELS)
    assert worst.lower_bound <= worst.value <= lowest + 0.005
    assert worst.value == pytest.approx(found.mean("b") - found.mean("a"), abs=0.005)


def test_policies_that_split_the_same_share_differently_are_told_apart():
    evaluator = SEMRobustEvaluator(bounds_of()).fit(*trial([(1, 3), (1, 5)]))
    first, second = (lambda X, g=g: np.where(X["group"] == g, "new", "old") for g in (0, 1))
    assert evaluator.evaluate(second, reference=first).value == pytest.approx(1, abs=0.02)
    same = evaluator.evaluate(first, reference=first)
    assert (same.value, same.lower_bound) == (0, 0)


@BOTH_SETS
def test_the_learner_switches_only_where_switching_cannot_hurt(kind):
    """Group 1 gains in the site that is worst off, so the best worst case would switch it too."""
    X, y = trial([(1, 4), (1, -2)])
    groups = pd.DataFrame({"group": [0, 1]})
    assert SEMRobustPolicy(bounds_of("hull")).fit(X, y).predict(groups).tolist() == ["new", "new"]
    policy = SEMRobustPolicy(bounds_of(kind, center=None), reference="old").fit(X, y)
    assert policy.predict(groups).tolist() == ["new", "old"]
    assert policy.improvement_.value == pytest.approx(0.5, abs=0.02)
    assert policy.worst_case_.value == pytest.approx(100.5, abs=0.02)
    assert not hasattr(policy.set_params(reference=None).fit(X, y), "improvement_")


@pytest.mark.parametrize("fitted", [False, True])
def test_the_learner_keeps_a_reference_that_nothing_is_sure_to_beat(fitted):
    X, y = trial([(1, -1), (-1, 1)])
    X["ward"] = np.arange(len(X)) // 2 % 2

    def current(rows):
        return np.where(rows["ward"] == 1, "new", "old")

    reference = DecisionTreeClassifier().fit(X[["ward"]], current(X)) if fitted else current
    bounds = bounds_of("hull", graph=[("group", "y")])
    policy = clone(SEMRobustPolicy(bounds, reference=reference)).fit(X, y)
    assert policy.improvement_.value >= 0
    again = SEMRobustEvaluator(bounds).fit(X, y).evaluate(policy, reference=reference)
    assert again.value == pytest.approx(policy.improvement_.value, abs=1e-9)


def test_a_sweep_gives_improvements_too():
    policies = ["new", SEMRobustPolicy()]
    X, y = trial([(2, 2), (-1, -1), (5, 5)])
    table = sweep_percentiles(
        bounds_of(), X, y, percentiles=[0, 100], policies=policies, reference="old"
    )
    assert table["worst_case"].tolist() == pytest.approx([2, 2, -1, 0], abs=0.02)


def test_the_learner_warns_if_it_can_only_do_worse():
    X, y = trial([(2, 2), (1, 1)])
    with pytest.warns(UserWarning, match="can lose 1"):
        SEMRobustPolicy(bounds_of(), reference="new", capacity={"new": 0.3}).fit(X, y)


def test_a_reference_that_cannot_be_read_is_refused():
    X, y = trial([(2, 2), (1, 1)])
    with pytest.raises(ValueError, match="Did you mean 'old'"):
        SEMRobustPolicy(bounds_of(), reference="olde").fit(X, y)
    with pytest.raises(ValueError, match="method='joint'"):
        SEMRobustPolicy(bounds_of(), reference="old", method="two-stage").fit(X, y)
    evaluator = SEMRobustEvaluator(bounds_of()).fit(X.replace("old", "logging"), y)
    with pytest.raises(ValueError, match="an action has that name"):
        evaluator.evaluate("new", reference="logging")


def test_an_interaction_is_split_evenly():
    """y = b * x falls from 1 * 1 to 3 * -2. Alone, x costs 3 and b gains 2. Both cost 7."""
    x = np.random.default_rng(0).normal(size=500)
    X = pd.DataFrame({"x": 1 + x - x.mean()})
    stated = known(("x", None, "intercept", -2, 1), ("y", None, "x", 1, 3))
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(known_bounds=stated, center=None))
    with pytest.warns(UserWarning, match="below every observed reward"):
        worst = evaluator.fit(X, X["x"].to_numpy()).explain()
    assert worst.attribution.to_dict() == pytest.approx({"x": (3 + 9) / 2, "y": (-2 + 4) / 2})
    assert worst.attribution.index.tolist() == ["x", "y"]


def test_many_mechanisms_that_add_up_get_their_own_drops():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 14))).add_prefix("x")
    X -= X.mean()
    drops = {name: (place + 1) / 100 for place, name in enumerate(X)}
    stated = known(*[(name, None, "intercept", -drop, 0) for name, drop in drops.items()])
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(known_bounds=stated)).fit(X, X.sum(axis=1))
    assert evaluator.explain().attribution.to_dict() == pytest.approx(drops)


@BOTH_SETS
@pytest.mark.parametrize("reference", [None, "a"])
def test_the_shares_sum_to_the_drop(kind, reference):
    bounds = SEMBoundEstimator(
        [("age", "m"), ("act", "m"), ("m", "y")], **ROLES, uncertain="all", uncertainty_set=kind
    )
    evaluator = SEMRobustEvaluator(bounds).fit(*clinics())
    worst = evaluator.explain("b", reference=reference)
    assert worst.value == evaluator.evaluate("b", reference=reference).value < worst.nominal
    assert worst.attribution.sum() == pytest.approx(worst.nominal - worst.value)


@pytest.mark.filterwarnings("ignore:No policy was found")
def test_a_policy_learned_against_logs_that_read_a_shifting_context_can_predict():
    rng, site = np.random.default_rng(0), np.arange(900) % 3
    X = pd.DataFrame({"x": rng.normal(size=900) + site, "site": site})
    X["act"] = np.where(X["x"] + rng.normal(size=900) > 1, "new", "old")
    y = (X["act"] == "new") * (site - 1) * 3.0 + rng.normal(size=900)
    bounds = SEMBoundEstimator([("x", "act"), ("x", "y"), ("act", "y")], **ROLES)
    policy = SEMRobustPolicy(bounds, reference="logging").fit(X, y)
    assert set(policy.predict(X)) <= {"new", "old"}
    assert policy.improvement_.value < 0


@pytest.mark.filterwarnings("ignore:The environments .* lack an action")
@BOTH_SETS
def test_a_site_that_lacks_the_reference_still_counts(kind):
    X, y = trial([(1, 1)] * 3)
    kept = ((X["site"] > 0) | (X["act"] == "new")).to_numpy()
    evaluator = SEMRobustEvaluator(bounds_of(kind, pooling=None)).fit(X[kept], y[kept])
    # Nothing says that the first site's low rewards are not the new action's doing.
    assert evaluator.evaluate("new", reference="old").value < -10


def test_refitting_the_reference_leaves_a_learned_policy_alone():
    X, y = trial([(1, -1), (-1, 1)])
    X["ward"] = np.arange(len(X)) // 2 % 2
    reference = DecisionTreeClassifier().fit(X[["ward"]], np.where(X["ward"], "new", "old"))
    policy = SEMRobustPolicy(bounds_of(graph=[("group", "y")]), reference=reference).fit(X, y)
    before = policy.predict(X)
    assert np.array_equal(before, reference.predict(X[["ward"]]))
    reference.fit(X[["ward"]], np.where(X["ward"], "old", "new"))
    assert np.array_equal(policy.predict(X), before)
