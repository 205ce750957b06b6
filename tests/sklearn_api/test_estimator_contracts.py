"""scikit-learn's checks, and the same contracts with a graph, actions and environments."""

import pickle
import subprocess
import sys

import joblib
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from oracle import CLINIC_EDGES, clinics, known
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils import estimator_html_repr
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

X, Y = clinics()
KINDS = {
    "bounds": lambda bounds: bounds,
    "evaluator": lambda bounds: SEMRobustEvaluator(bounds, policy={"a": 0.5, "b": 0.5}),
    "policy": SEMRobustPolicy,
}


@pytest.mark.filterwarnings("ignore::UserWarning")  # toy data: no environments, and separated
@parametrize_with_checks([SEMBoundEstimator(), SEMRobustEvaluator(), SEMRobustPolicy()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


ELLIPSOID = SEMBoundEstimator(uncertainty_set="ellipsoid")


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([ELLIPSOID, SEMRobustEvaluator(ELLIPSOID), SEMRobustPolicy(ELLIPSOID)])
def test_scikit_learn_checks_with_the_ellipsoid(estimator, check):
    check(estimator)


@pytest.fixture(params=KINDS)
def estimator(request):
    table = known(("m", "b", "age", 0.1, 0.3))
    graph = nx.DiGraph(CLINIC_EDGES)
    bounds = SEMBoundEstimator(graph, action="act", environment="site", known_bounds=table)
    return KINDS[request.param](bounds)


def table_of(fitted):
    return fitted.worst_case_.mechanisms if hasattr(fitted, "worst_case_") else fitted.bounds_


def assert_same(first, second, **tolerance):
    pd.testing.assert_frame_equal(table_of(first), table_of(second), **tolerance)
    pd.testing.assert_series_equal(
        pd.Series(first.predict(X)), pd.Series(second.predict(X)), **tolerance
    )


def test_fit_touches_neither_parameters_nor_inputs(estimator):
    inputs = X.copy(), Y.copy(), np.ones(len(X))
    before = joblib.hash([estimator.get_params(), inputs])
    estimator.fit(*inputs).predict(inputs[0])
    estimator.score(*inputs)
    assert joblib.hash([estimator.get_params(), inputs]) == before


def test_later_changes_to_the_inputs_do_not_reach_the_fit():
    frame = X.copy()
    bounds = SEMBoundEstimator(CLINIC_EDGES, action="act", environment="site")
    evaluator = SEMRobustEvaluator(bounds, policy=lambda c: np.where(c["age"] > 60, "b", "a"))
    evaluator.fit(frame, Y)
    frame.loc[:, "age"] = 0.0
    assert evaluator.evaluate(evaluator.policy).value == evaluator.worst_case_.value


def test_clone_pickle_and_refit_agree(estimator):
    fitted = estimator.fit(X, Y)
    with pytest.raises(NotFittedError):
        clone(fitted).predict(X)
    assert_same(fitted, pickle.loads(pickle.dumps(fitted)), check_exact=True)
    refitted = clone(fitted).fit(*clinics(seed=1)).fit(X, Y)
    assert_same(fitted, refitted, check_exact=True)


def test_features_are_recorded_and_matched_by_name(estimator):
    estimator.fit(X, Y)
    assert estimator.n_features_in_ == 5
    assert list(estimator.feature_names_in_) == list(X.columns)
    reordered = X[["act", "ward", "age"]].assign(extra=1)
    np.testing.assert_array_equal(estimator.predict(reordered), estimator.predict(X))
    with pytest.raises(ValueError, match="lacks the context columns 'age'"):
        estimator.predict(X.drop(columns="age"))


@pytest.mark.filterwarnings("ignore:sample_weight holds uneven")  # these do count rows
def test_weights_count_rows(estimator):
    weights = np.random.default_rng(0).integers(0, 4, len(X))
    repeated = X.loc[X.index.repeat(weights)], Y.repeat(weights)
    weighted = clone(estimator).fit(X, Y, sample_weight=weights)
    assert_same(weighted, estimator.fit(*repeated), atol=1e-6)
    assert weighted.score(X, Y, sample_weight=weights) == pytest.approx(estimator.score(*repeated))


def test_reprs_are_short_and_name_the_graph(estimator):
    for state in (clone(estimator), estimator.fit(X, Y)):
        assert "action='act'" in repr(state)
        assert len(repr(state)) < 900
        assert "SEMBoundEstimator" in estimator_html_repr(state)


def test_results_do_not_depend_on_n_jobs():
    first, second = (
        SEMBoundEstimator(CLINIC_EDGES, action="act", environment="site", n_jobs=n).fit(X, Y)
        for n in (None, 2)
    )
    assert_same(first, second, check_exact=True)


def test_a_frozen_estimator_is_not_refitted():
    fitted = SEMBoundEstimator(CLINIC_EDGES, action="act", environment="site").fit(X, Y)
    for meta in (SEMRobustEvaluator, SEMRobustPolicy):
        reused = clone(meta(FrozenEstimator(fitted))).fit(X, Y + 100)
        assert reused.bounds_.bounds_ is fitted.bounds_
        assert pickle.loads(pickle.dumps(reused)).score(X, Y) == reused.score(X, Y)


def test_a_clone_keeps_its_policy_fitted():
    tree = DecisionTreeClassifier(max_depth=1).fit(X[["age"]], np.where(X["age"] > 60, "b", "a"))
    bounds = SEMBoundEstimator(CLINIC_EDGES, action="act", environment="site")
    evaluator = clone(SEMRobustEvaluator(bounds, policy=tree)).fit(X, Y)
    by_hand = evaluator.evaluate(lambda contexts: np.where(contexts["age"] > 60, "b", "a"))
    assert evaluator.worst_case_.value == pytest.approx(by_hand.value)
    assert evaluator.predict(X).mean() == pytest.approx(by_hand.value)


def test_a_faulty_policy_is_refused_before_the_fit(monkeypatch):
    monkeypatch.delattr("sklearn_semrobust._bounds.FitProblem")
    bounds = SEMBoundEstimator(CLINIC_EDGES, action="act", environment="site")
    with pytest.raises(ValueError, match="unknown actions: 'c'"):
        SEMRobustEvaluator(bounds, policy="c").fit(X, Y)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("method", "greedy"), ("solver", "cplex"), ("time_limit", 0), ("risk", 1)],
        *[("bounds__percentile", 101), ("bounds__center", "max"), ("bounds__pooling", "full")],
        *[("bounds__uncertain", "y"), ("bounds__uncertainty_set", "ball"), ("bounds", "graph")],
    ],
)
def test_a_bad_parameter_is_named(name, value):
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(CLINIC_EDGES, action="act"))
    with pytest.raises((ValueError, TypeError), match=f"{name.split('__')[-1]} must be"):
        evaluator.set_params(**{name: value}).fit(X, Y)


@pytest.mark.slow
def test_importing_is_light_and_changes_no_setting():
    code = (
        "import sys, sklearn; before = sklearn.get_config(); import sklearn_semrobust; "
        "assert sklearn.get_config() == before; "
        "print(sorted({'dowhy', 'gurobipy', 'matplotlib', 'tqdm'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
