"""Labels, dicts and tables that say which environment is meant."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from described_logs import attributes_of, rows_for

from sklearn_semrobust._inputs.environments.descriptions import read_description, read_descriptions

HOSPITALS = rows_for(
    {
        "site": [1, 2, 3, 4, 5, 6, 7],
        "name": list("abcdefg"),
        "country": ["FR", "FR", "UK", "UK", "UK", "IT", "ES"],
        "gdp": [40, 40, 45, 45, 45, 35, 30],
        "beds": [100, 200, 300, 150, 250, 120, 130],
        "urban": [0, 1, 1, 0, 1, 0, 0],
    }
).assign(age=range(28))
WEEKS = pd.date_range("1970-01-05", periods=3, freq="7D")  # days 4, 11 and 18
STORES = rows_for(
    {
        "store": np.repeat(["Bath", "Leeds", "York"], 3),
        "region": np.repeat(["south", "north", "north"], 3),
        "week": np.tile(WEEKS, 3),
        "price": np.tile([5, 6, 7], 3),
    }
)


@pytest.fixture(scope="module")
def hospitals():
    return attributes_of(HOSPITALS, graph=[("arm", "y"), ("age", "y")])


@pytest.fixture(scope="module")
def stores():
    return attributes_of(STORES, ["store", "week"], "week")


def read(logs, given):
    found = read_description(*logs, given, "environment")
    return (dict(found.values), found.time) if found.logged is None else found.logged


@pytest.mark.parametrize(
    "given", [3, 3.0, {"site": 3}, {"site": 3, "beds": 300}, HOSPITALS.iloc[8].drop("age")]
)
def test_a_label_or_the_keys_name_a_logged_environment(hospitals, given):
    assert read(hospitals, given) == 2


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ({}, {}),
        ({"beds": np.int64(390), "gdp": None}, {"beds": 390}),
        ({"country": "UK"}, {"country": "UK", "gdp": 45}),
        ({"country": "IT"}, {"country": "IT", "gdp": 35}),
        ({"country": "UK", "gdp": 50}, {"country": "UK", "gdp": 50}),
        ({"country": "DE"}, {"country": "DE"}),
        ({"name": "a"}, {"name": "a"}),
        ({"site": 9}, {"site": 9}),
    ],
)
def test_a_new_environment_has_what_is_given_and_what_follows(hospitals, given, values):
    assert read(hospitals, given) == (values, None)


def test_a_seen_level_is_the_logged_object(hospitals):
    assert repr(read(hospitals, {"urban": True})[0]) == "{'urban': 1}"


def test_one_pair_that_agrees_determines_nothing():
    X = rows_for({"site": range(8), "town": list("aabcdefg"), "urban": [1, 1, 0, 0, 1, 0, 1, 0]})
    assert read(attributes_of(X), {"town": "b"}) == ({"town": "b"}, None)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (9, ValueError, "environment=9 is no environment of the logs"),
        ([1, 2], TypeError, "label of one environment, or a dict"),
        ({"bed": 3}, ValueError, "'bed', which is no attribute.*Did you mean 'beds'"),
        ({"age": 3}, ValueError, "'age'.*that column varies within environments"),
        ({"arm": 1}, ValueError, "'arm'.*not known before the action"),
        ({"beds": "300"}, ValueError, "'beds' must be a finite number"),
        ({"beds": np.inf}, ValueError, "'beds' must be a finite number"),
        ({"beds": True}, TypeError, "'beds' must be a finite number"),
        ({"country": ["UK"]}, TypeError, "'country' must be one label"),
        ({"site": 3, "beds": 100}, ValueError, "its 'beds' is 300. Leave 'beds' out"),
        ({"site": 3, "country": "FR"}, ValueError, "its 'country' is 'UK'"),
    ],
)
def test_a_faulty_description_is_refused(hospitals, given, error, message):
    with pytest.raises(error, match=message):
        read(hospitals, given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"beds": 401}, "'beds' is 401, far outside the logged environments' 100 to 300"),
        ({"beds": -1}, "'beds' is -1, far outside"),
        ({"country": "uk "}, "'country' is 'uk ', which counts as new.*have 'UK'"),
        ({"site": "3"}, "'site' is '3', which counts as new.*have 3"),
    ],
)
def test_an_odd_value_warns_once(hospitals, given, message):
    with pytest.warns(UserWarning, match=message) as caught:
        found = read_descriptions(*hospitals, [given] * 3, "environment")
    assert len(caught) == 1
    assert [it.values for it in found] == [given] * 3


@pytest.mark.parametrize("week", ["1970-01-12", WEEKS[1], dt.date(1970, 1, 12), WEEKS.values[1]])
@pytest.mark.parametrize("time", ["week", None])
def test_a_date_may_be_written_in_any_way(week, time):
    both = attributes_of(STORES, ["store", "week"], time)
    assert read(both, ("Leeds", week)) == read(both, {"store": "Leeds", "week": week}) == 4
    weeks = attributes_of(STORES, "week", time)
    assert read(weeks, week) == read(weeks, {"week": week}) == 1


def test_a_store_and_a_week_each_bring_their_attributes(stores):
    leeds = {"store": "Leeds", "region": "north"}
    assert read(stores, {"store": "Leeds"}) == (leeds, None)
    assert read(stores, ("Leeds", "1970-02-02")) == (leeds, 32)
    assert read(stores, {"store": "Hull", "week": WEEKS[1]}) == ({"store": "Hull", "price": 6}, 11)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("Leeds", "pass a dict, such as {'store': 'Leeds'}"),
        (("Leds", "1970-01-12"), "For a new one, pass {'store': 'Leds'"),
        ({"week": "01/02/1970"}, "'week' must be a date"),
    ],
)
def test_a_faulty_store_and_week_are_refused(stores, given, message):
    with pytest.raises(ValueError, match=message):
        read(stores, given)


@pytest.mark.parametrize("environment", ["week", "copy"])
def test_an_unlogged_time_is_that_period(environment):
    weeks = attributes_of(STORES.assign(copy=STORES["week"]), environment, "week")
    assert read(weeks, "1971-01-01") == ({}, 365)
    assert read(weeks, {"week": "1970-01-12"}) == 1


def test_a_date_in_another_zone_is_converted():
    weeks = attributes_of(rows_for({"week": WEEKS.tz_localize("Asia/Tokyo")}), "week", "week")
    assert read(weeks, "1970-01-11T15:00Z") == read(weeks, "1970-01-12") == 1


def test_a_hospital_with_a_number_of_its_own_needs_no_country():
    nested = attributes_of(HOSPITALS, ["country", "site"])
    assert nested[0].environments[read(nested, {"site": 3})] == ("UK", 3)
    assert read(nested, {"country": "IT"}) == ({"country": "IT", "gdp": 35}, None)


def test_several_come_as_a_list_or_a_table(hospitals, stores):
    table = pd.DataFrame({"site": [3, None], "beds": [None, 200]})
    for given in table, [3, {"beds": 200}]:
        first, second = read_descriptions(*hospitals, given, "environment")
        assert (first.logged, second.logged, second.values) == (2, None, {"beds": 200})
    for given in np.array([1, 3]), pd.Series([1, 3]), range(1, 4, 2):
        assert [it.logged for it in read_descriptions(*hospitals, given, "it")] == [0, 2]
    assert [it.logged for it in read_descriptions(*stores, ("Bath", WEEKS[1]), "it")] == [1]
    for given in [], table.iloc[:0]:
        with pytest.raises(ValueError, match="environment is empty"):
            read_descriptions(*hospitals, given, "environment")


def test_a_table_may_be_polars(hospitals):
    table = pytest.importorskip("polars").DataFrame({"country": ["IT", None]})
    found = read_descriptions(*hospitals, table, "environment")
    assert [it.values for it in found] == [{"country": "IT", "gdp": 35}, {}]


def test_logs_without_environments_have_none_to_describe():
    with pytest.raises(ValueError, match="but the logs have none"):
        read(attributes_of(HOSPITALS, None), {"beds": 3})
