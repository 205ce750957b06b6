"""The hull against enumeration with fits and means that share no code with the package."""

import itertools

import numpy as np
import pandas as pd
import pytest
from objectives import objective_of
from oracle import MIXED_EDGES, MIXED_LEVELS, Oracle, known, random_table, site_logs
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    sweep_percentiles,
)
from sklearn_semrobust._evaluator import solving_of
from sklearn_semrobust._sets.hull import minimum as hull_minimum

CHAIN = [("x", "m"), ("act", "m"), ("m", "y"), ("x", "y")]
HULL = {"action": "act", "environment": "site", "uncertainty_set": "hull", "uncertain": "all"}


def chain_logs(seed, n_sites=4):
    rng = np.random.default_rng(seed)
    table = random_table(CHAIN, {}, rng)
    shifted = ["x", "m", "y"]
    return site_logs(CHAIN, table, {}, rng, shifted=shifted, n_sites=n_sites, n_rows=300, spread=1)


def least_squares(target, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(target)), *columns]), target, rcond=None)[0]


def chain_values(X, y, action):
    """The mean reward for every choice of a site for x, m and y."""
    fits = {}
    for site, rows in X.assign(y=y).groupby("site"):
        arm = rows[rows["act"] == action]
        fits[site] = least_squares(arm.m, arm.x), least_squares(rows.y, rows.m, rows.x)
    values = {}
    for sites in itertools.product(fits, repeat=3):
        x = X.loc[X["site"] == sites[0], "x"].mean()
        values[sites] = fits[sites[2]][1] @ [1, fits[sites[1]][0] @ [1, x], x]
    return pd.Series(values)


@pytest.fixture
def no_enumeration(monkeypatch):
    monkeypatch.setattr(hull_minimum, "can_enumerate", lambda objective, axes: False)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("enumerated", [True, False])
def test_the_minimum_and_its_sites_are_those_of_enumeration(seed, enumerated, request):
    if not enumerated:
        request.getfixturevalue("no_enumeration")
    X, y = chain_logs(seed)
    bounds = SEMBoundEstimator(CHAIN, **HULL, pooling=None)
    worst = SEMRobustEvaluator(bounds, policy="b").fit(X, y).worst_case_
    values = chain_values(X, y, "b")
    assert worst.exact
    assert worst.value == pytest.approx(values.min(), abs=1e-9)
    assert tuple(worst.environments[["x", "m", "y"]]) == values.idxmin()
    assert f"'y': {values.idxmin()[2]!r}" in repr(worst)


def test_an_improvement_is_the_lowest_difference_under_one_choice():
    X, y = chain_logs(0)
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(CHAIN, **HULL, pooling=None)).fit(X, y)
    expected = (chain_values(X, y, "b") - chain_values(X, y, "a")).min()
    assert evaluator.evaluate("b", reference="a").value == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
def test_branching_proves_a_minimum_too_large_to_enumerate():
    X, y = chain_logs(1, n_sites=25)
    bounds = SEMBoundEstimator(CHAIN, **HULL, pooling=None)
    worst = SEMRobustEvaluator(bounds, policy="a").fit(X, y).worst_case_
    assert worst.exact
    assert worst.value == pytest.approx(chain_values(X, y, "a").min(), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("policy", ["b", lambda rows: np.where(rows["age"] > 0, "a", "b")])
def test_the_search_finds_what_enumeration_does_in_a_mixed_graph(seed, policy, request):
    rng = np.random.default_rng(seed)
    table = random_table(MIXED_EDGES, MIXED_LEVELS, rng)
    shifted = ["age", "stage", "bleed", "y"]
    X, y = site_logs(
        MIXED_EDGES, table, MIXED_LEVELS, rng, shifted=shifted, n_sites=3, n_rows=800, spread=0.6
    )
    bounds = SEMBoundEstimator(MIXED_EDGES, **HULL | {"uncertain": shifted})
    evaluator = SEMRobustEvaluator(bounds, policy=policy).fit(X, y)
    enumerated = evaluator.worst_case_
    request.getfixturevalue("no_enumeration")
    searched = evaluator.evaluate(policy)
    assert enumerated.exact
    assert searched.lower_bound <= enumerated.value + 1e-9
    assert searched.value == pytest.approx(enumerated.value, abs=1e-6)
    sampled = Oracle(MIXED_EDGES, searched.mechanisms, MIXED_LEVELS).sample(100_000, policy, rng)
    assert searched.value == pytest.approx(sampled["y"].mean(), abs=0.015)


def level_logs(levels, n_rows=400, seed=0, noise=0.01):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(len(levels)), n_rows)
    X = pd.DataFrame({"x": rng.normal(size=len(site)), "site": site})
    X["act"] = rng.choice(["a", "b"], len(site))
    return X, np.array(levels)[site] + X["x"] - X["x"].mean() + noise * rng.normal(size=len(site))


def test_a_lower_percentile_drops_the_most_unusual_sites_first():
    X, y = level_logs([-9, -2, -1, 1, 11])
    bounds = SEMBoundEstimator(**HULL | {"uncertain": ["y"]})
    table = sweep_percentiles(bounds, X, y, percentiles=[0, 40, 60, 79, 80, 100], policies="a")
    assert table["worst_case"].tolist() == pytest.approx([0, -1, -2, -2, -9, -9], abs=0.01)


def test_known_bounds_replace_the_sites_coefficients():
    X, y = level_logs([-1, 0, 2])
    X["x"] += 1
    stated = known(("y", None, "x", -2, 2)).assign(center=X["x"].mean() - 1)
    bounds = SEMBoundEstimator(**HULL | {"uncertain": ["y"]}, known_bounds=stated)
    worst = SEMRobustEvaluator(bounds, policy="a").fit(X, y).worst_case_
    assert worst.exact
    assert worst.value == pytest.approx(-1 - 1 - 2, abs=0.01)


def test_predict_interval_spans_the_sites_and_not_their_box():
    X, _ = level_logs([0, 0])
    y = np.where(X["site"] == 0, 1 + X["x"], -1 - X["x"])
    bounds = SEMBoundEstimator(**HULL | {"uncertain": ["y"]}).fit(X, y)
    ranges = bounds.predict_interval(pd.DataFrame({"x": [-1.0, 2.0], "act": "a"}))
    # The box would give -2 to 2 in the first row. The nominal model lies a little off the sites'.
    assert ranges == pytest.approx(np.array([[0, 0], [-3, 3]]), abs=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The environments .* lack an action")
@pytest.mark.filterwarnings("ignore:.*trends with 'site'")  # the sites are sorted
def test_a_rare_action_seldom_looks_the_safer():
    safer = 0
    for seed in range(20):
        X, y = level_logs(np.linspace(-1, 1, 8), n_rows=200, seed=seed, noise=1)
        X["act"] = np.where(np.arange(len(X)) % 50, "common", "rare")
        evaluator = SEMRobustEvaluator(SEMBoundEstimator(**HULL | {"uncertain": ["y"]})).fit(X, y)
        safer += evaluator.evaluate("rare").value > evaluator.evaluate("common").value
    assert safer <= 3


def test_the_learner_hedges_between_sites_that_disagree():
    """On if w > 0 earns 0.399 in both sites; a site's own best rule earns less in the other."""
    rng, site = np.random.default_rng(0), np.repeat([0, 1], 10_000)
    X = pd.DataFrame(rng.normal(size=(len(site), 2)), columns=["w", "x"]).assign(site=site)
    X["act"] = rng.choice(["off", "on"], len(site))
    y = (X["act"] == "on") * (X["w"] + np.where(site, 1.5, -0.5) * X["x"])
    policy = SEMRobustPolicy(SEMBoundEstimator(**HULL | {"uncertain": ["y"]})).fit(X, y)
    assert policy.worst_case_.value == pytest.approx(1 / np.sqrt(2 * np.pi), abs=0.015)


def test_a_search_that_is_cut_short_warns_and_keeps_a_valid_bound():
    X, y = chain_logs(2)
    bounds = FrozenEstimator(SEMBoundEstimator(CHAIN, **HULL, pooling=None).fit(X, y))
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        worst = SEMRobustEvaluator(bounds, policy="b", time_limit=1e-9).fit(X, y).worst_case_
    assert worst.lower_bound <= chain_values(X, y, "b").min() <= worst.value


def test_the_boxs_own_options_are_refused():
    X, y = chain_logs(0)
    with pytest.raises(ValueError, match="uncertainty_set='box'"):
        SEMBoundEstimator(CHAIN, **HULL, value_ranges={"y": (0, None)}).fit(X, y)
    with pytest.raises(ValueError, match="method='joint'"):
        SEMRobustEvaluator(SEMBoundEstimator(CHAIN, **HULL), method="two-stage").fit(X, y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_on_the_stroke_trial_the_hull_lies_inside_the_box(stroke):
    box, hull = (
        SEMRobustEvaluator(
            SEMBoundEstimator(stroke.graph, **stroke.roles, uncertainty_set=kind), policy="Y"
        ).fit(stroke.X, stroke.y)
        for kind in ("box", "hull")
    )
    assert hull.worst_case_.value >= box.worst_case_.value
    inner, outer = hull.bounds_.bounds_, box.bounds_.bounds_
    assert (inner["lower"] >= outer["lower"] - 1e-9).all()
    assert (inner["upper"] <= outer["upper"] + 1e-9).all()


@pytest.mark.parametrize("enumerated", [True, False])
def test_a_learner_that_is_cut_short_keeps_the_lowest_sem_that_it_met(enumerated, request):
    if not enumerated:
        request.getfixturevalue("no_enumeration")
    bounds = SEMBoundEstimator(CHAIN, **HULL, pooling=None).fit(*chain_logs(2))
    objective = objective_of(bounds, "b")
    lowest = hull_minimum.minimise_over_hull(objective, solving_of(SEMRobustEvaluator()).settings())
    late = solving_of(SEMRobustEvaluator(time_limit=1e-9)).settings()
    found = hull_minimum.minimise_over_hull(objective, late, [lowest.model])
    assert found.timed_out
    assert found.value == pytest.approx(lowest.value)
