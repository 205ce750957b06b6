"""Background knowledge, as a table and as a file."""

import numpy as np
import pandas as pd
import pytest
from oracle import MIXED_EDGES, MIXED_LEVELS, known, random_table, site_logs

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator


@pytest.fixture(scope="module")
def logs():
    rng = np.random.default_rng(0)
    table = random_table(MIXED_EDGES, MIXED_LEVELS, rng)
    return site_logs(MIXED_EDGES, table, MIXED_LEVELS, rng, shifted=["age", "y"], n_rows=400)


def bounds_with(table, **params):
    params = {"environment": "site", "uncertain": ["age", "y"], **params}
    return SEMBoundEstimator(MIXED_EDGES, action="act", known_bounds=table, **params)


def rows_of(bounds, variable, term):
    table = bounds.bounds_
    return table[(table["variable"] == variable) & (table["term"] == term)]


@pytest.mark.parametrize("actions", [("a", "b"), (0, 1), (False, True), ("NA", "None")])
@pytest.mark.parametrize("via_pandas", [False, True])
def test_the_table_survives_a_csv_file(logs, tmp_path, actions, via_pandas):
    X, y = logs
    X = X.assign(act=X["act"].map(dict(zip("ab", actions, strict=True))))
    first = SEMRobustEvaluator(bounds_with(None), policy=actions[1]).fit(X, y)
    first.bounds_.bounds_.to_csv(path := tmp_path / "bounds.csv")
    table = pd.read_csv(path, keep_default_na=False, na_values="") if via_pandas else path
    second = SEMRobustEvaluator(bounds_with(table), policy=actions[1]).fit(X, y)
    pd.testing.assert_frame_equal(second.bounds_.bounds_, first.bounds_.bounds_)
    assert second.worst_case_.value == pytest.approx(first.worst_case_.value, abs=1e-6)


@pytest.mark.filterwarnings("ignore:known_bounds for 'stage' lie far")
def test_a_table_keeps_its_centres_and_references_on_other_data(logs):
    X, y = logs
    table = bounds_with(None).fit(X, y).bounds_
    rarest = X["stage"].value_counts().index[-1]
    other = (X["stage"] == rarest) | (np.arange(len(X)) % 10 == 0)
    refitted = bounds_with(table, uncertain=[], center="min").fit(X[other], y[other]).bounds_
    pd.testing.assert_frame_equal(refitted.drop(columns="nominal"), table.drop(columns="nominal"))


def test_rows_replace_only_their_own_intervals(logs):
    table = known(
        ("dose", "", "age", -2, 2), ("dose", "b", "age", -1, 3), ("y", None, "stage", -3, 3)
    )
    plain, bounds = bounds_with(None).fit(*logs), bounds_with(table).fit(*logs)
    assert rows_of(bounds, "dose", "age")[["lower", "upper"]].to_numpy().ravel() == pytest.approx(
        [-2, 2, -1, 3]
    )
    changed = bounds.bounds_[bounds.bounds_["upper"] != plain.bounds_["upper"]]
    assert [term[:5] for term in changed["term"]] == ["age", "age", "stage", "stage"]
    assert bounds.uncertain_ == ["age", "dose", "y"]


def test_knowledge_far_from_the_data_is_used_and_flagged(logs):
    with pytest.warns(UserWarning, match="known_bounds for 'age' lie far"):
        bounds = bounds_with(known(("age", None, "intercept", 10, 11))).fit(*logs)
    assert rows_of(bounds, "age", "intercept")["nominal"].item() == pytest.approx(10)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("agee", None, "intercept", 0, 1)], "Row 0 .*'agee'.*Did you mean 'age'"),
        ([("age", None, "dose", 0, 1)], "term 'dose'.*add its edge"),
        ([("age", "a", "intercept", 0, 1)], "does not intervene on 'age'"),
        ([("dose", "c", "intercept", 0, 1)], "action 'c'"),
        ([("y", None, "noise_scale", 0, 1)], "term 'noise_scale'"),
        ([("age", None, "noise_scale", -1, 1)], "negative noise scale"),
        ([("age", None, "intercept", 2, 1)], "lower 2 above upper 1"),
        ([("age", None, "intercept", -np.inf, 1)], "finite number"),
        ([("age", None, "intercept", None, 1)], "finite number"),
        ([("age", None, "intercept", "low", 1)], "'low' in column 'lower'"),
        ([(None, None, "intercept", 0, 1)], "lacks its variable"),
        ([("age", None, "sex", 0, 1), ("age", None, "sex", 0, 2)], "Row 1 .*contradicts"),
    ],
)
def test_a_bad_row_is_named(logs, rows, message):
    with pytest.raises(ValueError, match=message):
        bounds_with(known(*rows)).fit(*logs)


def test_a_missing_column_is_named(logs):
    with pytest.raises(ValueError, match="lacks the columns 'upper'"):
        bounds_with(known(("age", None, "sex", 0, 1)).drop(columns="upper")).fit(*logs)
