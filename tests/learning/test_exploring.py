"""Thompson sampling: its chances, its limits, and its export."""

import sqlite3

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from sklearn_semrobust import (
    CompactPolicy,
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
)

GRAPH = [(cause, effect) for cause in ("x", "arm") for effect in ("y", "harm")]


def logs(size=1200, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=size), "adult": rng.random(size) < 0.7})
    X = X.assign(site=rng.integers(12, size=size), arm=rng.integers(2, size=size) * X["adult"])
    X["harm"] = X["arm"] * (1 + X["x"] / 4) + rng.normal(0, 0.2, size)
    effects = rng.normal(0, 0.3, 12)[X["site"]] + 0.3 * X["x"]
    return X, X["arm"] * effects + rng.normal(size=size)


def learner(kind="ellipsoid", eligible=None, **params):
    roles = {"action": "arm", "environment": "site", "uncertain": ["y", "harm"]}
    bounds = SEMBoundEstimator(GRAPH, **roles, uncertainty_set=kind, eligible=eligible)
    return SEMRobustPolicy(bounds, **params)


@pytest.mark.filterwarnings("ignore:The learned policy gives up")
@pytest.mark.parametrize("kind", ["ellipsoid", "box", "hull"])
def test_a_share_of_the_decisions_follows_the_chance_of_being_best(kind):
    X, y = logs()
    X["x"] = np.array([*"pqr"])[np.digitize(X["x"], [-0.5, 0.5])]
    rows, greedy = pd.DataFrame({"x": [*"pqr"]}), learner(kind).fit(X, y)
    policy = learner(kind, exploration=0.4).fit(X, y)
    evaluator = SEMRobustEvaluator(policy.bounds, policy=0).fit(X, y)
    worse = [
        evaluator.forecast(1, reference=0, where=f"x == '{it}'").probability_below(0)
        for it in rows["x"]
    ]
    explored = (policy.predict_proba(rows) - 0.6 * greedy.predict_proba(rows)) / 0.4
    assert explored[:, 0] == pytest.approx(worse, abs=0.06)
    assert np.ptp(worse) > 0.3
    assert policy.worst_case_.value == pytest.approx(evaluator.evaluate(policy).value, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("params", [{}, {"max_depth": 1}, {"features": ["adult"]}])
def test_exploring_keeps_eligibility_and_capacity_and_is_exported(params):
    X, y = logs()
    policy = learner(eligible={1: "adult"}, capacity={1: 0.2}, exploration=0.5, **params)
    chances = policy.fit(X, y + 0.2 * X["arm"]).predict_proba(X)
    assert chances.sum(axis=1) == pytest.approx(1)
    assert not chances[~X["adult"], 1].any()
    assert 0.15 < chances[:, 1].mean() <= 0.2 + 1e-5
    assert ((chances > 0) & (chances < 1)).any(axis=1).mean() > 0.2
    compact = CompactPolicy.from_json(policy.compact().to_json())
    assert compact.predict_proba(X) == pytest.approx(chances)
    assert compact.predict(X).tolist() == policy.predict(X).tolist()
    lots = np.random.default_rng(0).random(len(X))
    with sqlite3.connect(":memory:") as connection:
        X.assign(lot=lots).to_sql("people", connection)
        found = connection.execute(f"SELECT {compact.to_sql('lot')} FROM people").fetchall()
    connection.close()
    assert np.ravel(found).tolist() == (lots >= chances[:, 0]).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("depth", [None, 1])
def test_exploring_keeps_a_guardrail_that_it_would_break(depth):
    X, y = logs()
    y, graph = y + 0.3 * X["arm"], {"harm": (None, 0.3)}
    free = learner(exploration=0.5, max_depth=depth).fit(X, y)
    policy = clone(free).set_params(guardrails=graph).fit(X, y)
    evaluator = SEMRobustEvaluator(policy.bounds, policy=0).fit(X, y)
    loose, kept = (evaluator.forecast(it, variable="harm").quantile(0.95) for it in (free, policy))
    assert 0.27 < kept < 0.303 < 0.4 < loose
    assert policy.guardrails_["worst_case"].item() <= 0.3


@pytest.mark.parametrize("share", [-0.1, 1.5, "some", True])
def test_a_share_outside_zero_and_one_is_refused(share):
    with pytest.raises(ValueError, match="exploration must be a number from 0 to 1"):
        learner(exploration=share).fit(*logs(200))
