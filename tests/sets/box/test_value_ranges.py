"""Stated ranges bind the means under the joint method."""

import itertools

import numpy as np
import pandas as pd
import pytest
from oracle import Oracle, known, random_table, widened

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

pytestmark = pytest.mark.filterwarnings("ignore:The worst case.*below every observed")
RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=1000), "act": RNG.choice(["a", "b"], 1000)})
X["flag"] = np.where(RNG.random(1000) < 0.5, "yes", "no")
X["x"] -= X["x"].mean()
Y = np.where(X["act"] == "a", 2 * X["x"], 0) - 1.0 * (X["flag"] == "yes")
TABLE = known(("x", None, "intercept", -3, 3), ("flag", None, "intercept", -5, 5))


def worst(ranges, policy="a"):
    bounds = SEMBoundEstimator(action="act", known_bounds=TABLE, value_ranges=ranges)
    return SEMRobustEvaluator(bounds, policy=policy).fit(X, Y).worst_case_


@pytest.mark.parametrize(
    ("ranges", "expected"),
    [
        ({"x": (-1, None), "flag": (0, 0.7)}, -2.7),
        ({"x": (1, 2), "flag": (None, 0.25)}, 1.75),
        ({"y": (-1.5, None)}, -1.5),
        ({"y": (-100, 100)}, -6.9933),
    ],
)
def test_closed_forms(ranges, expected):
    result = worst(ranges)
    assert result.value == pytest.approx(expected, abs=0.02)  # the rows are a sample
    assert result.lower_bound <= result.value


@pytest.mark.slow
def test_a_policy_that_reads_the_contexts_keeps_the_rewards_range():
    result = worst({"y": (-1, None)}, lambda contexts: np.where(contexts["x"] < 0, "a", "b"))
    assert result.exact
    assert result.value == pytest.approx(-1, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_binding_range_on_a_mediator_matches_a_grid(seed):
    rng, edges = np.random.default_rng(seed), [("x", "m"), ("act", "m"), ("m", "y"), ("x", "y")]
    table = random_table(edges, {}, rng)
    logs = Oracle(edges, table).sample(300, {"a": 0.5, "b": 0.5}, rng)
    key = table["variable"] + table["action"].fillna("") + table["term"]
    picked = key.isin(["xintercept", "max", "maintercept", "ym"])
    fixed = dict(zip(key, table["value"], strict=True))
    table = pd.concat([widened(table[picked].reset_index(drop=True), 4, rng), table[~picked]])
    axes = [np.linspace(*ends, 25) for ends in table[["lower", "upper"]].to_numpy()[:4]]
    grid = dict(zip(key[picked], np.array(list(itertools.product(*axes))).T, strict=True))
    c = fixed | grid
    mediator = {a: c[f"m{a}intercept"] + c[f"m{a}x"] * c["xintercept"] for a in "ab"}
    reward = c["yintercept"] + c["ym"] * mediator["a"] + c["yx"] * c["xintercept"]
    means = np.array(list(mediator.values()))
    limit = np.median(np.abs(means).max(axis=0))
    lowest = reward[np.abs(means).max(axis=0) <= limit].min()
    bounds = SEMBoundEstimator(
        edges, action="act", known_bounds=table, value_ranges={"m": (-limit, limit)}
    )
    result = SEMRobustEvaluator(bounds, policy="a").fit(logs.drop(columns="y"), logs["y"])
    assert lowest - 0.1 <= result.worst_case_.value <= lowest + 1e-6


@pytest.mark.parametrize(("floor", "value"), [(None, 0), (0.2, 0.4)])
def test_the_learner_heeds_a_range(floor, value):
    """`a` earns 2x and `b` earns 0, and the mean of x is in [-3, 3] unless a range says more."""
    logs = X[["x", "act"]].assign(x=0.3 + 1e-3 * X["x"])
    ranges, table = {"x": (floor, None)}, known(("x", None, "intercept", -3, 3))
    bounds = SEMBoundEstimator(action="act", known_bounds=table, value_ranges=ranges)
    policy = SEMRobustPolicy(bounds).fit(logs, 2 * logs["x"] * (logs["act"] == "a"))
    assert policy.worst_case_.value == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"x": (2, None), "y": (None, 0), "flag": (0, 1)}, "infeasible.*ranges of 'x', 'y'"),
        ({"xx": (0, 1)}, "Did you mean 'x'"),
        ({"x": (1, 0)}, "range of 'x'.*in order"),
        ({"x": 1}, "range of 'x'.*pair"),
    ],
)
def test_bad_ranges_are_named(ranges, message):
    with pytest.raises(ValueError, match=message):
        worst(ranges)
