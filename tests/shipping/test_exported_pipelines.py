"""An exported Pipeline reads raw rows, and acts as the Pipeline does."""

import functools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from engines import PAIRS, columns_of, run
from sklearn import preprocessing as pre
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import VarianceThreshold
from sklearn.frozen import FrozenEstimator
from sklearn.impute import KNNImputer, MissingIndicator, SimpleImputer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from sklearn_semrobust import CompactPolicy, SEMBoundEstimator, SEMRobustPolicy, ShiftSelector

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROLES = {"action": "arm", "environment": "site"}
NUMBERS = ["age", "dose", "smoker"]


def logs(n=900, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.normal(50, 10, n), "dose": rng.choice([-1, 1, 2, 3, 4], n)})
    X["smoker"] = rng.integers(2, size=n)
    X["ward"] = rng.choice(["a", "b", "c", "rare", "rarer"], n, p=[0.3, 0.3, 0.3, 0.06, 0.04])
    X = X.assign(site=np.arange(n) % 4, arm=rng.choice(["new", "old"], n))
    X["age"], X["ward"] = X["age"].mask(rng.random(n) < 0.1), X["ward"].mask(rng.random(n) < 0.1)
    by_ward = X["ward"].map({"a": 1, "b": -1, "c": 0, "rare": 2, "rarer": 2}).fillna(-2)
    gain = (X["age"].fillna(30) - 50) / 10 + 2 * X["smoker"] - 0.3 * X["dose"] + by_ward
    return X, rng.normal((X["arm"] == "new") * gain, 0.3)


def columns(*parts, **options):
    named = [(f"part{at}", *it) for at, it in enumerate(parts)]
    options = {"remainder": "passthrough", "verbose_feature_names_out": False} | options
    return ColumnTransformer(named, **options).set_output(transform="pandas")


def one_hot(**options):
    return columns((pre.OneHotEncoder(sparse_output=False, **options), ["ward", "smoker"]))


STEPS = {
    "standard": lambda: [columns((pre.StandardScaler(), NUMBERS))],
    "scalers": lambda: [
        columns((pre.MinMaxScaler(clip=True), [0]), (pre.RobustScaler(), slice("dose", "dose"))),
        columns((pre.MaxAbsScaler(), NUMBERS), transformer_weights={"part0": 2}),
    ],
    "imputers": lambda: [
        columns(
            (make_pipeline(SimpleImputer(add_indicator=True), pre.StandardScaler()), ["age"]),
            (SimpleImputer(missing_values=-1, strategy="median"), ["dose"]),
            (SimpleImputer(strategy="most_frequent", add_indicator=True), ["ward"]),
        )
    ],
    "one-hot": lambda: [one_hot(drop="first", handle_unknown="ignore")],
    "infrequent": lambda: [
        one_hot(min_frequency=0.08, drop="if_binary", handle_unknown="infrequent_if_exist")
    ],
    "selections": lambda: [
        columns(
            (VarianceThreshold(0.5), make_column_selector("age|dose|smoker")),
            (MissingIndicator(), ["age"]),
            ("drop", ["ward"]),
        ),
        ShiftSelector(**ROLES),
        "passthrough",
    ],
}
NEW = logs(200, 1)[0]
NEW.loc[:9, "ward"], NEW.loc[10:19, "age"] = "unseen", 200
LOTS = np.random.default_rng(0).random(len(NEW))


def pipeline(*steps, **options):
    bounds = SEMBoundEstimator(**ROLES, uncertain=[])
    return make_pipeline(*steps, SEMRobustPolicy(bounds, **options))


@functools.cache
def fitted(name, depth):
    return pipeline(*STEPS[name](), max_depth=depth).fit(*logs())


@pytest.mark.parametrize("depth", [None, 3])
@pytest.mark.parametrize("name", STEPS)
def test_it_needs_only_the_raw_contexts(name, depth):
    expected = fitted(name, depth).predict(NEW).tolist()
    exported, rows = (
        CompactPolicy.from_estimator(fitted(name, depth)),
        NEW.drop(columns=[*ROLES.values()]),
    )
    assert len(set(expected)) == 2 and json.loads(exported.to_json())["version"] == 3
    for it in CompactPolicy.from_json(exported.to_json()), pickle.loads(pickle.dumps(exported)):
        assert it.predict(rows).tolist() == expected
    assert [exported.predict(it).item() for it in rows[:25].to_dict("records")] == expected[:25]


@pytest.mark.parametrize(("engine", "dialect"), PAIRS)
@pytest.mark.parametrize("depth", [None, 3])
@pytest.mark.parametrize("name", STEPS)
def test_its_sql_does_too(name, depth, engine, dialect):
    sql = CompactPolicy.from_estimator(fitted(name, depth)).to_sql(dialect=dialect)
    assert run(engine, sql, columns_of(NEW)) == fitted(name, depth).predict(NEW).tolist()


def test_arrays_single_precision_and_roles_beside_x():
    X, y = logs()
    own = SEMRobustPolicy(SEMBoundEstimator(uncertain=[]), max_depth=3)
    rows, new = (it[NUMBERS].to_numpy(np.float32) for it in (X, NEW))
    pipe = make_pipeline(SimpleImputer(), pre.StandardScaler(), own)
    pipe.fit(rows, y, semrobustpolicy__action=X["arm"])
    assert CompactPolicy.from_estimator(pipe).predict(new).tolist() == pipe.predict(new).tolist()


def test_a_search_keeps_its_lots_and_a_bare_policy_its_format():
    pipe = pipeline(*STEPS["standard"](), max_depth=1, capacity={"new": 0.1})
    search = GridSearchCV(pipe, {"semrobustpolicy__max_depth": [1]}, cv=KFold(2))
    with pytest.raises(NotFittedError):
        CompactPolicy.from_estimator(search)
    exported = CompactPolicy.from_estimator(FrozenEstimator(search.fit(*logs())))
    assert exported.predict(NEW).tolist() == search.predict(NEW).tolist()
    bare = search.best_estimator_[-1]
    assert CompactPolicy.from_estimator(bare).to_json() == bare.compact().to_json()


def test_a_label_that_the_encoder_refuses_is_refused():
    exported = CompactPolicy.from_estimator(pipeline(one_hot()).fit(*logs()))
    with pytest.raises(ValueError, match="'ward' has values that the Pipeline's OneHotEncoder"):
        exported.predict(NEW)
    found = run("sqlite", exported.to_sql(), columns_of(NEW))
    assert found == [None] * 10 + exported.predict(NEW[10:]).tolist()


@pytest.mark.parametrize(
    "step", [KNNImputer(), pre.QuantileTransformer(), pre.FunctionTransformer(np.square)], ids=str
)
def test_any_other_step_is_refused_by_name_if_the_policy_reads_it(step):
    with pytest.raises(ValueError, match=f"{type(step).__name__} cannot be folded"):
        CompactPolicy.from_estimator(pipeline(columns((step, ["age"]))).fit(*logs()))
    unread = pipeline(columns((step, ["age"])), features=["smoker"]).fit(*logs())
    assert list(CompactPolicy.from_estimator(unread).feature_names_in_) == ["smoker"]
    with pytest.raises(TypeError, match="got a ColumnTransformer"):
        CompactPolicy.from_estimator(unread[0])
