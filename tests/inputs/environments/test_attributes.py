"""Which columns describe the environments, and how they are coded."""

import numpy as np
import pandas as pd
import pytest
from described_logs import attributes_of, rows_for
from numpy.testing import assert_array_equal

SITES = {"site": list("abcd")}
NAN = np.nan


def columns_of(X, **parameters):
    return {it.name: it for it in attributes_of(X, **parameters)[1].columns}


def through(*names):
    return [("arm", "y"), *((name, "y") for name in names)]


@pytest.mark.parametrize(
    ("given", "values", "levels"),
    [
        ([30, 10, NAN, 20], [30, 10, NAN, 20], ()),
        (pd.array([3, 1, None, 2], dtype="Int64"), [3, 1, NAN, 2], ()),
        (["UK", "FR", None, "UK"], [1, 0, 2, 1], ("FR", "UK", "(missing)")),
        ([5, 7, 7, 5], [0, 1, 1, 0], (5, 7)),
        ([True, False, True, True], [1, 0, 1, 1], (False, True)),
        ([5, NAN, 5, 5], [0, 1, 0, 0], (5, "(missing)")),
        (pd.Categorical([3, 1, 2, 2], categories=[9, 3, 2, 1]), [2, 0, 1, 1], (1, 2, 3)),
        (pd.to_timedelta([36, 24, None, 0], unit="h"), [1.5, 1, NAN, 0], ()),
    ],
)
def test_the_type_and_the_values_decide_the_coding(given, values, levels):
    found = columns_of(rows_for(SITES | {"it": given}).sample(frac=1, random_state=0))["it"]
    assert_array_equal(found.values, values)
    assert (found.levels, found.is_date) == (levels, False)


def test_dates_are_days():
    opened = pd.to_datetime(["1970-01-03", None, "1971-01-01", "1969-12-31"])
    found = columns_of(rows_for(SITES | {"opened": opened}))["opened"]
    assert_array_equal(found.values, [2, NAN, 365, -1])
    assert found.is_date


@pytest.mark.parametrize("graph", [through(), through("zone")])
def test_categorical_makes_numbers_levels(graph):
    X = rows_for(SITES | {"zone": [3, 1, 2, 2]})
    assert columns_of(X, graph=graph)["zone"].levels == ()
    assert columns_of(X, graph=graph, categorical="zone")["zone"].levels == (1, 2, 3)


def test_what_varies_within_or_nowhere_or_follows_the_action_is_none():
    X = rows_for(SITES | {"beds": [1, 2, 3, 4], "dose": [4, 2, 3, 1], "same": 1, "blank": None})
    graph = [("arm", "dose"), ("dose", "y")]
    assert list(columns_of(X.assign(age=range(16)), graph=graph)) == ["beds"]


def test_one_row_among_many_refutes():
    X = rows_for(SITES | {"beds": [1, 2, 3, 4]}, each=5000)
    assert list(columns_of(X)) == ["beds"]
    X.loc[12_346, "beds"] = 1
    assert not columns_of(X)


def test_rows_may_lack_the_value_only_outside_the_graph():
    X = rows_for(SITES | {"beds": [1.0, 2, 3, 4]})
    X.loc[[0, 3, 7], "beds"] = NAN
    assert_array_equal(columns_of(X)["beds"].values, [1, 2, 3, 4])
    assert not columns_of(X, graph=through("beds"))


def test_scattered_notes_and_flags_are_none():
    X = rows_for(SITES).assign(note=None, died=NAN)
    X.loc[[0, 5], "note"] = ["late", "moved away"]
    X.loc[[0, 1, 9], "died"] = 1
    assert not columns_of(X)


@pytest.mark.parametrize(
    "odd",
    [[[1], [2], [3], [4]], [{}, {}, {1: 2}, {}], [1, 2, 3, np.inf], [1j, 2j, 3j, 4j]],
    ids=str,
)
def test_a_column_outside_the_graph_may_hold_anything(odd):
    assert not columns_of(rows_for(SITES | {"odd": odd}))


def test_a_category_may_have_many_levels_and_odd_spellings():
    names = ["", "a", "A ", *map(str, range(147))]
    found = columns_of(rows_for({"site": range(150), "name": names}))["name"]
    assert [found.levels[int(it)] for it in found.values] == names


def test_the_keys_come_first_and_the_rest_by_name():
    X = rows_for(
        {"b": [1, 2, 3, 4], "store": [7, 8, 9, 9], "a": [4, 2, 3, 1], "week": [1, 1, 1, 2]}
    )
    for table in X, X.iloc[:, ::-1]:
        found = attributes_of(table, ["store", "week"], "week")[1]
        assert [it.name for it in found.columns] == ["store", "a", "b"]
        assert (found.keys, found.columns[0].levels) == (("store", "week"), (7, 8, 9))


def test_one_environment_has_none():
    X = rows_for({"site": ["a"], "beds": [3]})
    assert not columns_of(X)
    assert not columns_of(X, environment=None)
