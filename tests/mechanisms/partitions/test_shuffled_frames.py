"""Rows stay paired, and rare ones are kept, when Dask gives them in an order of its own."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from sklearn_semrobust import SEMBoundEstimator, ShiftSelector
from sklearn_semrobust._inputs.logs import FitArguments
from sklearn_semrobust._mechanisms.partitions import sampling
from sklearn_semrobust._mechanisms.partitions.passes import Partitions
from sklearn_semrobust.metrics import policy_value

N_ROWS, N_HOMES = 6000, 300
ROLES = {"action": "arm", "environment": "site"}


def make_visits():
    rng = np.random.default_rng(1)
    visits = pd.DataFrame({"visit": range(N_ROWS), "home": rng.integers(N_HOMES, size=N_ROWS)})
    visits["site"], visits["arm"] = rng.integers(3, size=N_ROWS), rng.choice(["a", "b"], N_ROWS)
    visits["chance"], visits["weight"] = 0.5, rng.uniform(0.5, 2, N_ROWS)
    visits["y"] = 3 * (visits["arm"] == "b") + visits["site"] + rng.normal(size=N_ROWS)
    return visits, pd.DataFrame({"home": range(N_HOMES), "rooms": rng.normal(size=N_HOMES)})


VISITS, HOMES = make_visits()


def merged(table):
    return table.merge(dd.from_pandas(HOMES, 4), on="home")


STEPS = {
    "merge": merged,
    "shuffle": lambda table: table.shuffle("home"),
    "set_index": lambda table: table.set_index("home"),
    "sort_values": lambda table: table.sort_values("site"),
    "drop_duplicates": lambda table: table.drop_duplicates(split_out=3),
    "repartition": lambda table: merged(table).repartition(npartitions=7),
    "filter": lambda table: (it := merged(table))[it["rooms"] > 0],
}


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", 2000)


@pytest.fixture(scope="module")
def cluster():
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(processes=False, **settings) as cluster:
        yield cluster


@pytest.fixture(params=["synchronous", "threads", "distributed"])
def scheduler(request):
    name = request.param
    is_local = name != "distributed"
    with (
        dask.config.set(scheduler=name) if is_local else Client(request.getfixturevalue("cluster"))
    ):
        yield


def value_of_b(X, y, **keywords):
    return policy_value("b", X, y, **{"action": "arm", "propensity": "chance"} | keywords).value


@pytest.mark.slow
@pytest.mark.parametrize("step", STEPS)
def test_a_value_is_the_weighted_mean_of_its_rows(step, scheduler):
    table = STEPS[step](dd.from_pandas(VISITS, 4))
    rows = table.compute().query("arm == 'b'")
    found = value_of_b(
        table[["site", "chance"]], table["y"], action=table["arm"], sample_weight=table["weight"]
    )
    assert found == pytest.approx(np.average(rows["y"], weights=rows["weight"]))


@pytest.mark.slow
def test_fits_and_predictions_after_a_merge(scheduler):
    table = merged(dd.from_pandas(VISITS, 4))
    X, y = table[["site", "arm", "rooms"]], table["y"]
    assert "y" in ShiftSelector(**ROLES).fit(X, y).shifted_
    bounds = SEMBoundEstimator([("arm", "y")], **ROLES, uncertain=[], pooling=None).fit(X, y)
    means = VISITS.groupby("arm")["y"].mean()
    assert bounds.bounds_.query("term == 'intercept'")["nominal"].tolist() == pytest.approx(
        means.tolist()
    )
    table = table.set_index("visit").shuffle("home")
    found = bounds.predict(table[["rooms"]], action=table["arm"]).compute().sort_index()
    assert found.tolist() == pytest.approx(VISITS["arm"].map(means).tolist())


def test_a_step_that_dask_would_copy_still_runs_once(tmp_path):
    dd.from_pandas(VISITS, 4).to_parquet(tmp_path)
    table = dd.read_parquet(tmp_path).drop_duplicates("home")
    X, y = table.rename(columns={"weight": "w"})[["visit", "w"]], table["y"].astype("float32")
    for _ in range(3):
        rows = Partitions(FitArguments.of(X, y, None, {})).gather(
            lambda rows, _: rows, lambda first, second: first.then(second)
        )
        expected = VISITS["y"].to_numpy("float32")[rows.frame["visit"]]
        assert np.array_equal(rows.vectors["y"], expected)


def test_predictions_from_two_sources_keep_their_index(tmp_path):
    dd.from_pandas(VISITS, 6).to_parquet(tmp_path / "all")
    dd.from_pandas(VISITS[["arm"]], 6).to_parquet(tmp_path / "arms")
    bounds = SEMBoundEstimator([("arm", "y")], **ROLES, uncertain=[])
    bounds.fit(VISITS[["site", "arm"]], VISITS["y"])
    X, arms = dd.read_parquet(tmp_path / "all")[["home"]], dd.read_parquet(tmp_path / "arms")
    found = bounds.predict(X, action=arms["arm"]).compute()
    pd.testing.assert_series_equal(found, pd.Series(bounds.predict(VISITS)), check_index_type=False)


READ = []


def read_part(part, columns=None):
    READ.append(columns)
    return VISITS.iloc[part::4][columns or VISITS.columns]


@pytest.mark.parametrize("step", [lambda table: table, merged])
def test_only_the_columns_in_use_are_read(step):
    table = step(dd.from_map(read_part, range(4), meta=VISITS.iloc[:0]))
    READ.clear()
    value_of_b(table[["arm", "chance"]], table["y"])
    assert {name for columns in READ for name in columns} - {"home"} == {"arm", "chance", "y"}


def restless(table, share=1.0):
    """Each reading of a partition gives that share of its rows, in a new order."""
    readings = [iter(range(10_000)) for _ in range(4)]

    def read(part):
        return table.iloc[part::4].sample(frac=share, random_state=next(readings[part]))

    return dd.from_map(read, range(4), meta=table.iloc[:0])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_rare_levels_are_kept_when_each_pass_has_its_own_order(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", 300)
    ward = np.where(VISITS["visit"] < 6, "annex " + VISITS["visit"].astype(str), "main")
    visits = VISITS[["site", "arm", "y"]].assign(ward=ward)
    exact, lazy = (
        SEMBoundEstimator(**ROLES, uncertain=[]).fit(it.drop(columns="y"), it["y"]).bounds_
        for it in (visits, restless(visits))
    )
    pd.testing.assert_frame_equal(lazy, exact, rtol=0, atol=1e-6)


def test_other_rows_in_each_pass_are_refused_until_persisted():
    table = restless(VISITS, share=0.9)
    with pytest.raises(ValueError, match=r"other rows each time.*persist"):
        value_of_b(table[["arm", "chance"]], table["y"])
    table = table.persist()
    expected = table.compute().query("arm == 'b'")["y"].mean()
    assert value_of_b(table[["arm", "chance"]], table["y"]) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["y", "sample_weight", "action"])
@pytest.mark.parametrize("across_partitions", [False, True])
def test_labels_in_another_order_warn_once(name, across_partitions):
    table = dd.from_pandas(VISITS, 4)
    if across_partitions:
        other = table.partitions[[1, 0, 2, 3]]
    else:
        other = table.map_partitions(lambda part: part.iloc[::-1])
    columns = {"y": "y", "sample_weight": "weight", "action": "arm"}
    vectors = {key: (other if key == name else table)[it] for key, it in columns.items()}
    with pytest.warns(UserWarning, match=f"^{name} has the index labels of X in another") as said:
        value_of_b(table[["chance"]], **vectors)
    assert len(said) == 1


def test_other_labels_are_matched_by_position_without_a_warning():
    X, y = dd.from_pandas(VISITS, 4), dd.from_pandas(VISITS["y"].set_axis(VISITS.index + 7), 4)
    expected = VISITS.query("arm == 'b'")["y"].mean()
    assert value_of_b(X[["arm", "chance"]], y) == pytest.approx(expected)
