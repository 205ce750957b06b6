"""Roles as columns and as metadata, in Pipelines and searches."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from oracle import CLINIC_EDGES, clinics
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, ShiftSelector

X, Y = clinics()
ROLES = {"action": "act", "environment": "site"}
CONTEXTS = X[["age", "ward"]]
METADATA = {"action": X["act"].to_numpy(), "environment": X["site"].to_numpy()}


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def selecting(graph=CLINIC_EDGES, roles=ROLES, **params):
    policy = SEMRobustPolicy(SEMBoundEstimator(graph, **roles))
    return Pipeline([("shift", ShiftSelector(graph, **roles)), ("policy", policy)], **params)


def encoder():
    wards = OneHotEncoder(drop="first", sparse_output=False)
    ages = make_pipeline(SimpleImputer(), StandardScaler())
    return ColumnTransformer([("ages", ages, ["age"]), ("wards", wards, ["ward"])])


def test_the_selector_decides_the_uncertain_set_also_from_a_cache(tmp_path):
    for _ in range(2):
        for alpha, expected in [(0.01, ["y"]), (1e-300, [])]:
            pipe = selecting(memory=str(tmp_path)).set_params(shift__alpha=alpha).fit(X, Y)
            assert pipe["policy"].bounds_.uncertain_ == pipe["shift"].shifted_ == expected


def test_the_selector_decides_in_worker_processes():
    pipe = selecting().set_params(shift__alpha=1e-300)
    folds = cross_validate(
        pipe, X, Y, groups=X["site"], cv=GroupKFold(2), n_jobs=2, return_estimator=True
    )
    assert [fit["policy"].bounds_.uncertain_ for fit in folds["estimator"]] == [[], []]


def test_a_fitted_pipeline_or_search_is_a_policy():
    grid = {"policy__bounds__percentile": [50, 100]}
    search = GridSearchCV(selecting(), grid, cv=GroupKFold(2)).fit(X, Y, groups=X["site"])
    pipe = search.best_estimator_
    evaluator = SEMRobustEvaluator(pipe["policy"].bounds).fit(X, Y)
    for policy in (search, pipe):
        assert evaluator.evaluate(policy).value == pytest.approx(pipe["policy"].worst_case_.value)


def test_role_columns_pass_a_column_transformer():
    scale = ColumnTransformer(
        [("scale", StandardScaler(), ["age"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipe = Pipeline([("scale", scale), *selecting().steps]).set_output(transform="pandas").fit(X, Y)
    plain = selecting().fit(X, Y)
    np.testing.assert_array_equal(pipe.predict(X), plain.predict(X))
    evaluator = SEMRobustEvaluator(plain["policy"].bounds).fit(X, Y)
    assert evaluator.evaluate(pipe).value == pytest.approx(plain["policy"].worst_case_.value)


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
@pytest.mark.usefixtures("routing")
def test_routed_roles_give_the_result_of_role_columns(output, needs_polars_in_sklearn):
    if output == "polars":
        needs_polars_in_sklearn()
    pipe = Pipeline([("encode", encoder()), *selecting(None, {}).steps])
    pipe.set_output(transform=output).fit(CONTEXTS, Y, **METADATA)
    encoded = pd.DataFrame(encoder().fit_transform(CONTEXTS)).add_prefix("x")
    table = encoded.assign(act=X["act"], site=X["site"])
    plain = selecting(None).fit(table, Y)
    assert pipe["policy"].bounds_.uncertain_ == ["y"]
    np.testing.assert_array_equal(pipe.predict(CONTEXTS), plain.predict(encoded))
    assert pipe.score(CONTEXTS, Y, **METADATA) == pytest.approx(plain.score(table, Y))
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(CLINIC_EDGES, **ROLES)).fit(X, Y)
    by_hand = evaluator.evaluate(lambda contexts: pipe.predict(contexts))
    assert evaluator.evaluate(pipe).value == pytest.approx(by_hand.value)


def test_a_role_that_does_not_reach_score_is_not_passed_over():
    policy = SEMRobustPolicy().fit(CONTEXTS, Y, **METADATA, propensity=np.full(len(X), 0.5))
    with pytest.raises(ValueError, match="environment"):
        policy.score(CONTEXTS, Y, action=X["act"])
    with pytest.warns(UserWarning, match="propensit"):
        policy.score(CONTEXTS, Y, **METADATA)


@pytest.mark.parametrize(
    "last", [SEMBoundEstimator(), SEMRobustEvaluator(SEMBoundEstimator()), SEMRobustPolicy()]
)
@pytest.mark.usefixtures("routing")
def test_a_search_routes_every_role_to_fit_and_score(last):
    pipe = Pipeline([("encode", encoder()), ("last", last)])
    metadata = {**METADATA, "propensity": np.full(len(X), 0.5)}
    grid = {"encode__ages__standardscaler__with_std": [True, False]}
    search = GridSearchCV(pipe, grid, cv=GroupKFold(2), n_jobs=2, error_score="raise")
    search.fit(CONTEXTS, Y, groups=X["site"], **metadata)
    train, test = next(GroupKFold(2).split(X, Y, X["site"]))
    by_hand = sklearn.clone(pipe).fit(
        CONTEXTS.iloc[train], Y[train], **{role: v[train] for role, v in metadata.items()}
    )
    expected = by_hand.score(
        CONTEXTS.iloc[test], Y[test], **{role: v[test] for role, v in metadata.items()}
    )
    assert search.cv_results_["split0_test_score"] == pytest.approx(expected)


def test_arrays_take_their_roles_as_metadata_without_routing():
    array = X[["age", "m"]].to_numpy()
    edges = [("x0", "x1"), ("action", "x1"), ("x1", "y"), ("x0", "y")]
    policy = SEMRobustPolicy(SEMBoundEstimator(edges)).fit(array, Y, **METADATA)
    assert (policy.predict(array) == np.where(X["age"] > 60, "b", "a")).mean() > 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # the trial has countries of a few patients
def test_the_documented_search_runs_on_the_stroke_trial(stroke):
    X, y, graph = stroke.X.rename(columns={"COUNTRY": "site"}), stroke.y, stroke.graph
    pipe = selecting(graph, {"action": "RXASP", "environment": "site"})
    grid = {"policy__bounds__percentile": [50, 100], "shift__alpha": [0.01]}
    search = GridSearchCV(pipe, grid, cv=GroupKFold(2), n_jobs=2).fit(X, y, groups=X["site"])
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    contexts = X.drop(columns=["RXASP", "site"]).iloc[:, ::-1]
    stored = pickle.loads(pickle.dumps(search))
    pd.testing.assert_series_equal(
        pd.Series(stored.predict(contexts)), pd.Series(search.predict(X))
    )


def test_an_unknown_label_is_not_taken_for_an_action():
    bounds = SEMBoundEstimator(CLINIC_EDGES, **ROLES)
    evaluator = SEMRobustEvaluator(bounds).fit(X.assign(act=(X["act"] == "b") * 1), Y)
    with pytest.raises(ValueError, match="unknown actions: 'typo'"):
        evaluator.evaluate("typo")
