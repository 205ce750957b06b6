"""ShiftSelector as a scikit-learn transformer."""

import pickle

import joblib
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn import clone, config_context
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_semrobust import ShiftSelector
from sklearn_semrobust._inputs.markers import read_markers
from sklearn_semrobust._shift.selection import rejected

EDGES = [("age", "dose"), ("arm", "dose"), ("dose", "gain")]
MARKERS = ["age__shifted", "dose__shifted", "gain__shifted"]
without_environment = pytest.mark.filterwarnings("ignore:ShiftSelector needs at least two")


@pytest.fixture
def logs():
    rng = np.random.default_rng(0)
    site, arm = rng.integers(3, size=600), rng.integers(2, size=600)
    age = site + rng.normal(size=600)
    dose = age + arm + rng.normal(size=600)
    X = pd.DataFrame({"site": site, "arm": arm, "age": age, "dose": dose, "note": "text"})
    return X.set_axis(np.arange(600)[::-1] // 2), dose + site + rng.normal(size=600)


@pytest.fixture
def selector():
    return ShiftSelector(nx.DiGraph(EDGES), action="arm", environment="site", alpha=1e-4)


@without_environment
@parametrize_with_checks([ShiftSelector()])
def test_estimator_checks(estimator, check):
    check(estimator)


@without_environment
@pytest.mark.filterwarnings("ignore:ShiftSelector was fitted with")
@pytest.mark.parametrize(
    "check",
    [
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
        "check_set_output_transform",
    ],
)
def test_feature_name_checks(check):
    getattr(estimator_checks, check)("ShiftSelector", ShiftSelector())


def test_appends_markers_and_keeps_the_rest(selector, logs):
    X, y = logs
    result = selector.fit_transform(X, y)
    assert selector.shifted_ == ["age", "gain"]
    assert list(selector.pvalues_.index) == ["age", "dose", "gain"]
    assert list(result) == list(selector.get_feature_names_out()) == [*X, *MARKERS]
    assert_frame_equal(result[list(X)], X)
    assert read_markers(result, ["age", "dose", "gain"]) == selector.shifted_
    assert selector.get_support().all()


def test_transforms_contexts_alone_in_any_order(selector, logs):
    X, y = logs
    result = selector.fit(X, y).transform(X[["note", "age"]].assign(extra=1))
    assert list(result) == ["age", "note", "extra", *MARKERS]
    assert result.index.equals(X.index)


@pytest.mark.parametrize("container", ["pandas", "polars"])
@pytest.mark.parametrize("globally", [False, True])
def test_set_output_never_mislabels_columns(selector, logs, container, globally):
    pytest.importorskip(container)
    X, y = logs
    X = X.drop(columns="note")
    selector.fit(X, y).set_output(transform=None if globally else container)
    with config_context(transform_output=container if globally else "default"):
        for columns in (["age"], list(X)[::-1]):
            result = selector.transform(X[columns])
            assert type(result).__module__.startswith(container)
            assert list(result.columns) == [*X, *MARKERS]
            np.testing.assert_array_equal(result["age"], X["age"])


def test_a_second_selector_replaces_the_markers(selector, logs):
    X, y = logs
    second = clone(selector).set_params(test=lambda *columns: 1.0)
    result = make_pipeline(selector, second).fit_transform(X, y)
    assert list(result) == list(second.get_feature_names_out()) == [*X, *MARKERS]
    assert not result[MARKERS].any(axis=None)


@pytest.mark.parametrize(("keep", "name"), [("shifted", "age"), ("invariant", "dose")])
def test_selects_only_graph_variables(selector, logs, keep, name):
    X, y = logs
    selector.set_params(keep=keep).fit(X, y)
    assert_frame_equal(selector.transform(X.iloc[:, ::-1]), X[[name]])
    assert list(X.columns[selector.get_support()]) == list(selector.get_feature_names_out())
    assert list(selector.get_support(indices=True)) == [list(X).index(name)]
    with pytest.raises(ValueError, match=f"lacks the selected columns '{name}'"):
        selector.transform(X.drop(columns=name))


def test_an_empty_selection_warns(selector, logs):
    selector.set_params(keep="shifted", test=lambda *columns: 1.0)
    with pytest.warns(UserWarning, match="No column is shifted"):
        assert selector.fit_transform(*logs).shape == (600, 0)


def test_arrays_take_roles_as_metadata(selector, logs):
    X, y = logs
    array, roles = X[["age", "dose"]].to_numpy(), {"action": X["arm"], "environment": X["site"]}
    other = ShiftSelector([("x0", "x1"), ("action", "x1"), ("x1", "gain")], alpha=1e-4)
    result = other.fit_transform(array, y, **roles)
    assert list(result) == ["x0", "x1", "x0__shifted", "x1__shifted", "gain__shifted"]
    np.testing.assert_allclose(other.pvalues_, selector.fit(X, y).pvalues_)
    selected = other.set_params(keep="invariant").fit_transform(array, y, **roles)
    np.testing.assert_array_equal(selected, array[:, 1:], strict=True)


def test_an_arrays_markers_stay_numeric_and_readable_when_nothing_shifts(logs):
    X, y = logs
    selector = ShiftSelector(test=lambda *columns: 1.0)
    result = selector.fit_transform(X[["age"]].to_numpy(), y, environment=X["site"])
    assert np.asarray(result).dtype == float
    assert read_markers(result, ["x0", "y"]) == []


def test_roles_are_routed_past_a_scaler_by_default(selector, logs):
    X, y = logs
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), selector)
    with config_context(enable_metadata_routing=True):
        pipeline.fit(X[["age", "dose"]], y, action=X["arm"], environment=X["site"])
    assert selector.shifted_ == ["age", "gain"]


def test_integer_column_names(logs):
    X, y = logs
    selector = ShiftSelector([(2, 3), (1, 3), (3, 9)], action=1, environment=0, alpha=1e-4)
    result = selector.fit_transform(X.set_axis(range(5), axis=1), y)
    assert selector.shifted_ == [2, 9]
    assert list(result) == list(selector.get_feature_names_out())


def test_clone_pickle_refit_and_threads_agree(selector, logs):
    X, y = logs
    expected = selector.fit(X, y).pvalues_
    assert_frame_equal(pickle.loads(pickle.dumps(selector)).transform(X), selector.transform(X))
    other = clone(selector).set_params(n_jobs=2).fit(X.drop(columns="note")[:300], -y[:300])
    assert_series_equal(other.fit(X, y).pvalues_, expected, check_exact=True)
    assert_frame_equal(other.transform(X), selector.transform(X))


def test_leaves_inputs_and_parameters_untouched(selector, logs):
    X, y = logs
    before = X.copy(), y.copy(), joblib.hash(selector.get_params())
    result = selector.fit_transform(X, y)
    result.iloc[0, 2] = 99.0
    assert_frame_equal(X, before[0])
    np.testing.assert_array_equal(y, before[1])
    assert joblib.hash(selector.get_params()) == before[2]


def test_pipeline_memory_reuses_the_fit(selector, logs, tmp_path, monkeypatch):
    pipeline = make_pipeline(selector, DummyRegressor(), memory=str(tmp_path))
    first = clone(pipeline).fit(*logs)
    monkeypatch.setattr("sklearn_semrobust._selector.shift_pvalues", None)
    second = clone(pipeline).fit(*logs)
    assert_frame_equal(second[0].transform(logs[0]), first[0].transform(logs[0]))


@pytest.mark.parametrize("environment", [None, "note"])
def test_fewer_than_two_environments_warn(selector, logs, environment):
    with pytest.warns(UserWarning, match="needs at least two environments"):
        selector.set_params(environment=environment).fit(*logs)
    assert selector.shifted_ == []
    assert (selector.pvalues_ == 1).all()


def test_a_callable_gets_dowhys_arguments(selector, logs):
    X, y = logs
    calls = []

    def record(*columns):
        calls.append(columns)
        return 0.5

    selector.set_params(test=record).fit(X, y, sample_weight=np.full(600, 2))
    assert (selector.pvalues_ == 0.5).all()
    assert [len(call) for call in calls] == [2, 3, 3]
    dose, site, inputs = calls[1]
    np.testing.assert_allclose(dose[:, 0], X["dose"].repeat(2))
    assert set(site[:, 0]) == {"0", "1", "2"}
    assert inputs.shape == (1200, 2)
    assert list(inputs[0]) == [pytest.approx(X["age"].iloc[0]), str(X["arm"].iloc[0])]
    with pytest.raises(ValueError, match="sample_weight must hold whole numbers"):
        selector.fit(X, y, sample_weight=np.linspace(0.5, 1.5, 600))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"test": "hsic"}, "test must be 'kernel', 'kci' or a callable"),
        ({"test": lambda *columns: np.nan}, "returned nan for 'age'"),
        ({"alpha": 5}, "alpha must be a number above 0 and below 1"),
        ({"correction": "fdr"}, "correction must be one of"),
        ({"keep": "some"}, "keep must be one of"),
        ({"environment": "Site"}, "Did you mean 'site'"),
    ],
)
def test_bad_parameters_are_refused(selector, logs, parameters, message):
    with pytest.raises(ValueError, match=message):
        selector.set_params(**parameters).fit(*logs)


@pytest.mark.parametrize(
    ("correction", "expected"),
    [("holm", [0, 1, 0, 1]), ("bonferroni", [0, 1, 0, 0]), (None, [1, 1, 1, 1])],
)
def test_corrections(correction, expected):
    assert list(rejected(np.array([0.04, 0.01, 0.03, 0.015]), 0.05, correction)) == expected
