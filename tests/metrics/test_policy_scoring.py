"""The scorers, and the estimators' own scores, in searches and on held-out logs."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy, ShiftSelector
from sklearn_semrobust._bounds import fit_of
from sklearn_semrobust._inputs.logs import FitArguments
from sklearn_semrobust._inputs.tables import as_frame
from sklearn_semrobust._off_policy.held_out import held_out_values
from sklearn_semrobust.metrics import make_policy_scorer, policy_value

ROLES = {"action": "arm", "environment": "site"}
GRAPH = [("x", "y"), ("arm", "dose"), ("dose", "y"), ("arm", "y")]


@pytest.fixture(scope="module")
def logs():
    rng = np.random.default_rng(0)
    x, site, b = rng.normal(size=800), np.arange(800) % 4, rng.random(800) < 0.5
    dose = 3 * b + rng.normal(size=800)
    X = pd.DataFrame({"x": x, "dose": dose, "site": site, "arm": np.where(b, "b", "a")})
    return X, site + 2 * x * b + 0.1 * dose + rng.normal(size=800)


def robust(graph=GRAPH, **roles):
    return SEMRobustPolicy(SEMBoundEstimator(graph, uncertain=["y"], **roles))


@pytest.fixture(scope="module")
def fitted(logs):
    return robust(**ROLES).fit(*logs)


def always_b(frame):
    return np.tile([0.0, 1.0], (len(frame), 1))


def test_roles_and_contexts_come_from_the_policy(logs, fitted):
    X, y = logs
    spelled_out = policy_value(lambda f: fitted.predict(f), X, y, **ROLES, contexts=["x"])
    pipeline = make_pipeline(ShiftSelector(GRAPH, **ROLES), FrozenEstimator(fitted)).fit(X, y)
    for policy in (fitted, pipeline):
        result = policy_value(policy, X.assign(note="extra"), y)
        pd.testing.assert_frame_equal(result.by_environment, spelled_out.by_environment)
    values = spelled_out.by_environment["value"]
    assert fitted.score(X, y) == pytest.approx(values.min())
    for aggregate, expected in [
        ("mean", values.mean()),
        ("worst", values.min()),
        (0.5, values.median()),
    ]:
        scorer = pickle.loads(pickle.dumps(make_policy_scorer(aggregate)))
        assert scorer(fitted, X, y) == pytest.approx(expected)


@pytest.mark.slow
def test_a_parallel_multi_metric_search_with_roles_as_columns(logs):
    X, y = logs
    scoring = {"worst": make_policy_scorer("worst"), "dr": make_policy_scorer(method="dr")}
    grid, weights = {"bounds__percentile": [100]}, np.arange(800) % 3 + 0.5
    search = GridSearchCV(
        robust(**ROLES), grid, scoring=scoring, refit="worst", cv=GroupKFold(2), n_jobs=2
    )
    search.fit(X, y, groups=X["site"], sample_weight=weights)
    train, test = next(GroupKFold(2).split(X, groups=X["site"]))
    policy = robust(**ROLES).fit(X.iloc[train], y[train], weights[train])
    expected = policy.score(X.iloc[test], y[test], weights[test])
    assert search.cv_results_["split0_test_worst"][0] == pytest.approx(expected)
    assert np.isfinite(search.cv_results_["mean_test_dr"]).all()
    stored = pickle.loads(pickle.dumps(search))
    assert policy_value(stored, X, y).value == policy_value(search.best_estimator_, X, y).value


@pytest.mark.parametrize(
    "front", [StandardScaler(), ColumnTransformer([("scale", StandardScaler(), ["x"])])]
)
def test_roles_as_routed_metadata(logs, front):
    X, y = logs
    options = {"cv": KFold(2), "error_score": "raise"}
    columns = cross_validate(
        robust(None, **ROLES),
        X.drop(columns="dose"),
        y,
        scoring=make_policy_scorer("worst"),
        **options,
    )
    metadata = {"action": X["arm"], "environment": X["site"]}
    scoring = {"worst": make_policy_scorer("worst"), "mean": make_policy_scorer()}
    pipeline = make_pipeline(front, robust(None))
    with sklearn.config_context(enable_metadata_routing=True):
        routed = cross_validate(pipeline, X[["x"]], y, scoring=scoring, params=metadata, **options)
        search = GridSearchCV(pipeline, {}, scoring=scoring["worst"], n_jobs=2, **options)
        search.fit(X[["x"]], y, **metadata)
    assert_allclose(routed["test_worst"], columns["test_score"])
    assert search.best_score_ == pytest.approx(columns["test_score"].mean())


def test_metadata_that_does_not_reach_the_score_is_an_error(logs):
    X, y = logs
    policy = robust(None).fit(X[["x"]], y, action=X["arm"], environment=X["site"])
    for score in (policy.score, lambda *a, **k: make_policy_scorer()(policy, *a, **k)):
        with pytest.raises(ValueError, match=r"none were given.*enable_metadata_routing"):
            score(X[["x"]], y)
        with pytest.raises(ValueError, match=r"environment was given to fit.*enable_metadata"):
            score(X[["x"]], y, action=X["arm"])


def test_held_out_logs_unlike_the_training_logs(fitted):
    X = pd.DataFrame(
        {
            "site": np.repeat(["new", "odd", "silent"], 40),
            "arm": ["b"] * 40 + ["b", "c"] * 20 + [None] * 40,
            "x": 0.0,
        }
    )
    y = np.r_[np.full(40, 2.0), np.tile([5.0, -9.0], 20), np.full(40, np.nan)]

    def values(bounds, policy, X, y):
        return held_out_values(
            fit_of(bounds).seen, policy, FitArguments(X, as_frame(X), y, None, {})
        )

    for bounds in (fitted.bounds_, FrozenEstimator(fitted.bounds_)):
        assert_allclose(values(bounds, always_b, X, y), [2, 5])
        assert_allclose(values(bounds, None, X[["site"]], y), [2, -2])
    with pytest.warns(UserWarning, match="no logged action in the environment 'odd'"):
        rows = X["arm"] == "c"
        assert_allclose(values(fitted.bounds_, always_b, X[rows], y[rows]), [-9])


def test_a_lowest_value_from_two_rows_is_called_noise(logs, fitted):
    X, y = logs
    tiny = pd.DataFrame({"x": 0.0, "site": 9, "arm": ["a", "b"]})
    X, y = pd.concat([X, tiny]), np.r_[y, -5, -5]
    for score in (fitted.score, lambda *a: make_policy_scorer("worst")(fitted, *a)):
        with pytest.warns(UserWarning, match=r"environment 9, rests on 1.0 .*make_policy_scorer"):
            assert score(X, y) == pytest.approx(-5)
    assert make_policy_scorer(0.25)(fitted, X, y) > 0


def test_bad_scorers(logs, fitted):
    for aggregate in ("min", 25, True):
        with pytest.raises(ValueError, match="aggregate"):
            make_policy_scorer(aggregate)
    with pytest.raises(TypeError, match="takes a column's name"):
        make_policy_scorer(action=logs[0]["arm"])
    with pytest.raises(ValueError, match="compares environments"):
        make_policy_scorer("worst", action="arm", contexts=["x"])("a", *logs)
    with pytest.raises(TypeError, match="predicts rewards"):
        make_policy_scorer()(fitted.bounds_, *logs)
