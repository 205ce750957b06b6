"""The table that compares policies."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from subgroup_logs import fitted, trial

from sklearn_semrobust import ModelMismatchWarning
from sklearn_semrobust.metrics import policy_value

PLAIN = [("x", "y"), ("sex", "y"), ("arm", "y")]
COLUMNS = ["mean", "lower", "upper", "chance_of_harm", "worst_case", "logged", "logged_error"]
PUBLISHED = {"method": "two-stage", "value_ranges": {"y": (None, None)}}


def by_x(rows):
    return np.where(rows["x"] > -1, "new", "old")


def plain_trial(**options):
    X, y = trial(**{"spread": 0.5} | options)
    return X[["site", "arm", "x", "sex"]], y


def with_warnings(evaluator, *policies, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return evaluator.compare(list(policies), **options), caught


@pytest.fixture(scope="module")
def logs():
    X, y = plain_trial()
    return X, y + (X["arm"] == "new") * np.linspace(-3, 1, 8)[[3, 0, 7, 1, 5, 2, 6, 4]][X["site"]]


@pytest.fixture(scope="module")
def evaluator(logs):
    return fitted(*logs, PLAIN, uncertainty_set="ellipsoid")


@pytest.mark.parametrize("reference", [None, "old"])
def test_each_figure_is_that_of_its_own_method(evaluator, logs, reference):
    policies = ["new", by_x, None, {"new": 0.5, "old": 0.5}]
    table = evaluator.compare(policies, reference=reference)
    assert list(table.columns) == COLUMNS + ["confounding_to_erase"] * bool(reference)
    assert list(table.index) == ["new", "by_x", "logging", "new: 0.5, old: 0.5"]
    for policy, (_, row) in zip(policies[:2], table.iterrows(), strict=False):
        forecast = evaluator.forecast(policy, reference=reference)
        assert [forecast.mean, *forecast.interval()] == list(row.iloc[:3])
        assert row["worst_case"] == evaluator.evaluate(policy, reference=reference).value
        harm = evaluator.forecast(policy, reference=reference or "logging").probability_below(0)
        assert row["chance_of_harm"] == pytest.approx(harm, abs=0.02)
    if reference is None:
        assert table.loc["logging", "chance_of_harm"] == 0
        assert table.loc["logging", "logged"] == pytest.approx(logs[1].mean())
        assert table.loc["logging", "logged_error"] == pytest.approx(logs[1].sem(), rel=0.05)
        free = policy_value(by_x, *logs, action="arm", environment="site", method="dr")
        assert table.loc["by_x", "logged"] == pytest.approx(free.value, abs=free.std_error)


def test_by_the_environment_gives_each_logged_one(evaluator, logs):
    table = evaluator.compare({"switch": "new"}, reference="old", by="site")
    assert table.index.names == ["site", "policy"]
    means = logs[1].groupby([logs[0]["site"], logs[0]["arm"]]).mean().unstack()
    table = table.xs("switch", level="policy")
    assert ((table["logged"] - (means["new"] - means["old"])).abs() < table["logged_error"]).all()
    assert table.loc[2, "mean"] == evaluator.forecast("new", reference="old", environment=2).mean
    np.testing.assert_allclose(table["worst_case"], table["lower"])


def test_by_a_context_gives_subgroups_and_cuts_numbers(evaluator, logs):
    table = evaluator.compare(["new"], reference="old", by="sex")
    women = evaluator.forecast("new", reference="old", where="sex == 'f'")
    assert table.loc[("f", "new"), "mean"] == women.mean
    table = evaluator.compare(["new"], reference="old", by="x").droplevel("policy")
    quarters = pd.cut(logs[0]["x"], table.index)
    np.testing.assert_allclose(quarters.value_counts(normalize=True), 0.25, atol=0.01)
    truth = logs[0]["x"].groupby(quarters, observed=True).mean().to_numpy() + 0.4
    np.testing.assert_allclose(table["logged"], truth, atol=0.2)


def test_by_an_attribute_describes_a_new_environment_and_gaps_get_a_row(logs):
    X, y = logs
    X = X.assign(land=np.where(X["site"] % 2, "A", "B"), sex=X["sex"].mask(X.index % 9 == 0))
    evaluator = fitted(X, y, PLAIN, uncertainty_set="ellipsoid")
    table = evaluator.compare([None], by="land").droplevel("policy")
    assert table.loc["A", "mean"] == evaluator.forecast(environment={"land": "A"}).mean
    np.testing.assert_allclose(table["logged"], y.groupby(X["land"]).mean())
    table = evaluator.compare([None], by="sex")
    np.testing.assert_allclose(table["logged"], y.groupby(X["sex"], dropna=False).mean())


@pytest.mark.parametrize("uncertainty_set", ["box", "hull"])
def test_a_subgroups_worst_case_is_that_of_its_worst_site(uncertainty_set):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(4), 500)
    is_f = rng.random(2000) < np.array([0.2, 0.4, 0.6, 0.8])[site]
    X = pd.DataFrame({"site": site, "sex": np.where(is_f, "f", "m"), "arm": ["new", "old"] * 1000})
    y = rng.normal(site + 10 * is_f, 0.01)
    evaluator = fitted(X, y, PLAIN[1:], uncertainty_set=uncertainty_set)
    table = evaluator.compare(["new"], by="sex")
    np.testing.assert_allclose(table["worst_case"], [10, 0], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "asked", "missing", "message"),
    [
        ({"pooling": None}, {}, COLUMNS[:4], "pooling='partial'"),
        (PUBLISHED, {"reference": "old"}, ["worst_case"], "method='joint'"),
        ({}, {"by": "site"}, ["worst_case"], "for one environment"),
        ({"uncertain": ["x", "y"]}, {"by": "x"}, ["worst_case"], "context that shifts"),
    ],
)
def test_a_column_that_cannot_be_had_is_nan_with_one_warning(options, asked, missing, message):
    evaluator = fitted(*plain_trial(n_sites=4, n_rows=100), PLAIN, **options)
    table, caught = with_warnings(evaluator, "new", "old", **asked)
    assert list(table.columns[table.isna().any()]) == missing
    assert [message in str(it.message) for it in caught] == [True]


def test_rows_that_lack_an_action_have_no_logged_value(logs):
    X, y = logs
    kept = (X["site"] != 0) | (X["arm"] == "old")
    with pytest.warns(UserWarning, match="lack an action"):
        evaluator = fitted(X[kept], y[kept], PLAIN, uncertainty_set="ellipsoid")
    with pytest.warns(UserWarning, match="For 'new' at site = 0: 'logged' is NaN"):
        table = evaluator.compare(["new", "old"], by="site")
    assert list(table.index[table["logged"].isna()]) == [(0, "new")]


def test_a_warning_that_several_policies_share_is_given_once():
    X, y = plain_trial(spread=0.0)
    X = X.assign(m=np.random.default_rng(1).normal(size=len(X)))
    evaluator = fitted(X, y, [("x", "y"), ("sex", "y"), ("arm", "m"), ("m", "y")])
    _, caught = with_warnings(evaluator, "new", "old", by_x)
    (message,) = (str(it.message) for it in caught if it.category is ModelMismatchWarning)
    assert message.startswith("For 'new': In the logs")
    assert message.endswith("The same goes for 'old'; 'by_x'.")


def test_a_dask_frame_has_the_error_of_its_sample(monkeypatch, logs):
    monkeypatch.setattr("sklearn_semrobust._mechanisms.partitions.sampling.SAMPLE_ROWS", 800)
    X, y = logs
    lazy = pytest.importorskip("dask.dataframe").from_pandas(X.assign(y=y), 3)
    evaluator = fitted(lazy[list(X)], lazy["y"], PLAIN, uncertainty_set="ellipsoid")
    row = evaluator.compare([None]).iloc[0]
    assert row["logged_error"] == pytest.approx(y.std() / np.sqrt(800), rel=0.2)
    assert evaluator.compare(["new"], by="sex").notna().all(axis=None)


def test_the_table_prints_every_column_and_stays_a_frame(evaluator):
    table = evaluator.compare(["new", "old", "new"]).sort_values("mean")
    assert set(table.index) == {"new", "old", "new (2)"}
    with pd.option_context("display.width", 40, "display.max_columns", 3):
        assert repr(table).split()[:7] == COLUMNS
    assert f"<td>{table['mean'].iloc[0]:.2f}</td>" in table._repr_html_()
    assert repr(table.T) == repr(pd.DataFrame(table).T)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(table)), table)


@pytest.mark.parametrize(
    ("policies", "by", "message"),
    [
        ("new", None, "Put a single policy in a list"),
        ([], None, "policies is empty"),
        (["new"], "arm", "by must name"),
        (["new"], "sx", "Did you mean 'sex'"),
        (["newer"], None, "unknown actions"),
    ],
)
def test_bad_input_is_refused(evaluator, policies, by, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evaluator.compare(policies, by=by)
