"""Tables and graphs that are refused before any fitting, with the place and the remedy."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from clean_logs import EDGES, ROLES, bounds, clean

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, ShiftSelector


@pytest.fixture
def refused(monkeypatch):
    for step in ("_sets.fitting.varying_variables", "_selector.shift_pvalues"):
        monkeypatch.setattr(f"sklearn_semrobust.{step}", lambda *_, **__: pytest.fail("fitted"))

    def check(X, y, message, graph=EDGES, error=ValueError, **fit_params):
        for estimator in (
            ShiftSelector(graph, **ROLES),
            SEMRobustEvaluator(bounds(graph)),
            SEMRobustPolicy(bounds(graph)),
        ):
            with pytest.raises(error, match=message):
                estimator.fit(X, y, **fit_params)

    return check


def spoilt(column, value, dtype=object):
    return pd.Series([value] * 3 + column.tolist()[3:], dtype=dtype)


def arrow_nan(column):
    values = pa.array(spoilt(column, np.nan, float).to_numpy(), from_pandas=False)
    return pd.arrays.ArrowExtensionArray(values)


MISSING = r"is missing \(NaN\) in 3 of 360 rows. Impute"
AS_TEXT = "holds numbers as text.*pandas.to_numeric"
COLUMNS = [
    ("dose", lambda c: spoilt(c, np.nan, float), MISSING),
    ("dose", lambda c: spoilt(c.round(), pd.NA, "Int64"), MISSING),
    ("dose", lambda c: spoilt(c, pd.NA), MISSING),
    ("dose", arrow_nan, MISSING),
    ("dose", lambda c: spoilt((c > 0).astype(str), None, "category"), MISSING),
    ("dose", lambda c: spoilt((c > 0).astype(str), None, "string"), MISSING),
    ("arm", lambda c: spoilt(c, None), MISSING),
    ("site", lambda c: pd.to_datetime(spoilt(c.str.len(), None), unit="D"), MISSING),
    ("age", lambda c: spoilt(c, -np.inf, float), "is infinite in 3 of 360 rows. Replace"),
    ("age", lambda c: c.astype(str), AS_TEXT),
    ("age", lambda c: c.map("{:.0f} %".format), AS_TEXT),
    ("age", lambda c: (c * 100).map("${:,.0f}".format), AS_TEXT),
    ("dose", lambda c: c.astype(str).str.replace(".", ","), AS_TEXT),
    ("age", lambda c: spoilt(c, "unknown"), "holds numbers as text.*beside 'unknown'"),
    ("age", lambda c: spoilt(c % 3, "?"), r"holds numbers as text.*beside '\?'"),
    ("age", lambda c: pd.to_datetime(c, unit="D", utc=True), "holds dates or times. Convert"),
    ("site", lambda c: pd.date_range("2024", periods=len(c)), "takes 360 values in 360 rows"),
    ("arm", lambda c: np.linspace(0, 1, len(c)), "takes 360 values in 360 rows.*Group"),
]


@pytest.mark.parametrize(("name", "change", "message"), COLUMNS)
def test_a_bad_column(refused, name, change, message):
    X, y = clean()
    refused(X.assign(**{name: change(X[name])}), y, f"'{name}' {message}")


def test_gaps_in_other_containers(refused):
    X, y = clean()
    refused(
        pl.from_pandas(X.assign(dose=spoilt(X["dose"], None, "Float64"))), y, f"'dose' {MISSING}"
    )
    masked = np.ma.masked_greater(X[["age"]].to_numpy(), 70)
    with pytest.raises(ValueError, match=r"'x0' is missing \(NaN\)"):
        SEMBoundEstimator([("action", "x0"), ("x0", "y")]).fit(masked, y, action=X["arm"])


def test_thousands_of_levels(refused):
    X, y = clean(3000)
    labels = [f"code {row % 1500}" for row in range(3000)]
    refused(X.assign(stage=labels), y, "'stage' has 1500 levels, and the limit is 100. Merge")
    refused(X.assign(id=labels), y, "'id' has 1500 levels.*out of X", graph=None)
    refused(X.assign(arm=labels), y, "'arm' takes 1500 values, and the limit is 1000")


def test_a_bad_table(refused):
    X, y = clean()
    refused(X[:0], y[:0], "no rows")
    refused(pd.concat([X, X["age"]], axis=1), y, "several columns named 'age'")
    refused(X.set_index("site"), y, r"'site' is not in X.*X.reset_index\(\)")
    refused(X.rename(columns={"arm": "Arm"}), y, "'arm' is not in X.*Did you mean 'Arm'")
    refused(pl.from_pandas(X).lazy(), y, r"X.collect\(\)", error=TypeError)


def test_bad_rewards_and_weights(refused):
    X, y = clean()
    refused(X, y[1:], "y has 359 values, but X has 360 rows")
    refused(X, y.astype(str), "y must hold numeric rewards")
    refused(X, spoilt(y, np.inf, float), "infinity in 3 rows")
    refused(X, y, "not so in 3 rows", sample_weight=spoilt(y.abs(), pd.NA))


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([*EDGES, ("agee", "y")], "not columns of X: 'agee'.*Did you mean 'age'"),
        ([("arm", "y"), ("y", "Dose")], "not columns of X: 'Dose'.*Did you mean 'dose'"),
        ([*EDGES, ("y", "age")], "cycle: age -> y -> age. Remove"),
        ([("age", "y"), ("age", "arm")], "'arm' has no path to the outcome 'y'. Add an edge"),
        ([*EDGES, ("site", "y")], "'site' is a node of the graph. Remove"),
        ([("arm", "dose")], "none is left for y"),
        ([("arm", "dose", "y")], r"must be a \(cause, effect\) pair"),
    ],
)
def test_a_bad_graph(refused, graph, message):
    refused(*clean(), message, graph=graph)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.rename(columns={"age": "Age"}), "lacks .*'age'.*Did you mean 'Age'"),
        (lambda X: X.assign(age=spoilt(X["age"], np.inf, float)), "'age' is infinite in 3"),
        (lambda X: X.astype({"age": str}), "'age' held numbers in fit"),
        (lambda X: X.astype({"smoker": str}), "'smoker' held 0, 1 in fit, but now holds '"),
        (lambda X: X.assign(stage=1), "'stage' held .* in fit, but now holds 1"),
    ],
)
def test_bad_rows_at_prediction(change, message):
    X, y = clean()
    with pytest.raises(ValueError, match=message):
        SEMRobustPolicy(bounds()).fit(X, y).predict(change(X))


def test_every_faulty_column_is_named_at_once():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=[*"abcd"])
    X.loc[3, ["a", "c", "d"]] = np.inf
    with pytest.raises(ValueError, match=r"'a' is infinite .* in 'c', 'd' too"):
        SEMBoundEstimator().fit(X, X["b"].to_numpy())


def test_a_misspelt_cause_is_not_taken_for_the_outcome():
    X = pd.DataFrame(
        np.random.default_rng(0).normal(size=(30, 3)), columns=["Age", "bmi", "visit1"]
    )
    with pytest.raises(ValueError, match=r"taking 'visit5' as the outcome.*Did you mean 'Age'"):
        SEMBoundEstimator([("age", "bmi"), ("Age", "visit5"), ("bmi", "visit5")]).fit(X, range(30))


def test_a_blank_label_is_pointed_out():
    X = pd.DataFrame({"group": ["yes", "no", "  "] * 10, "site": [0, 1] * 15})
    with pytest.warns(UserWarning, match="'group' has a blank label"):
        SEMBoundEstimator(environment="site", uncertain=[]).fit(X, np.arange(30.0))
