"""A pilot's value, against closed forms and against exact updates of the forecast's worlds."""

import numpy as np
import pytest
from drawn_sites import ROLES, fitted, layout, two_arms
from related_logs import evaluator_of, logs_of
from scipy.special import expit
from scipy.stats import norm

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator
from sklearn_semrobust._results.comparing.pilots import Pilots

SIZES = [20, 100, 1000]


def closed_form(evaluator, size, environment=None, arms="ab", noise=1.0):
    """For normal means of two arms, each seen in half of the rows."""
    a, b = (evaluator.forecast(it, environment=environment).draws for it in arms)
    prior = np.cov(a, b)
    with_lead = prior @ [-1, 1]
    spread = np.sqrt(with_lead @ np.linalg.solve(prior + 2 * noise / size * np.eye(2), with_lead))
    z = abs(np.mean(b - a)) / spread
    return spread * (norm.pdf(z) - z * norm.sf(z))


@pytest.fixture(scope="module")
def logs():
    X, y, _ = two_arms(60, 200)
    kept = (X["site"] > 0) | (X.index < 10)
    return X[kept], (y - 0.35 * (X["act"] == "b"))[kept]


@pytest.mark.parametrize("environment", [None, 0])
@pytest.mark.parametrize("kind", ["box", "hull", "ellipsoid"])
def test_two_normal_arms_have_the_closed_form(logs, kind, environment):
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(**ROLES, uncertainty_set=kind)).fit(*logs)
    table = evaluator.pilot_value(["a", "b"], SIZES, environment=environment)
    expected = [closed_form(evaluator, it, environment) for it in SIZES]
    assert table["gain"].tolist() == pytest.approx(expected, rel=0.05)
    perfect = closed_form(evaluator, np.inf, environment)
    assert table.attrs["perfect_gain"] == pytest.approx(perfect, rel=0.05)
    assert table["share"].is_monotonic_increasing


def test_a_described_site_has_it_too_though_its_attribute_is_a_parent():
    rng = np.random.default_rng(0)
    size = rng.normal(size=60)
    level, gain = rng.normal([size, 0.3 * size - 0.6], 0.3)
    X, y = logs_of({"site": range(60), "size": size}, level, gain)
    evaluator, there = evaluator_of(X, y, "site", graph=None), {"size": 2.0}
    expected = [closed_form(evaluator, it, there, (0, 1)) for it in SIZES]
    gains = evaluator.pilot_value([0, 1], SIZES, environment=there)["gain"]
    assert gains.tolist() == pytest.approx(expected, rel=0.05)


def test_rows_in_clusters_count_for_less(logs):
    (X, y), copies = logs, logs[0].index.repeat(4)
    evaluator = fitted(X.loc[copies].assign(person=copies), y[copies], cluster="person")
    gain = evaluator.pilot_value(["a", "b"], 100)["gain"].item()
    assert gain == pytest.approx(closed_form(evaluator, 100, noise=4), rel=0.05)


@pytest.mark.parametrize("family", ["multinomial", "poisson", "tweedie"])
def test_three_policies_behind_a_link_gain_what_exact_updates_do(family):
    rng, site, X = layout(40, 300)
    X["x"], treated = rng.integers(2, size=len(X)), X["act"] == "b"
    level, effect = rng.normal(0, 0.3, (2, 40))[:, site]
    predictor, is_binary = level + treated * (effect + 0.2 * X["x"] - 0.1), family == "multinomial"
    y = rng.binomial(1, expit(predictor)) if is_binary else rng.poisson(np.exp(predictor))
    evaluator = fitted(X, y, uncertain=["y"], families={"y": family})
    policies = ["a", "b", lambda X: np.where(X["x"] == 1, "b", "a")]
    values = np.column_stack([evaluator.forecast(it).draws for it in policies])
    cells = [evaluator.forecast(it, where=f"x == {x}").draws for it in "ab" for x in (0, 1)]
    means, rows = np.column_stack(cells), np.array([40, 20, 20, 40])
    if is_binary:
        events = rng.binomial(rows, means)
        likelihood = events @ np.log(means).T + (rows - events) @ np.log1p(-means).T
    else:
        likelihood = rng.poisson(rows * means) @ np.log(means).T - means @ rows
    np.fill_diagonal(likelihood, -np.inf)  # a world must not vouch for itself
    chosen = (np.exp(likelihood - likelihood.max(axis=1, keepdims=True)) @ values).argmax(axis=1)
    regrets = values.max(axis=1, keepdims=True) - values
    left = regrets[np.arange(len(values)), chosen]
    gain = evaluator.pilot_value(policies, 120)["gain"].item()
    error = left.std() / np.sqrt(len(left))
    assert gain == pytest.approx(regrets.mean(axis=0).min() - left.mean(), abs=3 * error)


def test_a_mediator_that_carries_the_effect_is_worth_its_own_precision():
    rng, site, X = layout(60, 200)
    level, effect = rng.normal(0, 0.3, (2, 60))[:, site]
    X["m"] = rng.normal(level + effect * (X["act"] == "b"))
    evaluator = fitted(X, rng.normal(X["m"]), [("act", "m"), ("m", "y")], uncertain=["m"])
    gain = evaluator.pilot_value(["a", "b"], 40)["gain"].item()
    assert gain == pytest.approx(closed_form(evaluator, 40, noise=1), rel=0.05)


def test_a_policy_that_is_there_twice_or_a_mixture_adds_nothing(logs):
    evaluator = fitted(*logs)
    assert not evaluator.pilot_value(["a", "a"], 50).to_numpy().any()
    pair = evaluator.pilot_value(["a", "b"], 100)["gain"].item()
    for more in ["a", "b"], [{"a": 0.5, "b": 0.5}], [None]:
        table = evaluator.pilot_value(["a", "b", *more], 100)
        assert table["gain"].item() == pytest.approx(pair, rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "environment", "message"),
    [
        ((["a"], 10), None, "two or more"),
        (("ab", 10), None, "list of policies"),
        ((["a", "b"], []), None, "sizes must be a whole number"),
        ((["a", "b"], [10, 1]), None, "at least 2; got 1"),
        ((["a", "b"], 10), [0, 1], "one environment"),
    ],
)
def test_bad_arguments_are_refused(arguments, environment, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(*two_arms(4, 40)[:2]).pilot_value(*arguments, environment=environment)


def test_a_pilot_that_gains_nothing_switches_nothing():
    """The lead is a rare harm's chance times a share of it, which is nearly always positive."""
    level, effect = np.random.default_rng(0).normal(size=(2, 2000))
    values = -np.exp(2 * level[:, None]) * np.column_stack(
        [np.exp(effect / 4 - 0.7), 1 + 0 * level]
    )
    pilots = Pilots(values, np.column_stack([level, effect]) / 30, 0)
    assert pilots.perfect_gain > 0
    assert pilots.figures(1000) == (0, 0, 0)
