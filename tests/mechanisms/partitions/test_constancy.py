"""A sample can make a column look constant within the environments, which all the rows refute."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sklearn_semrobust._inputs.encoding import encode
from sklearn_semrobust._inputs.environments.attributes import read_attributes
from sklearn_semrobust._inputs.logs import FitArguments, read_logs
from sklearn_semrobust._inputs.structure import read_structure
from sklearn_semrobust._mechanisms.partitions import sampling
from sklearn_semrobust._mechanisms.partitions.constancy import confirmed_attributes

dd = pytest.importorskip("dask.dataframe")
# Of site 1. Earlier rows have shown every value, so nothing draws it into the sample.
STRAY = 15_001


@pytest.fixture
def table(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", 200)
    rng, site = np.random.default_rng(0), np.arange(20_000) % 4
    columns = {
        "site": site,
        "arm": rng.integers(2, size=len(site)),
        "beds": np.array([10.0, 30, 20, np.nan])[site],
        "country": np.array(["FR", "UK", "UK", "IT"])[site],
        "opened": pd.to_datetime(site, unit="D"),
        "week": site // 2,
    }
    return pd.DataFrame(columns).assign(y=rng.normal(size=len(site)))


def read(table, graph=(("arm", "y"),), **names):
    """The sample's attributes, the confirmed ones, and the passes between them."""
    lazy, names = dd.from_pandas(table, 3), {"action": "arm", "environment": "site"} | names
    given = FitArguments.of(lazy.drop(columns="y"), lazy["y"], None, {})
    sampled = sampling.draw_sample(given, names, 0)
    logs = read_logs(sampled.given, names)
    structure = read_structure(list(graph), "y", logs)
    schema, sample = encode(logs, structure, None)
    found = read_attributes(logs, structure, schema, sample, None)
    before = len(sampled.partitions.tallies)
    confirmed = confirmed_attributes(sampled, schema, found)
    return found.columns, confirmed.columns, len(sampled.partitions.tallies) - before


@pytest.mark.parametrize("environment", ["site", ["country", "site"]])
def test_true_attributes_stay_as_they_are(table, environment):
    found, confirmed, passes = read(table, environment=environment, time="week")
    assert len(found) >= 3
    assert passes == 1
    for one, other in zip(found, confirmed, strict=True):
        assert (one.name, one.levels, one.is_date) == (other.name, other.levels, other.is_date)
        assert_array_equal(one.values, other.values)


@pytest.mark.parametrize(
    ("name", "value", "parent", "stays"),
    [
        ("beds", 20, "week", False),
        ("country", "FR", "week", False),
        ("beds", np.nan, "beds", False),
        ("beds", np.nan, "week", True),
    ],
)
def test_one_row_refutes(table, name, value, parent, stays):
    table.loc[STRAY, name] = value
    found, confirmed, _ = read(table, [("arm", "y"), (parent, "y")])
    assert name in [it.name for it in found]
    assert [it.name for it in confirmed] == [it.name for it in found if stays or it.name != name]


def test_a_value_that_the_sample_missed_is_found(table):
    table.loc[STRAY + 2, "beds"] = 20
    found, confirmed, _ = read(table)
    assert_array_equal(
        [found[0].values, confirmed[0].values], [[10, 30, 20, np.nan], [10, 30, 20, 20]]
    )


def test_a_time_that_varies_in_one_row_is_refused(table):
    table.loc[STRAY, "week"] = 1
    with pytest.raises(ValueError, match="The time 'week' varies within the environment 1"):
        read(table, time="week")


def test_the_environments_own_columns_need_no_pass(table):
    columns = ["site", "week", "arm", "y"]
    assert read(table[columns], environment=["site", "week"], time="week")[2] == 0
