"""The Taylor approximation, where the mean reward is exactly quadratic in the shifts."""

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust.baselines import TaylorEvaluator

NODES, MASS = np.polynomial.hermite_e.hermegauss(5)


def normal_sites(shifts, reward):
    """u ~ N(a, 1) and v ~ N(u + b, 1), by exact quadrature. Only a = b = 0 has rewards."""
    first, second = (grid.ravel() for grid in np.meshgrid(NODES, NODES))
    X = pd.concat(
        pd.DataFrame({"u": first + a, "v": first + a + second + b, "site": site})
        for site, (a, b) in enumerate([(0, 0), *shifts])
    )
    counts = (np.tile(np.outer(MASS, MASS).ravel(), len(shifts) + 1) * 1e8).round()
    return X, reward(X["u"], X["v"]).where(X["site"] == 0), counts


@pytest.mark.parametrize("uncertainty_set", ["box", "ellipsoid"])
@pytest.mark.parametrize(
    "reward",
    [
        lambda u, v: (u - 0.3) ** 2 + (v - 0.2) ** 2,
        lambda u, v: u * v - 3 * u**2 + v,
        lambda u, v: u * v - 2 * v**2,
        lambda u, v: 2 * u - v / 2,
    ],
    ids=["inside", "saddle", "no gradient", "linear"],
)
def test_quadratic_rewards_are_exact(reward, uncertainty_set):
    X, y, counts = normal_sites([(1, 0), (-1, 0), (0, 0.5), (0, -0.5)], reward)
    graph = [("u", "v"), ("u", "y"), ("v", "y")]
    evaluator = TaylorEvaluator(
        graph, environment="site", uncertain=["u", "v"], uncertainty_set=uncertainty_set
    ).fit(X, y, counts)
    a, b = np.meshgrid(*[np.linspace(-1, 1, 601)] * 2)
    if uncertainty_set == "ellipsoid":
        a, b = np.array([a, b]) / np.maximum(np.hypot(a, b), 1)
    nominal = np.average(y[:25], weights=counts[:25])
    lowest = (reward(a, a + b / 2) - reward(0, 0) + nominal).min()
    assert evaluator.evaluate().nominal == pytest.approx(nominal)
    assert evaluator.evaluate().value == pytest.approx(lowest, abs=1e-4)


def test_two_binary_shifts_combine_exactly():
    rows = [
        (u, v, site, 1e8 * (p if u else 1 - p) * (q if v else 1 - q))
        for site, (p, q) in enumerate([(0.5, 0.4), (0.9, 0.4), (0.5, 0.8)])
        for u in (0, 1)
        for v in (0, 1)
    ]
    X = pd.DataFrame(rows, columns=["u", "v", "site", "count"])
    counts, y = X.pop("count").round(), (-X["u"] * X["v"]).where(X["site"] == 0)
    evaluator = TaylorEvaluator(environment="site", uncertain=["u", "v"]).fit(X, y, counts)
    assert evaluator.worst_case_.value == pytest.approx(-0.9 * 0.8, abs=1e-5)


def test_finds_the_shifted_outcome_and_refuses_other_policies():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"x": rng.normal(size=3000), "arm": rng.choice(["a", "b"], 3000), "site": [0, 1, 2] * 1000}
    )
    y = X["x"] + X["site"] + rng.normal(size=3000)
    evaluator = TaylorEvaluator(action="arm", environment="site").fit(X, y)
    assert "y" in evaluator.uncertain_
    assert evaluator.worst_case_.value == pytest.approx(0, abs=0.1)
    with pytest.raises(ValueError, match="only the logging policy"):
        evaluator.evaluate("a")


def test_warns_of_a_shift_that_reweighting_cannot_reach():
    X, y, counts = normal_sites([(1, 0)], lambda u, v: u + v)
    with pytest.warns(UserWarning, match="shifts of 'y' are left out"):
        evaluator = TaylorEvaluator(environment="site", uncertain=["y"]).fit(X, y, counts)
    assert evaluator.worst_case_.value == evaluator.worst_case_.nominal


def test_mechanisms_that_shift_together_are_not_counted_twice():
    rng = np.random.default_rng(1)
    site = np.arange(6000) % 3
    X = pd.DataFrame({"u": rng.normal(site), "v": rng.normal(site), "site": site})
    evaluator = TaylorEvaluator(environment="site", uncertain=["u", "v"]).fit(X, X["u"] + X["v"])
    assert evaluator.worst_case_.value == pytest.approx(0, abs=0.1)


def test_value_stops_at_the_lowest_logged_reward():
    X, y, counts = normal_sites([(-50, 0)], lambda u, v: u)
    evaluator = TaylorEvaluator(environment="site", uncertain=["u"]).fit(X, y, counts)
    assert evaluator.worst_case_.value == y.min()
