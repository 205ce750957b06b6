"""The sweep against separate fits, on several joblib back ends."""

import joblib
import numpy as np
import pandas as pd
import pytest
from oracle import CLINIC_EDGES, clinics, known
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    sweep_percentiles,
)

X, Y = clinics()
BOUNDS = SEMBoundEstimator(CLINIC_EDGES, action="act", environment="site", uncertain=["age", "y"])
POLICIES = {
    "logs": None,
    "a": "a",
    "old get b": lambda contexts: np.where(contexts["age"] > 60, "b", "a"),
    "learned": SEMRobustPolicy(),
}


def sweep(**params):
    return sweep_percentiles(BOUNDS, X, Y > 0, percentiles=[100, 50], policies=POLICIES, **params)


@pytest.fixture(scope="module")
def serial():
    return sweep()


@pytest.mark.slow
def test_every_row_equals_a_separate_fit(serial):
    assert serial[["percentile", "policy"]].to_numpy().tolist() == [
        [percentile, name] for percentile in (100, 50) for name in POLICIES
    ]
    for row in serial.itertuples():
        bounds = clone(BOUNDS).set_params(percentile=row.percentile)
        separate = SEMRobustEvaluator(bounds, policy=POLICIES[row.policy])
        separate = SEMRobustPolicy(bounds) if row.policy == "learned" else separate
        worst = separate.fit(X, Y > 0).worst_case_
        assert (row.nominal, row.worst_case, row.lower_bound, row.exact) == pytest.approx(
            (worst.nominal, worst.value, worst.lower_bound, worst.exact)
        )


def test_the_mechanisms_are_fitted_once_and_knowledge_is_kept(monkeypatch):
    fits, fit = [], SEMBoundEstimator.fit
    monkeypatch.setattr(SEMBoundEstimator, "fit", lambda *a, **k: fits.append(1) or fit(*a, **k))
    bounds = clone(BOUNDS).set_params(
        uncertain=[], known_bounds=known(("y", "", "intercept", -1, 2))
    )
    table = sweep_percentiles(bounds, X, Y)
    assert len(fits) == 1
    assert table["policy"].unique().tolist() == ["logging", "a", "b"]
    assert (table.groupby("policy")["worst_case"].nunique() == 1).all()
    assert (table["worst_case"] < table["nominal"] - 1).all()


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_results_are_identical_in_parallel(serial, backend, capsys):
    with joblib.parallel_config(backend=backend):
        table = sweep(n_jobs=2, progress=True)
    pd.testing.assert_frame_equal(table, serial, check_exact=True)
    assert "8/8" in capsys.readouterr().err


@pytest.mark.slow
def test_a_sweep_and_a_search_run_on_dask(serial):
    distributed = pytest.importorskip("distributed")
    grid = {"bounds__percentile": [50, 100]}
    search = GridSearchCV(SEMRobustPolicy(BOUNDS), grid, cv=GroupKFold(2))
    expected = clone(search).fit(X, Y, groups=X["site"]).cv_results_["mean_test_score"]
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(dashboard_address=None, **options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        tables = [sweep(n_jobs=2, progress=progress) for progress in (False, True)]
        search.set_params(n_jobs=2).fit(X, Y, groups=X["site"])
    for table in tables:
        pd.testing.assert_frame_equal(table, serial, check_exact=True)
    np.testing.assert_array_equal(search.cv_results_["mean_test_score"], expected)


def test_warnings_come_back_from_the_workers():
    bounds = clone(BOUNDS).set_params(known_bounds=known(("y", None, "intercept", -99, 1)))
    with pytest.warns(UserWarning, match="Policy 'a' at percentile 80: .*below every observed"):
        sweep_percentiles(bounds, X, Y, percentiles=[80], policies=["a"], n_jobs=2)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"percentiles": [50, 120]}, "from 0 to 100; got 120"),
        ({"percentiles": []}, "percentiles is empty"),
        ({"policies": {"a": 0.5, "b": 0.5}}, "Put it in a list"),
        ({"policies": ["c"]}, "unknown actions"),
        ({"policies": [SEMRobustPolicy(SEMBoundEstimator())]}, "uses the sweep's bounds"),
    ],
)
def test_bad_arguments_are_named(params, message):
    with pytest.raises(ValueError, match=message):
        sweep_percentiles(BOUNDS, X, Y, **params)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_progress_shows_on_a_back_end_without_generators(capsys):
    bounds = SEMBoundEstimator([("age", "y")], action="act", environment="site")
    plain = sweep_percentiles(bounds, *clinics(), percentiles=[50, 100])
    with joblib.parallel_config(backend="multiprocessing"):
        shown = sweep_percentiles(
            bounds, *clinics(), percentiles=[50, 100], n_jobs=2, progress=True
        )
    pd.testing.assert_frame_equal(shown, plain)
    assert "6/6" in capsys.readouterr().err
