"""Bounds from SEMs that are written as dicts."""

import numpy as np
import pandas as pd
import pytest
from oracle import CLINIC_EDGES, clinics

from sklearn_semrobust import SEMBoundEstimator
from sklearn_semrobust.interop import bounds_from_models

pytestmark = pytest.mark.filterwarnings("ignore:known_bounds for .* lie far:UserWarning")


def intervals(table):
    keys = table[["variable", "level", "action", "term"]].itertuples(index=False)
    ends = zip(table["lower"], table["upper"], strict=True)
    return {tuple(filter(None, key)): pair for key, pair in zip(keys, ends, strict=True)}


def test_an_absent_edge_is_zero_and_anything_else_absent_is_open():
    first = {"y": {"intercept": 1, "x": 2, "noise_scale": 3}, "x": {"intercept": 5}}
    second = {"y": {"a": {"intercept": 4, "w": -1}}}
    assert intervals(bounds_from_models([first, second])) == {
        ("y", "intercept"): (1, 1),
        ("y", "x"): (2, 2),
        ("y", "w"): (0, 0),
        ("y", "noise_scale"): (3, 3),
        ("y", "a", "intercept"): (1, 4),
        ("y", "a", "x"): (0, 2),
        ("y", "a", "w"): (-1, 0),
        ("y", "a", "noise_scale"): (3, 3),
        ("x", "intercept"): (5, 5),
    }
    assert set(bounds_from_models([first, second], variables="x")["variable"]) == {"x"}


def test_intercepts_are_compared_at_the_center():
    lines = [{"y": {"intercept": 0, "x": 2}}, {"y": {"intercept": 10, "x": 1}}]
    table = bounds_from_models(lines, center=pd.Series({"x": 10}))
    assert intervals(table) == {("y", "intercept"): (20, 20), ("y", "x"): (1, 2)}
    assert table["center"].iloc[1] == 10


@pytest.mark.parametrize("center", ["mean", "min", None])
@pytest.mark.parametrize("point", [None, {"age": 55}], ids=str)
def test_the_estimator_reproduces_a_written_model_whatever_its_center(center, point):
    X, y = clinics()
    model = {
        "m": {"a": {"intercept": 1}, "b": {"intercept": -12, "age": 0.2}},
        "y": {"intercept": 3, "m": 2, "ward=north": -1, "ward=west": 0.5},  # and no age
    }
    known = bounds_from_models([model], action="act", graph=CLINIC_EDGES, center=point)
    bounds = SEMBoundEstimator(CLINIC_EDGES, action="act", center=center, known_bounds=known)
    m = np.where(X["act"] == "a", 1, 0.2 * X["age"] - 12)
    expected = 3 + 2 * m + X["ward"].map({"east": 0, "north": -1, "west": 0.5})
    np.testing.assert_allclose(bounds.fit(X, y).predict(X), expected, atol=1e-9)


def test_slopes_without_an_intercept_pivot_at_the_estimators_center():
    X, y = clinics()
    known = bounds_from_models([{"m": {"age": 0.1}}, {"m": {"age": 0.3}}])
    table = SEMBoundEstimator(CLINIC_EDGES, action="act", known_bounds=known).fit(X, y).bounds_
    np.testing.assert_allclose(table.query("term == 'age'")["center"], X["age"].mean())


def test_levels_have_their_own_log_odds():
    X, y = clinics()
    odds = [{"ward=east": {"intercept": v}, "ward=west": {"intercept": 0}} for v in (-0.2, 0.4)]
    bounds = SEMBoundEstimator(CLINIC_EDGES, action="act", known_bounds=bounds_from_models(odds))
    assert intervals(bounds.fit(X, y).bounds_.query("variable == 'ward'")) == {
        ("ward", "east", "intercept"): (-0.2, 0.4),
        ("ward", "west", "intercept"): (0, 0),
    }


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ({"y": {"x": 1}}, {}, "must be a list"),
        ([], {}, "no equation"),
        (["y = 2x"], {}, r"models\[0\] is a str"),
        ([{"y": 2}], {}, "'y' is 2"),
        ([{"y": {"x": 1}}, {"y": {"x": np.nan}}], {}, r"models\[1\], the term 'x' of 'y'"),
        ([{"y": {"noise_scale": -1}}], {}, "negative noise_scale"),
        ([{"y": {"act=b": 1}}], {"action": "act"}, "one equation per action"),
        ([{"y": {"s": 1}}, {"y": {"s=m": 1}}], {}, "both as a number and by level"),
        ([{"s": {"x": 1}}, {"s=m": {"x": 1}}], {}, "some are not"),
        ([{"y": {"x": 1}}], {"variables": ["z"]}, "names 'z'"),
        ([{"y": {"age": 1}}], {"center": {"agee": 1}}, "Did you mean 'age'"),
        ([{"y": {"x": 1}}], {"center": "mean"}, "center must map"),
        ([{"y": {"x": 1}}], {"graph": [("w", "y")]}, "the parents 'x'"),
    ],
)
def test_faulty_input_is_named(models, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bounds_from_models(models, **options)
