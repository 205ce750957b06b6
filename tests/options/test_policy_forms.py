"""Every way to write one policy gives one value, and what is no policy is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from clean_logs import CONTEXTS, EDGES, ROLES, assert_unchanged, bounds, clean
from scipy.special import softmax
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from sklearn_semrobust import SEMRobustEvaluator, SEMRobustPolicy, ShiftSelector

# NUMERIC numbers the stages out of their order.
pytestmark = pytest.mark.filterwarnings("ignore:The mechanism of 'y'.*bends in 'stage'")
X, y = clean()
NUMERIC = X.assign(
    stage=pd.factorize(X["stage"])[0], arm=(X["arm"] == "b") * 1, site=pd.factorize(X["site"])[0]
)


@pytest.fixture(scope="module")
def evaluator():
    return SEMRobustEvaluator(bounds()).fit(X, y)


def old(rows):
    return rows["age"].to_numpy() > 52.5


def rule(rows):
    return np.where(old(rows), "b", "a")


def matrix(rows):
    return np.column_stack([~old(rows), old(rows)])


def tree(columns):
    return DecisionTreeClassifier(random_state=0).fit(columns, rule(X))


def scaled_age():
    steps = make_column_transformer((StandardScaler(), ["age"])), DecisionTreeClassifier()
    return make_pipeline(*steps).set_params(decisiontreeclassifier__random_state=0)


class Rule(BaseEstimator):
    def predict(self, rows):
        return rule(rows)


def edits_its_frame(rows):
    choices = rule(rows)
    rows.loc[:, "age"] = 0.0
    return choices


SAME_RULE = {
    "list": lambda rows: rule(rows).tolist(),
    "Series": lambda rows: pd.Series(rule(rows), index=rows["age"]),
    "category": lambda rows: pd.cut(rows["age"], [0, 52.5, 200], labels=["a", "b"]),
    "column": lambda rows: rule(rows)[:, None],
    "frame of labels": lambda rows: pd.DataFrame({"choice": rule(rows)}),
    "matrix": matrix,
    "numbered frame": lambda rows: pd.DataFrame(matrix(rows)),
    "named frame": lambda rows: pd.DataFrame({"b": old(rows), "a": ~old(rows)}, dtype="Float64"),
    "dummies": lambda rows: pd.get_dummies(rule(rows)),
    "dict of columns": lambda rows: {"b": old(rows), "a": ~old(rows)},
    "polars Series": lambda rows: pl.Series(rule(rows)),
    "polars frame": lambda rows: pl.DataFrame({"b": old(rows), "a": ~old(rows)}),
    "edits its frame": edits_its_frame,
    "estimator without fit": Rule(),
    "classifier": tree(X[["smoker", "age"]]),
    "classifier of polars": tree(pl.from_pandas(X[["smoker", "age"]])),
    "frozen": FrozenEstimator(tree(X[["age"]])),
    "after passthrough": make_pipeline("passthrough", tree(X[["age"]])),
    "Pipeline that drops the roles": scaled_age().fit(X, rule(X)),
    "search": GridSearchCV(scaled_age(), {}, cv=2).fit(X, rule(X)),
}


@pytest.fixture(scope="module")
def value_of_rule(evaluator):
    return evaluator.evaluate(rule).value


@pytest.mark.parametrize("form", SAME_RULE)
def test_forms_of_one_rule(evaluator, value_of_rule, form, needs_polars_in_sklearn):
    if form == "classifier of polars":
        needs_polars_in_sklearn()
    assert evaluator.evaluate(SAME_RULE[form]).value == pytest.approx(value_of_rule)
    assert_unchanged(X, clean()[0])


@pytest.mark.parametrize(
    "form",
    [np.str_("b"), {"b": 1}, pd.Series({"b": 1, "a": 0}), lambda _: "b", lambda _: {"b": 1.0}],
)
def test_forms_of_one_action(evaluator, form):
    assert evaluator.evaluate(form).value == pytest.approx(evaluator.evaluate("b").value)


def test_a_classifier_of_arrays_gets_the_contexts_in_their_order():
    evaluator = SEMRobustEvaluator(bounds()).fit(NUMERIC, y)
    model = DecisionTreeClassifier(random_state=0).fit(NUMERIC[CONTEXTS].to_numpy(), old(X))
    expected = evaluator.evaluate(lambda rows: old(rows) * 1).value
    assert evaluator.evaluate(model).value == pytest.approx(expected)


@pytest.mark.parametrize(
    "first",
    [ShiftSelector(EDGES, **ROLES), SimpleImputer().set_output(transform="pandas")],
    ids=["selector", "imputer"],
)
def test_a_pipeline_that_ends_in_a_robust_policy(first):
    pipeline = make_pipeline(first, SEMRobustPolicy(bounds(uncertain="auto"))).fit(NUMERIC, y)
    found = SEMRobustEvaluator(bounds(uncertain="auto"), policy=pipeline).fit(NUMERIC, y)
    assert found.worst_case_.value == pytest.approx(pipeline[-1].worst_case_.value)


def test_a_robust_pipeline_of_arrays():
    array = NUMERIC[["age", "arm", "site"]].to_numpy()
    plain = bounds(None, action="x1", environment="x2")
    pipeline = make_pipeline(SimpleImputer(), SEMRobustPolicy(plain)).fit(array, y)
    found = SEMRobustEvaluator(plain, policy=pipeline).fit(array, y).worst_case_
    assert found.value == pytest.approx(pipeline[-1].worst_case_.value)


def test_single_precision_is_no_fault(evaluator):
    def network(dtype):
        rng = np.random.default_rng(0)
        first, second = (rng.normal(size=shape).astype(dtype) for shape in [(2, 64), (64, 2)])
        return lambda rows: softmax(
            np.sin(rows[["age", "smoker"]].to_numpy(dtype) @ first) @ second, axis=1
        )

    expected = evaluator.evaluate(network(float)).value
    assert evaluator.evaluate(network("float32")).value == pytest.approx(expected, abs=1e-3)


def test_a_policy_may_read_a_column_outside_the_graph(evaluator):
    table = X.assign(note=np.where(old(X), "frail", None))

    def policy(rows):
        return np.where(rows["note"].notna(), "b", "a")

    fitted = SEMRobustEvaluator(bounds(), policy=policy).fit(table, y)
    assert fitted.worst_case_.value == pytest.approx(evaluator.evaluate(rule).value)
    assert fitted.predict(table).mean() == pytest.approx(fitted.worst_case_.value)
    with pytest.raises(ValueError, match="needs the columns 'note', which X lacks"):
        fitted.predict(X)


@pytest.mark.parametrize("dtype", ["float32", "Float64", "double[pyarrow]"])
def test_moved_rows_keep_their_dtypes_and_labels(dtype):
    table = X.assign(
        age=(X["age"] + 5 * NUMERIC["site"]).astype(dtype),
        smoker=(X["smoker"] == 1).astype("boolean"),
        stage=pd.Categorical(X["stage"], ["early", "mid", "late", "unused"], ordered=True),
        seen=pd.Timestamp("2024", tz="Asia/Tokyo"),
    )
    moving = bounds([*EDGES, ("age", "smoker")], uncertain=CONTEXTS)
    frames = []

    def policy(rows):
        frames.append(rows)
        return np.where(rows["smoker"] & (rows["stage"] > "early"), "b", "a")

    SEMRobustEvaluator(moving, policy=policy).fit(table, y)
    assert not all(rows["age"].isin(table["age"]).all() for rows in frames)
    for rows in frames:
        assert type(rows) is pd.DataFrame
        assert rows.dtypes.to_dict() == table.dtypes[[*CONTEXTS, "seen"]].to_dict()


def drawn(share):
    rng = np.random.default_rng(0)
    return lambda rows: np.where(rng.random(len(rows)) < share, "b", "a")


HIDDEN = "reads 'dose', but a policy may read only contexts"
IMPROPER = "improper in .* rows.*sum to 1"
UNSTABLE = "is random, or depends on the other rows"
REFUSED = {
    "unknown label": ("B", "unknown actions: 'B'.*Did you mean 'b'"),
    "unknown key": ({"a": 0.5, "c": 0.5}, "unknown actions: 'c'"),
    "positions": (lambda rows: old(rows) * 1, "unknown actions: .*choices are: 'a', 'b'"),
    "no answer": (lambda rows: None, "unknown actions: None"),
    "short of one": ({"a": 0.5, "b": 0.4}, IMPROPER),
    "negative": ({"a": -0.5, "b": 1.5}, IMPROPER),
    "text": ({"a": "half", "b": "half"}, IMPROPER),
    "NaN": (lambda rows: matrix(rows) * np.nan, IMPROPER),
    "too few rows": (lambda rows: rule(rows)[1:], r"shape \(359,\) for 360 rows"),
    "too wide": (lambda rows: np.full((len(rows), 3), 1 / 3), r"shape \(360, 3\)"),
    "item": (lambda rows: rows["dose"], HIDDEN),
    "attribute": (lambda rows: rows.dose, HIDDEN),
    "expression": (lambda rows: rows.eval("dose > 1"), HIDDEN),
    "classifier": (tree(X[["age", "dose"]]), HIDDEN),
    "its method": (tree(X[["age", "dose"]]).predict, HIDDEN),
    "Pipeline": (make_pipeline(StandardScaler(), tree(X[["age"]])).fit(X[["dose"]], X.arm), HIDDEN),
    "environment": (lambda rows: rows["site"], "reads 'site'"),
    "action": (lambda rows: rows["arm"], "reads 'arm'"),
    "absent column": (tree(X[["age"]].add_suffix("s")), "needs the columns 'ages'"),
    "array of all X": (tree(NUMERIC.to_numpy()), "reads 'dose', 'arm', 'site'"),
    "array of some": (tree(X[["age"]].to_numpy()), "1 unnamed columns, but there are 3 contexts"),
    "random": (drawn(0.5), UNSTABLE),
    "seldom random": (drawn(0.02), UNSTABLE),
    "reseeded": (lambda rows: drawn(0.5)(rows), UNSTABLE),
    "median": (lambda rows: np.where(rows.age > rows.age.median(), "b", "a"), UNSTABLE),
    "top tenth": (lambda rows: np.where(rows.age.rank(pct=True) > 0.9, "b", "a"), UNSTABLE),
    "reordered": (lambda rows: rule(rows.sort_values("age")), UNSTABLE),
}


@pytest.mark.parametrize("form", REFUSED)
def test_a_bad_policy_is_refused(evaluator, form):
    policy, message = REFUSED[form]
    with pytest.raises(ValueError, match=message):
        evaluator.evaluate(policy)


@pytest.mark.parametrize(
    "policy", [LogisticRegression(), scaled_age(), SEMRobustPolicy(), GridSearchCV(Rule(), {})]
)
def test_an_unfitted_policy_is_refused(evaluator, policy):
    with pytest.raises(NotFittedError):
        evaluator.evaluate(policy)


@pytest.mark.parametrize(
    ("policy", "message"), [([0.5, 0.5], "A policy is None, an action"), (Rule, "class Rule")]
)
def test_other_objects_are_refused(evaluator, policy, message):
    with pytest.raises(TypeError, match=message):
        evaluator.evaluate(policy)


def test_a_policy_keeps_its_own_error_and_learns_what_it_was_given(evaluator):
    with pytest.raises(KeyError, match=r"(?s)agee.*given a pandas frame of 'age', 'smoker'"):
        evaluator.evaluate(lambda rows: rows["agee"])
