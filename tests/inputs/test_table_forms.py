"""Tables as people hold them give the clean table's results, and are left as they were."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from clean_logs import EDGES, ROLES, assert_clean_results, bounds, clean, clean_results

from sklearn_semrobust import SEMRobustPolicy

TEXT = ["stage", "arm", "site"]
DAYS = {"east": "2024-01-31", "north": "2024-03-31", "west": "2024-10-27"}


def with_unused_levels(X):
    def padded(column):
        return pd.Categorical(column, ["unused", *sorted(set(column), reverse=True)], ordered=True)

    return X.assign(**{name: padded(X[name]) for name in TEXT}).astype({"smoker": "category"})


def as_dictionaries(X):
    table = pa.Table.from_pandas(with_unused_levels(X))
    return table.to_pandas(types_mapper=pd.ArrowDtype)


def with_extras(X):
    rows = range(len(X))
    return X.assign(
        id=[f"P{row:05}" for row in rows],
        note=[None if row % 3 else f"seen {row} times" for row in rows],
        tags=[[row] for row in rows],
        nested=pd.array([[row] for row in rows], dtype=pd.ArrowDtype(pa.list_(pa.int64()))),
        seen=pd.date_range("2024", periods=len(X)),
        blank=np.nan,
    )


FORMS = {
    "bool": lambda X: X.assign(smoker=X["smoker"] == 1, arm=X["arm"] == "b"),
    "yes and no": lambda X: X.assign(smoker=X["smoker"].map({0: "no", 1: "yes"})),
    "yes sorts first": lambda X: X.assign(smoker=X["smoker"].map({0: "nein", 1: "ja"})),
    "nullable": lambda X: X.assign(smoker=X["smoker"] == 1).convert_dtypes(),
    "arrow": lambda X: X.assign(smoker=X["smoker"] == 1).convert_dtypes(dtype_backend="pyarrow"),
    "unused levels": with_unused_levels,
    "arrow dictionaries": as_dictionaries,
    "narrow and sparse": lambda X: X.astype(
        {"age": "uint8", "dose": "float32", "smoker": "Sparse[int]"}
    ),
    "objects": lambda X: X.astype(object).assign(
        dose=[Decimal(str(dose)) for dose in X["dose"]],
        smoker=pd.Series([True if smoker else 0 for smoker in X["smoker"]], dtype=object),
    ),
    "non-ASCII labels": lambda X: X.replace(
        {"late": "後期", "a": "à jeun", "b": "β-blocker", "west": "Łódź"}
    ),
    "dates": lambda X: X.assign(site=pd.to_datetime(X["site"].map(DAYS))),
    "dates with a zone": lambda X: X.assign(
        site=pd.to_datetime(X["site"].map(DAYS)).dt.tz_localize("Europe/Paris")
    ),
    "months": lambda X: X.assign(site=pd.to_datetime(X["site"].map(DAYS)).dt.to_period("M")),
    "columns outside the graph": with_extras,
    "arrow table": pa.Table.from_pandas,
}


def test_the_clean_table_has_a_shift_and_a_policy_that_reads_it():
    found = clean_results()
    assert found["pvalues"][0] < 1e-6
    assert 0.2 < found["treated"].mean() < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_dtypes_and_labels(form):
    X, y = clean()
    assert_clean_results(FORMS[form](X), y)


def test_polars():
    X, y = clean()
    frame = pl.from_pandas(X.replace({"early": "1", "late": "2", "mid": "3"})).with_columns(
        pl.col("stage").cast(pl.Enum(["3", "0", "2", "1"])),
        pl.col("arm").cast(pl.Categorical),
        pl.col("smoker").cast(pl.Boolean),
        pl.col("site").replace(DAYS).str.to_datetime(time_zone="Asia/Tokyo"),
        record=pl.struct("age", "dose"),
    )
    assert_clean_results(frame, pl.Series(y.to_numpy()))


@pytest.mark.parametrize(
    "index",
    [
        np.arange(360)[::-1],
        ["same"] * 360,
        pd.MultiIndex.from_product([range(120), list("zyx")], names=["age", "site"]),
    ],
    ids=["reversed", "duplicated", "multi"],
)
def test_any_index(index):
    X, y = clean()
    assert_clean_results(X.set_axis(index), y.set_axis(index))


@pytest.mark.parametrize(
    "names",
    [
        [5, 3, 4, 2, 0, 1],
        ["âge", 7, "段階", "dose (mg)", "bras", 0],
        [(group, name) for group in "pq" for name in "abc"],
    ],
    ids=["integers", "mixed", "tuples"],
)
def test_any_column_names(names):
    X, y = clean()
    new = {"y": "y", **dict(zip(X.columns, names, strict=True))}
    assert_clean_results(
        X.set_axis(pd.Index(names), axis=1),
        y,
        graph=[(new[cause], new[effect]) for cause, effect in EDGES],
        roles={role: new[name] for role, name in ROLES.items()},
    )


def test_an_array_of_objects():
    X, y = clean()
    new = {"y": "y", **{name: f"x{i}" for i, name in enumerate(X.columns)}}
    graph = [(new[cause], new[effect]) for cause, effect in EDGES]
    assert_clean_results(
        X.to_numpy(), y.tolist(), graph=graph, roles={"action": "x4", "environment": "x5"}
    )


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_huge_and_tiny_units(unit):
    X, y = clean()
    scaled = X.assign(age=X["age"] * unit, dose=X["dose"] / unit, smoker=X["smoker"] * unit)
    assert_clean_results(scaled, y * unit, unit=unit)


@pytest.mark.parametrize("dtype", [bool, "boolean", "Int8", "bool[pyarrow]", "category", object])
def test_a_two_valued_reward(dtype):
    X, y = clean()
    won = y > y.median()
    expected = bounds().fit(X, won * 1.0).predict(X)
    assert bounds().fit(X, won.astype(dtype)).predict(X) == pytest.approx(expected)


@pytest.mark.parametrize(
    "hide",
    [
        lambda y, gone: y.astype("Float64").mask(gone),
        lambda y, gone: pl.Series(y.mask(gone).to_numpy()).fill_nan(None),
        lambda y, gone: np.ma.array(y, mask=gone),
    ],
    ids=["nullable", "polars", "masked"],
)
def test_unobserved_rewards(hide):
    X, y = clean()
    gone = X["site"] == "west"
    expected = bounds().fit(X, y.mask(gone)).bounds_
    pd.testing.assert_frame_equal(bounds().fit(X, hide(y, gone)).bounds_, expected)


@pytest.mark.parametrize(
    "labels", [(False, True), (10, 20), tuple(pd.date_range("2024", periods=2, tz="Asia/Tokyo"))]
)
def test_actions_come_back_as_they_were_given(labels):
    X, y = clean()
    X = X.assign(arm=[labels[arm == "b"] for arm in X["arm"]])
    chosen = SEMRobustPolicy(bounds()).fit(pl.from_pandas(X), y).predict(X)
    assert set(map(repr, chosen.tolist())) == set(map(repr, labels))


def test_a_fitted_estimator_does_not_follow_later_edits_of_the_table():
    X, y = clean()
    fitted = bounds().fit(X, y)
    expected = fitted.predict(X)
    X.loc[:, "age"], y.iloc[:] = 0.0, 0.0
    assert fitted.predict(clean()[0]) == pytest.approx(expected)
