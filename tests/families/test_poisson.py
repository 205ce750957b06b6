"""Counts in every position of a graph, against an oracle that sums Poisson probabilities."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from objectives import objective_of
from oracle import Oracle, random_table, site_logs
from scipy.stats import nbinom, norm
from sklearn.linear_model import LinearRegression, PoissonRegressor

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, interop

ROLES = {"action": "act", "environment": "site"}
# The edges, the count among them, and the discrete variables' levels.
GRAPHS = {
    "outcome": ([("g", "y"), ("act", "y")], "y", {"g": [0, 1]}),
    "mediator": ([("g", "k"), ("act", "k"), ("k", "y")], "k", {"g": [0, 1]}),
    "summed": ([("g", "k"), ("act", "k"), ("k", "y")], "k", {"g": [0, 1], "y": [0, 1]}),
    "context": ([("g", "k"), ("k", "y"), ("act", "y")], "k", {"g": [0, 1], "y": [0, 1]}),
}


def fitted(position, n_rows=3000, **options):
    """An evaluator, and a function from a table of coefficients to its oracle."""
    (edges, count, levels), rng = GRAPHS[position], np.random.default_rng(1)
    table = random_table(edges, levels, rng)
    table = table[(table["variable"] != count) | (table["term"] != "noise_scale")]
    X, y = site_logs(edges, table, levels, rng, shifted=[count], n_rows=n_rows, counts=[count])
    bounds = SEMBoundEstimator(
        edges, **ROLES, families={count: "poisson"}, uncertain=[count], **options
    )
    evaluator = SEMRobustEvaluator(bounds).fit(X, y)
    return evaluator, lambda table, **more: Oracle(edges, table, levels, counts=[count], **more)


def by_count(contexts):
    return np.where(contexts["k"].isin([0, 2]), "a", "b")


@pytest.mark.parametrize("reference", [None, "a"])
@pytest.mark.parametrize("position", GRAPHS)
def test_the_worst_case_over_a_box_is_that_of_brute_force(position, reference):
    evaluator, oracle_of = fitted(position)
    policy = by_count if position == "context" else {"a": 0.3, "b": 0.7}
    worst = evaluator.evaluate(policy, reference=reference)
    oracle, table = oracle_of(worst.mechanisms), worst.mechanisms

    def value(values):
        return oracle.mean(policy, values) - (oracle.mean(reference, values) if reference else 0)

    assert worst.value == pytest.approx(value(oracle.values), abs=0.01)
    assert -np.inf < worst.lower_bound <= worst.value <= worst.nominal
    if reference is None:  # a comparison has a box of differences, which the table does not show
        ends = zip(table["lower"], table["upper"], strict=True)
        grid = [np.unique(np.linspace(low, high, 3)) for low, high in ends]
        assert worst.value == pytest.approx(min(map(value, itertools.product(*grid))), abs=0.01)


@pytest.mark.parametrize("position", GRAPHS)
def test_gradients_are_those_of_differences_and_no_sem_falls_below_the_bound(position):
    evaluator, _ = fitted(position, n_rows=300)
    objective = objective_of(evaluator.bounds_, "b", "a")
    layout, rng = objective.layout, np.random.default_rng(0)
    models = rng.uniform(layout.lower, layout.upper, (200, len(layout.lower)))
    scale = objective.sem.schema.variables[objective.sem.schema.outcome].scale
    bound = evaluator.evaluate("b", reference="a").lower_bound
    assert bound <= scale * min(map(objective.value, models))
    model = models[0]
    layout.split(model)[1][..., 0] += 2  # so that the last level, which holds the tail, counts
    steps = 1e-6 * np.eye(len(model))[objective.free]
    slopes = [(objective.value(model + it) - objective.value(model - it)) / 2e-6 for it in steps]
    found = objective.value_and_gradient(model)[1][objective.free]
    np.testing.assert_allclose(found, slopes, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("uncertainty_set", ["box", "hull", "ellipsoid"])
@pytest.mark.parametrize("position", GRAPHS)
def test_every_set_has_a_witness_a_forecast_and_an_interval(position, uncertainty_set):
    evaluator, oracle_of = fitted(position, uncertainty_set=uncertainty_set)
    evaluator = pickle.loads(pickle.dumps(evaluator))
    worst, forecast = evaluator.evaluate("b"), evaluator.forecast("b")
    assert worst.value == pytest.approx(oracle_of(worst.mechanisms).mean("b"), abs=0.01)
    assert forecast.quantile(0.01) < worst.nominal < forecast.quantile(0.99)
    rows = pd.DataFrame({"g": [0, 1], "k": [3, 0], "act": "b"})
    low, high = evaluator.bounds_.predict_interval(rows).T
    predicted = evaluator.bounds_.predict(rows)
    assert (low - 1e-9 <= predicted).all() and (predicted <= high + 1e-9).all()


def visits(seed, n_sites=6, n_rows=400, size=None):
    """The action b multiplies the mean by exp(x / 2). `size` makes the counts negative binomial."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), n_rows)
    X = pd.DataFrame({"x": rng.normal(size=len(site)), "site": site})
    X["act"] = rng.choice(["a", "b"], len(X))
    mean = np.exp(rng.normal(1, 0.3, n_sites)[site] + (X["act"] == "b") * X["x"] / 2)
    return X, rng.poisson(mean * (rng.gamma(size, 1 / size, len(X)) if size else 1))


def counted(**options):
    return SEMBoundEstimator(**ROLES, **{"families": {"y": "poisson"}} | options)


@pytest.mark.parametrize("size", [None, 1.0])
def test_coefficients_are_scikit_learns(size):
    X, y = visits(0, size=size)
    bounds = counted(uncertain=[], pooling=None, center=None).fit(X, y)
    for action, table in bounds.bounds_.query("variable == 'y'").groupby("action"):
        rows = X["act"] == action
        peer = PoissonRegressor(alpha=0, tol=1e-10).fit(X.loc[rows, ["x"]], y[rows])
        assert table["term"].tolist() == ["intercept", "x"]
        np.testing.assert_allclose(table["nominal"], [peer.intercept_, *peer.coef_], atol=1e-5)


@pytest.mark.parametrize("uncertainty_set", ["box", "hull", "ellipsoid"])
def test_the_learner_finds_the_known_best_policy(uncertainty_set):
    policy = SEMRobustPolicy(counted(uncertainty_set=uncertainty_set)).fit(*visits(0, n_rows=2000))
    rows = pd.DataFrame({"x": [-2, -0.5, 0.5, 2]})
    assert policy.predict(rows).tolist() == ["a", "a", "b", "b"]


@pytest.mark.slow
def test_forecasts_of_overdispersed_counts_keep_their_level():
    """The sites' means are lognormal, so the chance of falling below a quantile is known."""

    chances = []
    for seed in range(30):
        evaluator = SEMRobustEvaluator(counted(uncertainty_set="ellipsoid", percentile=80))
        worst = evaluator.fit(*visits(seed, n_sites=12, n_rows=150, size=1.0)).evaluate("a")
        chances.append(norm.cdf(np.log(worst.value), 1, 0.3))
    assert np.mean(chances) == pytest.approx(0.1, abs=0.04)


def test_overdispersed_counts_keep_their_share_of_zeros():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(5), 4000)
    k = rng.negative_binomial(1, 1 / (1 + np.linspace(1, 4, 5)[site]))
    X = pd.DataFrame({"k": k, "site": site, "act": rng.choice(["a", "b"], len(k))})
    y = (X["act"] == "b") + rng.normal(0, 0.01, len(k))
    bounds = counted(families={"k": "poisson"}, uncertain=["k"])
    evaluator = SEMRobustEvaluator(bounds).fit(X, y)
    worst = evaluator.evaluate(lambda contexts: np.where(contexts["k"] == 0, "b", "a"))
    assert worst.value == pytest.approx(nbinom.pmf(0, 1, 1 / 5), abs=0.015)  # Poisson's is 0.018


def test_a_bend_in_a_counts_equation_is_found():
    X, _ = visits(0)
    y = np.random.default_rng(0).poisson(np.exp(np.abs(X["x"])))
    with pytest.warns(UserWarning, match="'y' is not log-linear: it bends in 'x'"):
        counted(uncertain=["y"]).fit(X, y)


def test_a_bounds_table_of_counts_is_read_back_and_a_range_is_kept():
    X, y = visits(0)
    first = SEMRobustEvaluator(counted(uncertain=["y"]), policy="a").fit(X, y)
    stated = counted(uncertain=[], known_bounds=first.bounds_.bounds_)
    worst = first.worst_case_
    again = SEMRobustEvaluator(stated, policy="a").fit(X, y).worst_case_
    assert again.value == pytest.approx(worst.value)
    floor = (worst.value + worst.nominal) / 2
    kept = SEMRobustEvaluator(counted(value_ranges={"y": (floor, None)}), policy="a").fit(X, y)
    assert kept.worst_case_.value == pytest.approx(floor, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, lambda y: y - 1, "'y' cannot have the family 'poisson': -1 is no whole number"),
        ({}, lambda y: y - 0.5, r"-0\.5 is negative"),
        ({}, lambda y: 0 * y, "never above zero"),
        ({"families": {"y": "gamma"}}, np.copy, "family of 'y' must be one of 'linear'"),
        ({"families": {"why": "poisson"}}, np.copy, "families names 'why'"),
        ({"families": {"act": "poisson"}}, np.copy, "families names 'act'"),
        ({"categorical": ["y"]}, np.copy, "`categorical` lists 'y'"),
        (
            {"uncertainty_set": "hull", "mechanisms": {"y": LinearRegression()}},
            np.copy,
            "`mechanisms` takes only linear and multinomial",
        ),
    ],
)
def test_bad_counts_and_families_are_refused(options, change, message):
    X, y = visits(0, n_rows=30)
    with pytest.raises(ValueError, match=message):
        counted(**options).fit(X, change(y))


def test_what_knows_only_the_papers_families_refuses_counts():
    X, y = visits(0, n_rows=50)
    with pytest.raises(ValueError, match="method='two-stage' takes only linear and multinomial"):
        SEMRobustEvaluator(counted(), method="two-stage").fit(X, y)
    pytest.importorskip("dowhy")
    with pytest.raises(ValueError, match="to_gcm takes only linear and multinomial"):
        interop.to_gcm(counted().fit(X, y))
