"""Each baseline's value against an answer that is found another way."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize
from scipy.special import rel_entr

from sklearn_semrobust.baselines import (
    DROEvaluator,
    FactoredDROEvaluator,
    NominalEvaluator,
    WorstEnvironmentEvaluator,
)
from sklearn_semrobust.metrics import policy_value

ROLES = {"action": "arm", "environment": "site"}
# SLSQP, which solves the primals, steps a hair outside its bounds.
pytestmark = pytest.mark.filterwarnings("ignore:Values in x were outside bounds")


def primal(values, mass, radius):
    """Minimise over the distributions themselves."""
    mass = np.asarray(mass) / np.sum(mass)
    improved = partial(
        minimize,
        lambda q: q @ values,
        jac=lambda q: values,
        method="SLSQP",
        bounds=[(1e-12, 1)] * len(mass),
        constraints=[
            {"type": "eq", "fun": lambda q: q.sum() - 1},
            {
                "type": "ineq",
                "fun": lambda q: radius - rel_entr(q, mass).sum(),
                "jac": lambda q: -np.log(q / mass) - 1,
            },
        ],
        tol=1e-10,
        options={"maxiter": 1000},
    )
    found = improved(improved(mass).x)  # older SciPy's first run stops early
    assert found.success
    return found.fun


def in_ball(y, radius, weights=None):
    X = pd.DataFrame({"x": np.zeros(len(y))})
    return DROEvaluator(radius=radius).fit(X, y, weights).worst_case_.value


@pytest.fixture(scope="module")
def logs():
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=1500), rng.integers(3, size=1500)
    treated = rng.random(1500) < 1 / (1 + np.exp(-x / 2))
    X = pd.DataFrame({"x": x, "arm": np.where(treated, "b", "a"), "site": site})
    return X, site + x * treated + rng.normal(size=1500)


@pytest.mark.parametrize("radius", [0.001, 0.1, 1.0])
def test_kl_value_of_a_random_policy_solves_the_primal(radius):
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"arm": ["a", "b"] * 6, "p": rng.uniform(0.3, 0.7, 12)})
    y, counts = rng.normal(size=12), rng.integers(5, 20, 12)
    evaluator = DROEvaluator(action="arm", propensity="p", radius=radius).fit(X, y, counts)
    mass = counts * np.tile([0.3, 0.7], 6) / X["p"].to_numpy()
    value = evaluator.evaluate({"a": 0.3, "b": 0.7}).value
    assert value == pytest.approx(primal(y, mass, radius), abs=1e-5)


def test_kl_value_reaches_the_lowest_reward_at_the_boundary():
    y, edge = np.array([2.0, 3, 5, 9]), np.log(4)
    assert [in_ball(y, radius) for radius in (edge + 1e-12, 50, np.inf)] == [2, 2, 2]
    assert 2 < in_ball(y, edge - 1e-9) < 2 + 1e-8
    assert in_ball(np.full(4, 7.0), 1) == 7


@pytest.mark.parametrize("unit", [1e-150, 1, 1e150])
def test_kl_value_holds_in_any_units_and_with_a_wild_reward(unit):
    assert in_ball(unit * np.array([0, 1, 1e12]), 0.6) / unit == pytest.approx(
        primal(np.array([0, 1.0]), [1, 1], 0.6 - np.log(1.5)), rel=1e-5
    )


@pytest.mark.parametrize("policy", [None, "b", lambda X: np.where(X["x"] > 0, "b", "a")])
def test_plain_values_are_the_off_policy_estimates(logs, policy):
    plain = policy_value(policy, *logs, **ROLES)
    lowest = WorstEnvironmentEvaluator(**ROLES).fit(*logs).evaluate(policy)
    assert lowest.value == pytest.approx(plain.by_environment["value"].min())
    assert lowest.nominal == pytest.approx(plain.value)
    for evaluator in NominalEvaluator(**ROLES), DROEvaluator(**ROLES, radius=0):
        assert evaluator.fit(*logs).evaluate(policy).value == pytest.approx(plain.value)
    modelled = FactoredDROEvaluator(**ROLES, context_radius=0, reward_radius=0).fit(*logs)
    estimate = modelled.evaluate(policy)
    assert estimate.value == estimate.nominal == pytest.approx(plain.value, abs=2 * plain.std_error)


@pytest.mark.parametrize("radii", [(0, 0), (0.2, 0), (0, 0.1), (0.05, 0.3)])
def test_factored_value_solves_the_joint_primal(radii):
    rewards, chances = np.array([0.0, 1, 4]), np.array([0.25, 0.75])
    counts = np.random.default_rng(2).integers(12, 90, size=(3, 2, 3))
    contexts = counts.sum(axis=(1, 2)) / counts.sum()
    cells = counts / counts.sum(axis=2, keepdims=True)
    X = pd.MultiIndex.from_product([list("uvw"), list("ab"), rewards], names=["x", "arm", "y"])
    X = X.to_frame(index=False)
    y = X.pop("y")
    evaluator = FactoredDROEvaluator(action="arm", context_radius=radii[0], reward_radius=radii[1])
    value = evaluator.fit(X, y, counts.ravel()).evaluate({"a": 0.25, "b": 0.75}).value

    def split(z):
        return z[:3] if radii[0] else contexts, z[3:].reshape(3, 2, 3) if radii[1] else cells

    def slack(z):
        moved = rel_entr(split(z)[1], cells).sum(axis=2)
        return np.append(radii[1] - moved, radii[0] - rel_entr(split(z)[0], contexts).sum())

    direct = minimize(
        lambda z: split(z)[0] @ (split(z)[1] @ rewards @ chances),
        np.append(contexts, cells),
        method="SLSQP",
        bounds=[(1e-9, 1)] * 21,
        constraints=[
            {"type": "eq", "fun": lambda z: z.reshape(7, 3).sum(axis=1) - 1},
            {"type": "ineq", "fun": slack},
        ],
        tol=1e-11,
    )
    assert value == pytest.approx(direct.fun, abs=1e-5)


def test_factored_value_with_normal_contexts_and_noise():
    # Within a divergence r, a normal's mean falls by sqrt(2 r) standard deviations.
    rng = np.random.default_rng(3)
    X = pd.DataFrame({"x": rng.normal(size=20_000), "arm": rng.choice(["a", "b"], 20_000)})
    y = 2 * X["x"] + 6 * (X["arm"] == "b") + rng.normal(size=20_000)
    evaluator = FactoredDROEvaluator(action="arm", context_radius=0.125, reward_radius=0.5)
    assert evaluator.fit(X, y).evaluate("b").value == pytest.approx(6 - 2 * 0.5 - 1, abs=0.08)
    # The ball around the contexts must not also choose among the logging policy's actions.
    assert evaluator.evaluate(None).value == pytest.approx(3 - 2 * 0.5 - 1, abs=0.08)


def test_factored_value_with_two_rewards_and_a_continuous_context():
    x = np.linspace(0.2, 0.8, 13)
    X, y = pd.DataFrame({"x": np.tile(x, 2)}), np.repeat([5, 3], 13)
    counts = np.append(x, 1 - x) * 20_000
    X.loc[26], y, counts = 0.501, np.append(y, 5), np.append(counts, 1)  # too rare for a table
    evaluator = FactoredDROEvaluator(context_radius=0, reward_radius=0.1).fit(X, y, counts)
    lowest = [brentq(lambda q, p=p: rel_entr([q, 1 - q], [p, 1 - p]).sum() - 0.1, 0, p) for p in x]
    assert evaluator.worst_case_.value == pytest.approx(3 + 2 * np.mean(lowest), abs=1e-3)


def test_radii_are_the_largest_divergences_and_count_unlabelled_sites():
    X = pd.DataFrame({"x": [0, 1] * 3, "site": [0, 0, 1, 1, 2, 2]})
    y, counts = [0, 1, 0, 1, np.nan, np.nan], 1e6 * np.array([3, 7, 7, 3, 1, 9])
    rewards, contexts = (rel_entr([p, 1 - p], 0.5).sum() for p in (0.3, 0.1))
    factored = FactoredDROEvaluator(environment="site").fit(X, y, counts)
    assert factored.reward_radius_ == pytest.approx(rewards, rel=1e-4)
    assert factored.context_radius_ == pytest.approx(contexts, rel=1e-4)
    for radius, expected in ("reward", rewards), ("joint", rewards + contexts):
        ball = DROEvaluator(environment="site", radius=radius).fit(X, y, counts)
        assert ball.radius_ == pytest.approx(expected, rel=1e-4)


def test_context_radius_of_normal_sites():
    rng = np.random.default_rng(4)
    target = np.arange(20_000) < 10_000
    x = np.where(target, rng.normal(1, 0.5, 20_000), rng.normal(size=20_000))
    evaluator = FactoredDROEvaluator(environment="site", reward_radius=0)
    evaluator.fit(pd.DataFrame({"x": x, "site": target}), np.where(target, np.nan, x))
    assert evaluator.context_radius_ == pytest.approx(np.log(2) + 1.25 / 2 - 0.5, abs=0.05)


def test_small_sites_that_are_alike_leave_the_radii_small():
    # The plain histograms of 25 rows would be about 0.3 apart.
    rng = np.random.default_rng(5)
    X = pd.DataFrame({"x": rng.normal(size=2000), "site": np.arange(2000) % 80})
    evaluator = FactoredDROEvaluator(environment="site").fit(X, rng.normal(size=2000))
    assert max(evaluator.context_radius_, evaluator.reward_radius_) < 0.02


def test_an_unmatched_site_is_valued_as_the_metrics_do(logs):
    X = logs[0].assign(arm=logs[0]["arm"].mask(logs[0]["site"] == 0, "a"))
    with pytest.warns(UserWarning) as caught:
        value = WorstEnvironmentEvaluator(**ROLES, policy="b").fit(X, logs[1]).worst_case_.value
        plain = policy_value("b", X, logs[1], **ROLES)
    assert "matches no logged action in the environment 0" in str(caught[0].message)
    assert value == pytest.approx(plain.by_environment["value"].min())
