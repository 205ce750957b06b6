"""Tables that can be fitted, with something that the user should know."""

import numpy as np
import pandas as pd
import pytest
from clean_logs import CONTEXTS, EDGES, ROLES, bounds, clean
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, ShiftSelector

WITH_EXTRA = [*EDGES, ("extra", "y")]


def learned(X, y, message, graph=EDGES, **params):
    with pytest.warns(UserWarning, match=message):
        policy = SEMRobustPolicy(bounds(graph, **params)).fit(X, y)
    assert np.isfinite(policy.bounds_.bounds_[["lower", "upper"]]).all(axis=None)
    assert np.isfinite(policy.predict_value(X)).all()
    assert policy.worst_case_.value <= policy.worst_case_.nominal
    return policy


@pytest.mark.parametrize("value", [7.5, True, "same"])
def test_a_constant_column_changes_nothing(value):
    X, y = clean()
    expected = SEMRobustPolicy(bounds()).fit(X, y).worst_case_.value
    X = X.assign(extra=value)
    policy = learned(X, y, "constant: 'extra'", WITH_EXTRA, uncertain=["y", "extra"])
    assert policy.worst_case_.value == pytest.approx(expected, abs=0.02)
    assert ShiftSelector(WITH_EXTRA, **ROLES).fit(X, y).pvalues_["extra"] == 1


def test_collinear_columns():
    X, y = clean()
    expected = bounds().fit(X, y).predict(X)
    X = X.assign(extra=12 * X["age"])
    policy = learned(X, y, "'age', 'extra' of 'y' are collinear", WITH_EXTRA)
    assert policy.bounds_.predict(X) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("cause", ["age", "smoker"])
def test_perfect_separation(cause):
    X, _ = clean()
    y = (X[cause] > X[cause].mean()).to_numpy()
    policy = learned(X, y, "'y' are perfectly or nearly separated")
    assert ((policy.bounds_.predict(X) > 0.5) == y).mean() > 0.95


def test_an_environment_of_two_rows():
    X, y = clean()
    X.loc[:1, "site"] = "islet"
    learned(X, y, "'islet' have fewer than 5 rows")


def test_an_environment_that_lacks_an_action():
    X, y = clean()
    kept = (X["site"] != "west") | (X["arm"] == "a")
    learned(X[kept], y[kept], "'west' lack an action of 'arm'")


def test_an_environment_that_lacks_a_level_matters_only_to_separate_fits():
    X, y = clean()
    kept = (X["site"] != "west") | (X["stage"] != "mid")
    learned(X[kept], y[kept], "'west' lack a level of 'stage'", pooling=None)
    expected = bounds().fit(X, y).predict(X)
    assert bounds().fit(X[kept], y[kept]).predict(X) == pytest.approx(expected, abs=0.6)


@pytest.mark.parametrize(
    ("column", "label"), [("stage", "Late"), ("stage", "late "), ("site", " east"), ("arm", "B")]
)
def test_labels_that_differ_in_case_or_spaces(column, label):
    X, y = clean()
    X.loc[:59, column] = label
    learned(X, y, f"'{column}' has labels that differ only in case or spaces: .*'{label}'")


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category", "Int64"])
def test_a_level_first_seen_at_prediction_is_an_average_one(dtype):
    X, y = clean()
    new = 9 if dtype == "Int64" else "new"
    if dtype == "Int64":
        X["stage"] = pd.factorize(X["stage"])[0]
    fitted = bounds(categorical=["stage"]).fit(X.astype({"stage": dtype}), y)
    rows = X.iloc[[0] * len(X)].assign(stage=X["stage"].to_numpy())
    with pytest.warns(UserWarning, match=f"'stage' has values not seen in fit, in 1 rows: {new!r}"):
        found = fitted.predict(X[:1].assign(stage=new).astype({"stage": dtype}))
    assert found == pytest.approx(fitted.predict(rows).mean())


def test_a_third_number_extends_the_slope():
    X, y = clean()
    fitted = bounds().fit(X, y)
    with pytest.warns(UserWarning, match="'smoker' has values not seen.*slope is extended"):
        found = fitted.predict(X.iloc[[0, 0, 0]].assign(smoker=[0, 1, 2]))
    assert found[2] - found[1] == pytest.approx(found[1] - found[0])


@pytest.mark.parametrize(
    "estimator",
    [ShiftSelector(EDGES, **ROLES), SEMRobustEvaluator(bounds()), SEMRobustPolicy(bounds())],
    ids=lambda estimator: type(estimator).__name__,
)
def test_rewards_in_another_order(estimator):
    X, y = clean()
    with pytest.warns(UserWarning, match=r"another order.*y\.loc\[X\.index\]"):
        estimator.fit(X, y.sample(frac=1, random_state=0))


def test_other_vectors_in_another_order():
    X, y = clean()
    index = pd.MultiIndex.from_product([range(120), list("abc")])
    X, y = X.set_axis(index), y.set_axis(index)
    with pytest.warns(UserWarning, match="sample_weight has the index labels of X"):
        policy = SEMRobustPolicy(bounds()).fit(X, y, pd.Series(1.0, index[::-1]))
    with pytest.warns(UserWarning, match="action has the index labels of X"):
        policy.score(X.drop(columns="arm"), y, action=X["arm"][::-1])


def test_a_shuffled_table_that_lost_its_index_on_the_way_is_not_flagged():
    X, y = clean()
    X = X.sample(frac=1, random_state=0)
    roles = {"action": X["arm"], "environment": X["site"]}
    pipeline = make_pipeline(StandardScaler(), ShiftSelector(), SEMBoundEstimator())
    routed = {
        f"{step}__{role}": values
        for step in list(pipeline.named_steps)[1:]
        for role, values in roles.items()
    }
    assert pipeline.fit(X[["age"]], y[X.index], **routed)[-1].uncertain_ == ["y"]


def test_a_scaled_action():
    X, y = clean()
    X["arm"] = (X["arm"] == "b") * 1
    scaler = make_column_transformer(
        (StandardScaler(), ["age", "arm"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    with pytest.warns(UserWarning, match="'arm' has mean 0 and variance 1.*action="):
        make_pipeline(scaler, SEMRobustPolicy(bounds())).fit(X, y)
    policy = SEMRobustPolicy(bounds()).fit(scaler.transform(X), y, action=X["arm"])
    assert set(policy.predict(scaler.transform(X)[CONTEXTS])) == {0, 1}


@pytest.mark.parametrize("graph", [None, EDGES])
def test_the_reward_left_in_the_table(graph):
    X, y = clean()
    X["profit"] = y
    with pytest.warns(UserWarning, match="'profit' of X is y itself"):
        bounds(graph).fit(X, X["profit"])
