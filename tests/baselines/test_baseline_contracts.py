"""The baselines as scikit-learn estimators."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_semrobust import baselines
from sklearn_semrobust.baselines import DROEvaluator, DROPolicy, NominalEvaluator, NominalPolicy
from sklearn_semrobust.metrics import policy_value

GRAPH = [("x", "m"), ("arm", "m"), ("m", "y"), ("kind", "y")]
ROLES = {"action": "arm", "environment": "site"}


@pytest.fixture(params=[name for name in baselines.__all__ if name != "Estimate"])
def estimator(request):
    return getattr(baselines, request.param)(GRAPH, **ROLES)


@pytest.fixture
def logs():
    rng = np.random.default_rng(0)
    site = np.arange(600) % 4
    X = pd.DataFrame({"x": rng.normal(site / 4), "kind": rng.choice(list("pqr"), 600)})
    X = X.assign(arm=rng.choice([10, 20], 600), site=site)
    X["m"] = X["x"] * (X["arm"] - 15) / 5 + rng.normal(size=600) / 4
    return X, X["m"] + (X["kind"] == "p") + site / 2 + rng.normal(size=600) / 4


def test_clones_pickles_and_leaves_its_inputs_alone(estimator, logs):
    before = joblib.hash((logs[0].to_dict(), logs[1].tolist(), estimator.get_params()))
    fitted = clone(estimator).fit(*logs)
    estimator.fit(*logs)
    assert joblib.hash((logs[0].to_dict(), logs[1].tolist(), estimator.get_params())) == before
    restored = pickle.loads(pickle.dumps(fitted))
    assert restored.worst_case_ == estimator.worst_case_
    assert restored.score(*logs) == estimator.score(*logs)
    assert all(name in estimator.__doc__ for name in estimator.get_params())
    with pytest.raises(NotFittedError):
        clone(fitted).score(*logs)


@pytest.mark.filterwarnings("ignore:sample_weight holds uneven")  # these do count rows
@pytest.mark.filterwarnings("ignore:sample_weight holds uneven")
def test_weights_count_rows(estimator, logs):
    X, y = logs
    counts = np.random.default_rng(1).integers(4, size=len(y))
    rows = np.repeat(X.index, counts)[::-1]
    repeated = clone(estimator).fit(X.loc[rows], y[rows]).worst_case_.value
    assert estimator.fit(X, y, counts).worst_case_.value == pytest.approx(repeated, abs=1e-6)


def test_roles_as_metadata_and_other_units(estimator, logs):
    X, y = logs
    bare = clone(estimator).set_params(environment=None)
    bare.fit(X[["m", "kind", "x"]], 1000 * y - 7, action=X["arm"], environment=X["site"])
    assert bare.worst_case_.value == pytest.approx(1000 * estimator.fit(X, y).worst_case_.value - 7)


def test_a_site_without_rewards_needs_no_actions_or_mediators(estimator, logs):
    X, y = logs
    seen = X["site"] < 3
    X = X.assign(arm=X["arm"].where(seen), m=X["m"].where(seen))
    nominal = clone(estimator).fit(X[seen], y[seen]).worst_case_.nominal
    estimator.fit(X, y.where(seen))
    assert estimator.worst_case_.nominal == pytest.approx(nominal, abs=1e-3)


def test_learner_reads_contexts_by_name_and_scores_the_lowest_site(logs):
    X, y = logs
    learner = NominalPolicy(GRAPH, **ROLES).fit(X, y)
    chosen = learner.predict(X[["kind", "x"]])
    assert np.mean(chosen == np.where(X["x"] > 0, 20, 10)) > 0.9
    assert (learner.predict_proba(X) == (chosen[:, None] == learner.classes_)).all()
    values = policy_value(learner, X, y, **ROLES, contexts=["x", "kind"]).by_environment["value"]
    assert learner.score(X, y) == pytest.approx(values.min())
    assert clone(NominalEvaluator(GRAPH, **ROLES, policy=learner)).fit(X, y).worst_case_ == (
        learner.worst_case_
    )


def test_search_finds_a_radius_that_is_tight_and_holds(logs):
    evaluator = DROEvaluator(GRAPH, **ROLES, policy=20)
    search = GridSearchCV(evaluator, {"radius": [0, 0.5, 10]}, cv=GroupKFold(4))
    assert search.fit(*logs, groups=logs[0]["site"]).best_params_ == {"radius": 0.5}


def test_search_routes_roles_past_a_scaler(logs):
    X, y = logs
    pipeline = make_pipeline(StandardScaler(), DROPolicy())
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, {"dropolicy__radius": [0, 0.1]}, cv=2, error_score="raise")
        search.fit(X[["x"]].to_numpy(), y, action=X["arm"], environment=X["site"])
    assert search.predict([[-2], [2]]).tolist() == [10, 20]


def test_a_policy_may_read_a_column_outside_the_graph_but_no_mediator(logs):
    X, y = logs[0].assign(note=np.arange(600) % 3), logs[1].round()
    evaluator = NominalEvaluator([("kind", "y"), ("arm", "m"), ("m", "y")], **ROLES).fit(X, y)

    def by_note(rows):
        return np.where(rows["note"] == 0, 10, 20)

    plain = policy_value(by_note, X, y, **ROLES, contexts=["kind", "note"]).value
    assert evaluator.evaluate(by_note).value == pytest.approx(plain, abs=0.02)
    with pytest.raises(ValueError, match="reads 'm'"):
        evaluator.evaluate(lambda rows: np.where(rows["m"] > 0, 10, 20))


def test_no_contexts_and_equal_rewards(estimator, logs):
    X = logs[0][["arm", "site"]]
    assert estimator.set_params(graph=None).fit(X, np.full(600, 3)).worst_case_.value == (
        pytest.approx(3)
    )


@pytest.mark.parametrize(
    ("faulty", "message"),
    [
        (DROEvaluator(**ROLES, radius=-1), "radius must be a divergence"),
        (DROPolicy(**ROLES, radius="auto"), "'reward', 'joint'"),
        (baselines.FactoredDROPolicy(**ROLES, context_radius=np.nan), "context_radius must"),
        (baselines.TaylorEvaluator(**ROLES, uncertainty_set="ball"), "uncertainty_set must"),
        (NominalEvaluator(**ROLES, risk=1), "risk must"),
        (NominalPolicy(environment="site"), "Name their column with action="),
        (NominalPolicy(action="arn"), "Did you mean 'arm'"),
    ],
)
def test_bad_parameters_are_named(faulty, message, logs):
    with pytest.raises(ValueError, match=message):
        faulty.fit(*logs)
    assert not hasattr(faulty, "worst_case_")


@pytest.mark.parametrize("method", ["DRO", "FactoredDRO", "WorstEnvironment", "Taylor"])
def test_without_environments_the_worst_case_is_nominal_with_a_warning(method, logs):
    with pytest.warns(UserWarning, match="environment="):
        fitted = getattr(baselines, f"{method}Evaluator")(GRAPH, action="arm").fit(*logs)
    assert fitted.worst_case_.value == pytest.approx(fitted.worst_case_.nominal)
