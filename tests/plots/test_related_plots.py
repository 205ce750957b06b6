"""Timelines and grouped forests show the logs' own means and the evaluator's forecasts."""

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust import Forecast, SEMBoundEstimator, SEMRobustEvaluator
from sklearn_semrobust.plots import ForestDisplay, TimelineDisplay

plt = pytest.importorskip("matplotlib.pyplot", reason="needs the `plot` extra")
YEARS = [2000, 2002, 2004, 2006, 2020, 2022, 2024]
WEEKS = pd.date_range("2026-01-05", periods=8, freq="7D")
STORES = {"Hull": 10, "Leeds": 30, "York": 20}
CITIES = {"Lima": 1, "Cusco": 2, "Piura": 0, "Oslo": 11, "Bergen": 9, "Bodø": 10}


@pytest.fixture(autouse=True)
def without_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def crossed(**columns):
    """Forty shuffled rows of each arm in each combination, and their noise."""
    cells = pd.MultiIndex.from_product([*columns.values(), ["old", "new"]], names=[*columns, "arm"])
    X = cells.repeat(40).to_frame(index=False).sample(frac=1, random_state=0)
    return X, np.random.default_rng(0).normal(scale=0.3, size=len(X))


def fitted(X, y, uncertainty_set="ellipsoid", **roles):
    bounds = SEMBoundEstimator(
        action="arm", uncertain="all", uncertainty_set=uncertainty_set, **roles
    )
    return SEMRobustEvaluator(bounds, policy="new", random_state=0).fit(X, y)


@pytest.fixture(scope="module")
def stores():
    """The lead of the new arm falls from 2 by a half each week. York opens two weeks late."""
    X, noise = crossed(store=list(STORES), week=WEEKS)
    lead = 2 - (X["week"] - WEEKS[0]).dt.days / 14
    y = X["store"].map(STORES) + lead * (X["arm"] == "new") + noise
    is_open = (X["store"] != "York") | (X["week"] >= WEEKS[2])
    return fitted(X[is_open], y[is_open], environment=["store", "week"], time="week")


@pytest.fixture(scope="module")
def cities():
    X, noise = crossed(city=list(CITIES))
    X["country"] = np.where(X["city"].map(CITIES) < 5, "Peru", "Norway")
    X["size"] = X["city"].str.len() * 1.5
    return fitted(X, X["city"].map(CITIES) + noise, environment=["country", "city"])


def uniform(low, high):
    draws = np.linspace(low, high, 2001)
    return Forecast(draws.mean(), draws.std(), draws)


def around(estimates, index):
    table = pd.DataFrame({"estimate": estimates}, index)
    return table.assign(lower=table["estimate"] - 1, upper=table["estimate"] + 2)


def band_at(band, time):
    x, y = band.get_paths()[0].vertices.T
    return y[x == time].min(), y[x == time].max()


def rows_of(ax):
    return {it.get_text(): it.get_position()[1] for it in ax.get_yticklabels()}


def test_a_timeline_draws_its_table_and_its_bands_and_breaks_at_a_gap():
    table = around([5, 1, 2, 3, 4], pd.Index([21, 1, 2, 3, 20], name="day"))
    forecasts = {23: uniform(0, 20), 22: uniform(0, 10)}
    ax = TimelineDisplay(table, forecasts, bands=[0.5, 0.8]).plot().ax_
    (dots, line, mean), (bars, wide, narrow) = ax.lines[:3], ax.collections
    assert dots.get_xydata().tolist() == [[21, 5], [1, 1], [2, 2], [3, 3], [20, 4]]
    assert bars.get_segments()[0].tolist() == [[21, 4], [21, 7]]
    np.testing.assert_array_equal(line.get_ydata(), [1, 2, 3, np.nan, 4, 5])
    np.testing.assert_allclose(mean.get_xydata(), [[22, 5], [23, 10]])
    ends = [band_at(band, time) for band in (wide, narrow) for time in (22, 23)]
    np.testing.assert_allclose(ends, [(1, 9), (2, 18), (2.5, 7.5), (5, 15)], atol=0.02)
    assert ax.get_xlabel() == "day"


def test_dates_are_placed_by_the_calendar_and_one_period_ahead_has_a_width():
    table = around([1, 2], ["1970-01-11", "1970-01-15"])
    ax = TimelineDisplay(table, {pd.Timestamp("1970-01-19"): uniform(0, 1)}).plot().ax_
    assert list(ax.lines[0].get_xdata()) == [10, 14]
    assert list(ax.lines[2].get_xdata()) == [16, 20]


@pytest.mark.parametrize("uncertainty_set", ["ellipsoid", "box"])
def test_a_timeline_has_each_years_mean_and_the_forecasts_of_the_next(uncertainty_set):
    X, noise = crossed(year=YEARS)
    y = X["year"] % 7 + 3 * (X["arm"] == "new") + noise
    evaluator = fitted(X, y, uncertainty_set, environment="year", time="year")
    display = TimelineDisplay.from_estimator(evaluator, horizon=2, level=0.8, bands=0.6)
    means = y[X["arm"] == "new"].groupby(X["year"]).mean()
    np.testing.assert_allclose(display.ax_.lines[0].get_xydata(), means.reset_index(), atol=0.15)
    logged = evaluator.forecast("new", environment=2006).interval(0.8)
    np.testing.assert_allclose(display.table.loc[2006, ["lower", "upper"]], logged)
    assert list(display.forecasts) == [2026, 2028]
    for year, environment in (2026, None), (2028, {"year": 2028}):
        expected = evaluator.forecast("new", environment=environment).interval(0.6)
        np.testing.assert_allclose(band_at(display.ax_.collections[1], year), expected)


def test_a_timeline_follows_one_store_through_its_own_weeks(stores):
    display = TimelineDisplay.from_estimator(stores, environment={"store": "York"})
    assert (list(display.table.index), display.title) == (list(WEEKS[2:]), "store = York")
    np.testing.assert_allclose(display.table["estimate"], 22 - np.arange(2, 8) / 2, atol=0.2)
    assert list(display.forecasts) == list(pd.date_range("2026-03-02", periods=3, freq="7D"))
    expected = stores.forecast("new", environment={"store": "York", "week": "2026-03-16"})
    np.testing.assert_allclose(display.forecasts[pd.Timestamp("2026-03-16")].draws, expected.draws)


def test_without_a_logged_store_a_timeline_is_of_a_new_one(stores):
    lead = TimelineDisplay.from_estimator(stores, reference="old", horizon=1)
    assert (lead.title, lead.ax_.get_ylabel()[:4]) == ("A new store, in each period", "Lead")
    np.testing.assert_allclose(lead.table["estimate"], 2 - np.arange(8) / 2, atol=0.3)
    level = TimelineDisplay.from_estimator(stores, environment={"store": "Bath"}, horizon=1)
    assert level.title == "A new store: Bath"
    assert (level.table["upper"] - level.table["lower"] > 10).all()


def test_a_forest_names_each_city_under_its_country(cities):
    ax = ForestDisplay.from_estimator(cities, level=0.8).ax_
    rows = rows_of(ax)
    norway, peru = ["Oslo", "Bodø", "Bergen"], ["Cusco", "Lima", "Piura"]
    assert list(rows) == ["Norway", *norway, "Peru", *peru, "new environment"]
    expected = [(CITIES[it], rows[it]) for it in norway + peru]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected, atol=0.2)
    for country, diamond in zip(["Norway", "Peru"], ax.patches[1:3], strict=True):
        low, high = cities.forecast("new", environment={"country": country}).interval(0.8)
        ends = [(low, rows[country]), (high, rows[country])]
        np.testing.assert_allclose(diamond.get_xy()[[0, 2]], ends)


def test_a_crowded_forest_names_its_groups_or_else_its_ends(cities):
    grouped = ForestDisplay.from_estimator(cities, max_names=5)
    assert list(rows_of(grouped.ax_)) == ["Norway (3)", "Peru (3)", "new environment"]
    ax = ForestDisplay.from_estimator(cities, by=None, max_names=5).ax_
    rows, dots = rows_of(ax), ax.lines[0].get_xydata()
    ends = [(11, rows["Norway, Oslo (highest)"]), (0, rows["Peru, Piura (lowest)"])]
    np.testing.assert_allclose(dots[[0, -1]], ends, atol=0.2)
    assert len(dots) == 6


def test_a_forest_keeps_each_stores_weeks_in_order(stores):
    ax = ForestDisplay.from_estimator(stores, "old").ax_
    weeks = list(WEEKS.strftime("%Y-%m-%d"))
    *rows, last = (it.get_text() for it in ax.get_yticklabels())
    assert rows == ["Leeds", *weeks, "York", *weeks[2:], "Hull", *weeks]
    assert "next period" in last
    expected = np.repeat([30, 20, 10], [8, 6, 8])
    np.testing.assert_allclose(ax.lines[0].get_xdata(), expected, atol=0.3)


def test_groups_of_ones_own_are_matched_by_index():
    groups = pd.Series({"c": 2, "b": 1, "a": 2}, name="wave")
    ax = ForestDisplay(around([1, 5, 2], list("abc")), uniform(0, 1), groups=groups).plot().ax_
    assert list(rows_of(ax)) == ["wave = 1", "b", "wave = 2", "c", "a", "new environment"]


def test_bad_input_gets_a_remedy_and_leaves_no_figure(stores, cities):
    timeline, forest = TimelineDisplay.from_estimator, ForestDisplay.from_estimator
    table, new = around([1, 2], [1, 2]), uniform(0, 1)
    for call, error, message in [
        (lambda: timeline(cities), ValueError, "Fit the bounds with time="),
        (lambda: timeline(stores, environment="York"), TypeError, "such as {'store'"),
        (lambda: timeline(stores, environment={"stor": "York"}), ValueError, "mean 'store'"),
        (lambda: timeline(stores, environment={"week": WEEKS[0]}), ValueError, "set horizon"),
        (lambda: timeline(stores, horizon=0), ValueError, "horizon must be .* at least 1"),
        (lambda: timeline(stores, bands=[50, 80]), ValueError, "bands must be .* below 1"),
        (TimelineDisplay(table, {2: new}).plot, ValueError, "distinct times.* Replace 2"),
        (TimelineDisplay(table, {"May": new}).plot, ValueError, "Replace 'May'"),
        (TimelineDisplay(table, new).plot, TypeError, "dict with a Forecast"),
        (TimelineDisplay(table.assign(lower="x"), {3: new}).plot, ValueError, "finite figures"),
        (lambda: forest(cities, by="county"), ValueError, "Did you mean 'country'"),
        (lambda: forest(cities, by="size"), ValueError, "categorical="),
        (lambda: forest(cities, by=np.arange(6)), TypeError, "groups="),
        (lambda: forest(cities, max_names=None), ValueError, "max_names must be a whole"),
        (ForestDisplay(table, new, groups=["a"]).plot, ValueError, "each of the 2 rows"),
        (ForestDisplay(table, new, group_forecasts={1: new}).plot, ValueError, "Give groups"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not plt.get_fignums()
