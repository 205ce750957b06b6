"""Forecasts of another variable, and among the rows that `where` selects."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm
from subgroup_logs import fitted, trial

from sklearn_semrobust import ModelMismatchWarning
from sklearn_semrobust._bounds import fit_of
from sklearn_semrobust._results.forecasts import Forecasts, Question
from sklearn_semrobust._value.where import read_where

PLAIN = [("x", "y"), ("sex", "y"), ("arm", "y")]
GAIN = {"policy": "new", "reference": "old"}


@pytest.fixture(scope="module")
def logs():
    return trial(spread=0.3)


@pytest.fixture(scope="module")
def evaluator(logs):
    return fitted(*logs, costs={"new": 0.25})


@pytest.fixture(scope="module")
def shifting():
    X, y = trial(shift=1.0, noise=0.1)
    return fitted(X.drop(columns=["m", "bleed", "visits"]), y, PLAIN)


def test_other_variables_have_their_own_means_with_no_cost(evaluator, logs):
    X, _ = logs
    for name, truth, error in [
        ("m", 12, 0.08),
        ("bleed", expit(-1 + X["x"] / 2).mean(), 0.03),
        ("visits", np.exp(0.5), 0.1),
        ("y", 6.4, 0.3),
    ]:
        assert evaluator.forecast("new", variable=name).mean == pytest.approx(truth, abs=error)
    net, gross = (evaluator.forecast("new", variable=it).draws for it in (None, "y"))
    np.testing.assert_allclose(gross - net, 0.25)
    assert evaluator.forecast(**GAIN, variable="m").mean == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("name", ["x", "grade"])
def test_a_stable_context_has_its_mean_and_that_means_error(evaluator, logs, name):
    X = logs[0]
    for asked, rows in [
        ({}, X),
        ({"where": "x > 1"}, X[X["x"] > 1]),
        ({"environment": 3}, X[X["site"] == 3]),
    ]:
        found = evaluator.forecast(variable=name, **asked)
        assert found.mean == pytest.approx(rows[name].mean(), abs=0.005)
        assert found.std == pytest.approx(rows[name].sem(), rel=0.1)
    assert not evaluator.forecast(**GAIN, variable=name).draws.any()


@pytest.mark.parametrize("uncertainty_set", ["box", "hull", "ellipsoid"])
def test_a_side_effect_varies_though_no_test_finds_that_it_does(logs, uncertainty_set):
    X, y = logs[0][["site", "arm", "m"]], logs[1]
    evaluator = fitted(X, y, [("arm", "y"), ("arm", "m")], uncertainty_set=uncertainty_set)
    assert evaluator.forecast("new", variable="m").std > 1.2 * X["m"][X["arm"] == "new"].sem()


@pytest.mark.parametrize(
    "where", ["x > 1", "sex == 'f' and x < 0", "outside > 1", lambda rows: rows["grade"] == 5]
)
def test_a_subgroup_has_the_mean_gain_of_its_rows(evaluator, logs, where):
    X = logs[0]
    rows = X.query(where) if isinstance(where, str) else X[where(X)]
    truth = (0.75 + rows["x"] + (rows["sex"] == "f")).mean()
    found = evaluator.forecast(**GAIN, where=where)
    assert abs(found.mean - truth) < 2 * found.std < 0.6


@pytest.mark.parametrize("environment", [None, 2, [1, 2]])
def test_a_subgroup_and_the_rest_add_up_in_every_world(logs, environment):
    X, y = logs
    evaluator = fitted(X.drop(columns=["m", "bleed", "visits"]), y, PLAIN)

    def draws(where, environment=environment, **asked):
        return evaluator.forecast(**asked or GAIN, where=where, environment=environment).draws

    whole, total = draws(None), 0
    for site in environment if isinstance(environment, list) else [environment]:
        weights = None if site is None else (X["site"] == site) + 1 / len(X)
        share = np.average(X["x"] > 1, weights=weights)
        total += share * draws("x > 1", site) + (1 - share) * draws("x <= 1", site)
    np.testing.assert_allclose(total / np.size(environment), whole, atol=1e-9)
    np.testing.assert_allclose(draws("x < 100"), whole, atol=1e-9)
    apart = draws("x > 1", policy="new") - draws("x > 1", policy="old")
    np.testing.assert_allclose(apart, draws("x > 1"), atol=1e-9)


def test_a_small_subgroup_has_the_sampling_error_of_its_contexts():
    X, y = trial(noise=0.01)
    evaluator = fitted(X.drop(columns=["m", "bleed", "visits"]), y, PLAIN)
    rows = X[X["outside"] > 2.2]
    error = (rows["x"] + (rows["sex"] == "f")).sem()
    assert evaluator.forecast(**GAIN, where="outside > 2.2").std == pytest.approx(error, rel=0.1)


def test_a_policy_that_is_its_reference_in_the_subgroup_gains_nothing(evaluator):
    def women(rows):
        return np.where(rows["sex"] == "f", "new", "old")

    assert not evaluator.forecast(women, reference="old", where="sex == 'm'").draws.any()


def test_rows_enter_and_leave_as_the_context_shifts(shifting):
    """In each world, x is normal around that world's mean, and so has a truncated one."""
    mean = shifting.forecast(variable="x").draws
    among = shifting.forecast(variable="x", where="x > 1").draws
    truth, usual = mean + norm.pdf(1 - mean) / norm.sf(1 - mean), np.abs(mean) < 1.2
    assert np.abs(among - truth)[usual].mean() < 0.05
    assert np.corrcoef(among[usual], truth[usual])[0, 1] > 0.9
    gain = shifting.forecast(**GAIN, where="x > 1").draws
    assert np.abs(gain - among - 1.4)[usual].mean() < 0.05


def test_a_world_that_selects_no_row_keeps_the_usual_contexts(shifting):
    found = shifting.forecast(variable="x", where="x > 3")
    assert 2.5 < found.quantile(0.01) < found.quantile(0.99) < 4.5


def test_a_discrete_context_that_shifts_gives_a_ratio_in_each_world():
    X, y = trial(noise=0.1)
    X["old"] = np.random.default_rng(1).binomial(1, np.linspace(0.1, 0.9, 8)[X["site"]])
    X["f"] = (X["sex"] == "f") * 1
    X = X[["site", "arm", "old", "f", "x"]]
    evaluator = fitted(X, y, [(name, "y") for name in ("arm", "old", "f", "x")])
    old = evaluator.forecast(variable="old").draws
    women = evaluator.forecast(variable="f", where="old == 1 or f == 1").draws
    share = X["f"].mean()
    assert np.abs(women - share / (share + (1 - share) * old)).mean() < 0.02


def test_where_is_given_only_the_columns_that_it_reads(evaluator):
    fit = fit_of(evaluator.bounds_)
    where = read_where(
        lambda rows: (rows["x"] > 0) & (rows.sex == "f"), fit.seen, fit.sem.attributes
    )
    assert where.columns == ["x", "sex"]
    forecasts = Forecasts(fit, 0)
    assert not forecasts.value(Question("new", None, where), forecasts.target).objective.responsive


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"where": "m > 10"}, "reads 'm'.*follows the action"),
        ({"where": lambda rows: rows["arm"] == "new"}, "reads 'arm'"),
        ({"where": "site == 1"}, "reads 'site'.*`environment`"),
        ({"where": "y > 1"}, "'y'.*only the contexts"),
        ({"where": "x > 100"}, "selects no logged row"),
        ({"where": "x > x.median()"}, "depends on the other rows"),
        ({"where": "x"}, "True or False"),
        ({"where": "x >"}, "is no query"),
        ({"where": [True]}, "query string"),
        ({"variable": "sex"}, "'sex', whose levels are no numbers"),
        ({"variable": "blead"}, "Did you mean 'bleed'"),
    ],
)
def test_bad_input_is_refused(evaluator, asked, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evaluator.forecast("new", **asked)


def test_attributes_gaps_and_paid_costs_are_refused_with_the_remedy(logs):
    X, y = logs[0][["site", "arm", "x", "sex"]], logs[1]
    X = X.assign(urban=X["site"] % 2, x=X["x"].mask(X.index % 10 == 0))
    paid = (X["arm"] == "new") * np.linspace(0, 0.1, len(X))
    evaluator = fitted(X.assign(paid=paid), y, PLAIN, costs={"new": "paid"})
    for asked, message in [
        ({"where": "urban == 1"}, "environment={'urban'"),
        ({"variable": "x"}, "notna"),
        ({"variable": "y"}, "'paid', was taken off"),
    ]:
        with pytest.raises(ValueError, match=message):
            evaluator.forecast("new", **asked)
    found = evaluator.forecast(variable="x", where="`x`.notna()")
    assert found.mean == pytest.approx(X["x"].mean())


def test_the_logs_object_where_the_model_is_wrong_and_only_there(logs):
    X, y = logs
    harmed = (X["arm"] == "new") & (X["outside"] > 2)
    evaluator = fitted(X.assign(m=X["m"] - 3 * harmed), y)
    evaluator.forecast(**GAIN, variable="m")
    evaluator.forecast(**GAIN, variable="bleed", where="outside > 2")
    message = "effect on 'm' in the subgroup at .*edge outside -> m"
    with pytest.warns(ModelMismatchWarning, match=message):
        evaluator.forecast(**GAIN, variable="m", where="outside > 2")


@pytest.mark.slow
def test_tiny_subgroups_raise_no_false_alarm(evaluator, logs):
    edges = np.sort(logs[0]["outside"])
    for start, size in zip(range(0, 3000, 100), [1, 2, 4, 10, 30] * 6, strict=True):
        where = f"{edges[start]} <= outside < {edges[start + size]}"
        evaluator.forecast(**GAIN, where=where, variable="bleed" if start % 200 else None)


def test_a_policy_is_read_anew_for_each_environment_of_a_list():
    """Only a description moves a context that the user takes as stable."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(10), 100)
    X = pd.DataFrame({"site": site, "beds": 10.0 * site, "arm": rng.choice(["new", "old"], 1000)})
    X["arm"] = np.where(rng.random(1000) < expit((X["beds"] - 45) / 30), "new", "old")
    y = rng.normal(X["arm"] == "new", 0.1)
    graph = [("beds", "arm"), ("beds", "y"), ("arm", "y")]
    evaluator = fitted(X, y, graph, uncertain=["y"])
    for other in (3, {}):
        both = [{"beds": 80}, other]
        apart = [evaluator.forecast(environment=it).draws for it in both]
        together = evaluator.forecast(environment=both).draws
        np.testing.assert_allclose(together, np.mean(apart, axis=0))
