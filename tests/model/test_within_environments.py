"""Actions whose shares differ are compared within environments, and few environments say so."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

ROLES = {"action": "arm", "environment": "month"}
SETS = ["box", "hull", "ellipsoid"]
# Several tests leave a drift undeclared on purpose, which the logs then refute.
pytestmark = pytest.mark.filterwarnings("ignore:.*The model takes 'y'.* as stable")


def ramp(seed=0, n=12_000):
    """The new arm's share rises from 5% to 95%."""
    rng = np.random.default_rng(seed)
    month = rng.integers(6, size=n)
    new = rng.random(n) < 0.05 + 0.18 * month
    X = pd.DataFrame(
        {"month": month, "age": rng.normal(size=n), "arm": np.where(new, "new", "old")}
    )
    return rng, X, month, new


def gain(X, y, graph=None, **params):
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(graph, **ROLES, **params), policy="old")
    return evaluator.fit(X, y).evaluate("new", reference="old").nominal


def within(y, month, *columns):
    """The first column's coefficient in a regression with an intercept for each month."""
    return np.linalg.lstsq(np.column_stack([*columns, np.eye(6)[month]]), y, rcond=None)[0][0]


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("uncertain", ["auto", ["age"], []])
def test_a_drift_is_not_credited_to_the_arm_that_grows_with_it(kind, uncertain):
    rng, X, month, new = ramp()
    y = 0.06 * month**2 - 0.2 * new + rng.normal(size=len(X))
    params = {"uncertainty_set": kind, "uncertain": uncertain}
    assert gain(X, y, **params) == pytest.approx(within(y, month, new, X["age"]), abs=0.02)
    assert set(SEMRobustPolicy(SEMBoundEstimator(**ROLES, **params)).fit(X, y).predict(X)) == {
        "old"
    }


@pytest.mark.slow
@pytest.mark.parametrize("params", [{}, {"uncertain": ["y"]}, {"uncertainty_set": "ellipsoid"}])
def test_a_drift_in_clicks_that_the_test_misses(params):
    errors = []
    for seed in range(8):
        rng, X, month, new = ramp(seed)
        y = 1.0 * (rng.random(len(X)) < 0.03 + 0.003 * month - 0.003 * new)
        errors.append(gain(X, y, **params) - within(y, month, new))
    assert abs(np.mean(errors)) < 0.001  # pooling the months is off by 0.006


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("binary", [False, True])
def test_nor_is_it_credited_to_a_mediator(kind, binary):
    rng, X, month, new = ramp()
    X["m"], y = 2 * new + rng.normal(size=len(X)), 0.3 * month
    y = rng.random(len(X)) < expit(y - 1) if binary else y + rng.normal(size=len(X))
    found = gain(X, y, [("arm", "m"), ("m", "y")], uncertainty_set=kind, uncertain=[])
    assert found == pytest.approx(2 * within(1.0 * y, month, X["m"]), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    "params",
    [{"pooling": None}, {"uncertainty_set": "hull", "mechanisms": HistGradientBoostingRegressor()}],
)
@pytest.mark.filterwarnings("ignore:The mechanism of 'y' is not linear")
def test_nor_without_pooling_or_with_a_users_model(params):
    rng, X, month, new = ramp(n=6000)
    y = 0.3 * month - 0.2 * new + np.cos(2 * X["age"]) + rng.normal(0, 0.3, len(X))
    assert gain(X, y, uncertain=[], **params) == pytest.approx(-0.2, abs=0.06)


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.filterwarnings("ignore:The environments .* lack an action")
def test_actions_that_never_meet_are_compared_between_environments_with_a_warning(kind):
    rng, X, month, _ = ramp()
    X["arm"] = np.where(month % 2, "new", "old")
    with pytest.warns(UserWarning, match="compared between environments"):
        found = gain(X, 0.5 * (month % 2) + rng.normal(size=len(X)), uncertainty_set=kind)
    assert found == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("count", [1, 2, 4, 5])
def test_the_box_and_the_hull_warn_once_of_few_environments(kind, count):
    rng, X, month, _ = ramp(n=600)
    X["month"], X["arm"] = month % count, rng.choice(["new", "old"], len(X))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gain(X, rng.normal(size=len(X)), uncertainty_set=kind)
    chances = [str(it.message) for it in caught if f"1 in {count + 1}" in str(it.message)]
    assert len(chances) == (kind != "ellipsoid" and count < 5)
    assert all("uncertainty_set='ellipsoid'" in message for message in chances)
