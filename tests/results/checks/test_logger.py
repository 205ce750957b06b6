"""The logs test what the user says of how the actions were chosen."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from sklearn_semrobust import ModelMismatchWarning, SEMBoundEstimator
from sklearn_semrobust.metrics import policy_value

ROLES = {"action": "arm", "environment": "site"}


def logs(slope, n=10_000):
    """The logger reads x with that slope. The arms are alike."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.arange(n) % 10, "x": rng.normal(size=n)})
    chance = expit(slope * X["x"])
    new = rng.random(n) < chance
    X["arm"] = np.where(new, "new", "old")
    return rng, X, rng.normal(X["x"]), new, np.where(new, chance, 1 - chance)


@pytest.mark.parametrize("column", ["numbers", "labels"])
def test_a_context_that_a_randomised_action_moves(column):
    rng, X, y, new, _ = logs(0)
    X["mood"] = rng.normal(0.5 * new)
    X["mood"] = X["mood"] if column == "numbers" else np.where(X["mood"] > 0, "glad", "sad")
    bounds = SEMBoundEstimator([("x", "y"), ("mood", "y"), ("arm", "y")], **ROLES)
    with pytest.warns(ModelMismatchWarning, match="add the edge arm -> mood.*add mood -> arm"):
        bounds.fit(X, y)


@pytest.mark.parametrize("slope", [0, 1])
def test_logged_propensities_tell_it_from_a_context_that_the_logger_read(slope):
    rng, X, y, new, chances = logs(slope)
    bounds = SEMBoundEstimator(**ROLES)
    bounds.fit(X, y, propensity=chances)
    with pytest.warns(
        ModelMismatchWarning, match="propensities say that 'mood'.*by .0.[45]"
    ) as said:
        bounds.fit(X.assign(mood=rng.normal(0.5 * new)), y, propensity=chances)
    assert "'x'" not in str(said[0].message)


def test_a_missing_edge_into_the_action_is_told_from_a_proxy_of_its_parent():
    rng, X, y, _, _ = logs(1)
    X["proxy"] = rng.normal(X["x"], 0.5)
    edges = [("x", "y"), ("proxy", "y"), ("arm", "y")]
    assert SEMBoundEstimator([*edges, ("x", "arm")], **ROLES).fit(X, y).uncertain_ == []
    with pytest.warns(ModelMismatchWarning, match="no edge x -> arm"):
        SEMBoundEstimator([*edges, ("proxy", "arm")], **ROLES).fit(X, y)


@pytest.mark.parametrize("graph", [None, [("x", "y")]])
def test_a_graph_without_the_action_says_nothing_of_the_logger(graph):
    _, X, y, _, _ = logs(1)
    table = SEMBoundEstimator(graph, **ROLES).fit(X, y).bounds_.query("variable == 'y'")
    assert table.query("term == 'intercept'")["nominal"].tolist() == pytest.approx([0, 0], abs=0.06)


def with_gaps(slope, labels=False):
    rng, X, y, _, chances = logs(slope, 20_000)
    X["x"] = np.where(X["x"] > 0, "high", "low") if labels else X["x"]
    X["x"] = X["x"].mask(rng.random(len(X)) < 0.3)
    return X, y, chances


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("method", ["bounds", "snipw", "dr"])
def test_gaps_in_a_confounder_warn(method, labels):
    X, y, _ = with_gaps(1, labels)
    with pytest.warns(ModelMismatchWarning, match=r"'x' predicts the action.*30% .* \+0\.[78]"):
        if method == "bounds":
            SEMBoundEstimator(**ROLES).fit(X, y)
        else:
            policy_value("new", X, y, reference="old", **ROLES, method=method)


@pytest.mark.parametrize("why", ["randomised", "propensities", "the logger lacked it too"])
def test_gaps_that_confound_nothing_do_not(why):
    X, y, chances = with_gaps(why == "propensities")
    if why == "the logger lacked it too":
        new = np.random.default_rng(1).random(len(X)) < expit(X["x"].fillna(0))
        X["arm"] = np.where(new, "new", "old")
    keywords = {"propensity": chances} if why == "propensities" else {}
    bounds = SEMBoundEstimator(**ROLES).fit(X, y, **keywords)
    gain = bounds.predict(X.assign(arm="new")) - bounds.predict(X.assign(arm="old"))
    assert gain.mean() == pytest.approx(0, abs=0.06)
