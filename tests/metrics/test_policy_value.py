"""`policy_value` against closed forms, and on tables as users hold them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from sklearn_semrobust.metrics import policy_value

METHODS = ["snipw", "ipw", "dr"]
ROLES = {"action": "arm", "environment": "site"}


def make_logs(n=900):
    """Logging favours "b" where x is high. "b" earns 2x more than "a", and both have mean 1."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    chance = 1 / (1 + np.exp(-0.7 * x))
    b = rng.random(n) < chance
    X = pd.DataFrame({"x": x, "site": rng.choice(["é", "n", "s"], n), "arm": np.where(b, "b", "a")})
    return X, 1 + x + 2 * x * b + rng.normal(size=n), np.where(b, chance, 1 - chance)


def greedy(frame):
    return np.where(frame["x"] > 0, "b", "a")


def test_weighted_values_match_their_formulas():
    X, y, p = make_logs()
    ratio = (greedy(X) == X["arm"]).to_numpy() / p
    plain = policy_value(greedy, X, y, **ROLES, propensity=p, method="ipw")
    normalised = policy_value(greedy, X, y, **ROLES, propensity=p)
    assert plain.value == pytest.approx(np.mean(ratio * y))
    assert plain.std_error == pytest.approx(np.std(ratio * y) / np.sqrt(len(y)), rel=0.01)
    assert normalised.value == pytest.approx(np.average(y, weights=ratio))
    assert list(normalised.by_environment.index) == ["n", "s", "é"]
    for site, row in normalised.by_environment.iterrows():
        own = (X["site"] == site).to_numpy()
        assert row["value"] == pytest.approx(np.average(y[own], weights=ratio[own]))
        assert row["effective_rows"] == pytest.approx(ratio[own].sum() ** 2 / sum(ratio[own] ** 2))
        assert row["n_rows"] == own.sum()


@pytest.mark.parametrize("method", METHODS)
def test_the_logging_policy_has_the_plain_mean_and_needs_no_action(method):
    X, y, _ = make_logs()
    result = policy_value(None, X, y, method=method)
    assert result.value == pytest.approx(y.mean())
    assert result.std_error == pytest.approx(pd.Series(y).sem())
    assert list(result.by_environment.index) == [None]


def test_doubly_robust_is_exact_with_an_exact_model_and_wrong_propensities():
    X, _, _ = make_logs()
    y = 1 + X["x"] + 2 * X["x"] * (X["arm"] == "b")
    options = {"propensity": np.full(len(X), 0.5), "outcome_model": LinearRegression()}
    result = policy_value(greedy, X, y, **ROLES, method="dr", **options)
    assert result.value == pytest.approx((1 + X["x"] + 2 * X["x"].clip(lower=0)).mean())


def test_cross_fitting_keeps_a_memorising_model_from_hiding_the_noise():
    X, y, p = make_logs()
    options = {**ROLES, "propensity": p, "method": "dr"}
    tree = policy_value(
        greedy, X, y, **options, outcome_model=DecisionTreeRegressor(random_state=0)
    )
    assert tree.std_error > policy_value(greedy, X, y, **options).std_error


def test_a_classifier_models_a_binary_reward_by_its_probabilities():
    X, y, p = make_logs()
    options = {**ROLES, "propensity": p, "method": "dr", "contexts": []}
    stump = DecisionTreeClassifier(min_samples_split=10**6)
    assert policy_value("a", X, y > 1, **options, outcome_model=stump).value == pytest.approx(
        policy_value("a", X, y > 1, **options, outcome_model=DummyRegressor()).value
    )


def test_every_form_of_a_policy():
    X, y, p = make_logs()

    def value(policy):
        return policy_value(policy, X, y, **ROLES, propensity=p, method="ipw").value

    classifier = DecisionTreeClassifier().fit(X[["x"]], greedy(X))
    assert value(classifier) == value(greedy)
    assert value(lambda frame: np.eye(2)[(frame["x"] > 0).astype(int)]) == value(greedy)
    assert value({"a": 0.25, "b": 0.75}) == pytest.approx(0.25 * value("a") + 0.75 * value("b"))


@pytest.mark.parametrize("method", METHODS)
def test_roles_as_columns_series_and_arrays_agree(method):
    X, y, _ = make_logs()
    expected = policy_value("b", X, y, **ROLES, method=method).by_environment
    shuffled = X.set_axis(np.arange(len(X))[::-1])
    for table in (shuffled, X[["x"]].to_numpy()):
        found = policy_value(
            "b", table, y, action=shuffled["arm"], environment=shuffled["site"], method=method
        )
        assert_frame_equal(found.by_environment, expected)


def test_polars():
    polars = pytest.importorskip("polars")
    X, y, _ = make_logs()
    table = polars.from_pandas(X)
    found = policy_value(greedy, table, polars.Series(y), action=table["arm"], environment="site")
    assert found.value == policy_value(greedy, X, y, **ROLES).value


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:sample_weight holds uneven")  # these do count rows
def test_weights_count_rows(method):
    X, y, _ = make_logs()
    # Five copies of a row fall into the five folds, however the rows are shuffled.
    counts = np.random.default_rng(1).choice([0, 5] if method == "dr" else [0, 1, 3], len(X))
    rows = np.repeat(np.arange(len(X)), counts)
    weighted = policy_value(greedy, X, y, **ROLES, method=method, sample_weight=counts)
    repeated = policy_value(greedy, X.iloc[rows], y[rows], **ROLES, method=method)
    assert_frame_equal(weighted.by_environment, repeated.by_environment, rtol=0.02)
    if method != "dr":
        assert_frame_equal(weighted.by_environment, repeated.by_environment, rtol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_units_do_not_matter(method, unit):
    X, y, _ = make_logs()
    plain = policy_value(greedy, X, y, **ROLES, method=method)
    scaled = policy_value(greedy, X.assign(x=X["x"] * unit), y * unit, **ROLES, method=method)
    assert_allclose([scaled.value / unit, scaled.std_error / unit], [plain.value, plain.std_error])


@pytest.mark.parametrize("method", METHODS)
def test_identifiers_and_free_text_change_nothing(method):
    X, y, _ = make_logs()
    clean = policy_value(greedy, X, y, **ROLES, method=method)
    X = X.assign(id=[f"p{i}" for i in X.index], tags=[[i] for i in X.index], one=1, gap=np.nan)
    assert policy_value(greedy, X, y, **ROLES, method=method).value == pytest.approx(clean.value)
    days = pd.date_range("2020", periods=len(X))
    X = X.assign(number=X.index, day=days, twin=X["x"], patchy=X["x"].where(X.index % 3 > 0))
    found = policy_value(greedy, X, y, **ROLES, method=method)
    assert abs(found.value - clean.value) < clean.std_error


def test_contexts_keep_a_mediator_out():
    X, y, _ = make_logs()
    clean = policy_value(greedy, X, y, **ROLES, method="dr")
    X["dose"] = (X["arm"] == "b") * 10 + np.random.default_rng(1).normal(size=len(X))
    assert policy_value(greedy, X, y, **ROLES, method="dr", contexts=["x"]).value == clean.value
    with pytest.warns(UserWarning, match="no context is an effect of the action"):
        policy_value("a", X, y, **ROLES)
    with pytest.raises(ValueError, match="policy reads 'dose'"):
        policy_value(lambda f: np.where(f["dose"] > 5, "a", "b"), X, y, **ROLES, contexts=["x"])


@pytest.mark.parametrize("method", METHODS)
def test_an_unmatched_environment_gets_a_modelled_value(method):
    X = pd.DataFrame({"site": np.repeat([1, 2], [400, 200]), "arm": ["a", "b"] * 200 + ["a"] * 200})
    y = 10.0 * (X["site"] == 1) + 3 * (X["arm"] == "b") + 5
    with (
        pytest.warns(UserWarning, match="Overlap is poor for the action 'b'"),
        pytest.warns(UserWarning, match="matches no logged action in the environment 2, .* 'b'"),
    ):
        row = policy_value("b", X, y, **ROLES, method=method).by_environment.loc[2]
    assert row["value"] == pytest.approx(8, abs=0.2)
    assert row["effective_rows"] == 0
    assert row["std_error"] >= y.std() * 0.999


@pytest.mark.parametrize("given", [True, False])
def test_an_action_never_logged_in_part_of_the_contexts_is_named(given):
    X, y, _ = make_logs(3000)
    X["arm"] = np.where(X["x"] > 0, "b", np.where(X.index % 2, "a", "b"))
    p = np.where(X["x"] > 0, 1, 0.5) if given else None
    policy_value("b", X, y, **ROLES, propensity=p)
    with pytest.warns(UserWarning, match="Overlap is poor for the action 'a'"):
        policy_value("a", X, y, **ROLES, propensity=p)


def test_dominant_weights_and_a_site_without_the_action_are_named():
    X, y, p = make_logs()
    extreme = np.where(X.index == (X["arm"] == "b").argmax(), 0.001, p)
    with pytest.warns(UserWarning, match="action 'b': the 900 rows .* rest on"):
        policy_value("b", X, y, **ROLES, propensity=extreme)
    X.loc[X["site"] == "n", "arm"] = "a"
    with pytest.warns(UserWarning, match="action 'b': .* environment 'n', where it was never"):
        policy_value(greedy, X, y, **ROLES)


def test_unobserved_rewards():
    X, y, _ = make_logs()
    labelled = (X["site"] != "n").to_numpy()
    expected = policy_value(greedy, X[labelled], y[labelled], **ROLES)
    X["arm"], y = X["arm"].where(labelled), np.where(labelled, y, np.nan)
    assert_frame_equal(policy_value(greedy, X, y, **ROLES).by_environment, expected.by_environment)
    y[np.flatnonzero(labelled)[:7]] = np.nan
    with pytest.warns(UserWarning, match="y is missing in 7 rows"):
        assert policy_value(greedy, X, y, **ROLES).n_rows == labelled.sum() - 7


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"action": None}, ValueError, "logged actions, and none were given"),
        ({"action": "Arm"}, ValueError, "'Arm' is not in X.*Did you mean 'arm'"),
        ({"environment": [1, 2]}, ValueError, "environment has 2 values"),
        ({"propensity": "x"}, ValueError, r"'x' is not a number in \(0, 1\]"),
        ({"contexts": ["xx"]}, ValueError, "lacks the context columns 'xx'"),
        ({"contexts": ["arm"]}, ValueError, "'arm', which has a role"),
        ({"method": "aipw"}, ValueError, "method must be one of"),
        ({"outcome_model": LinearRegression()}, ValueError, "Set method='dr'"),
        ({"propensity_model": LinearRegression()}, TypeError, "predict_proba"),
        (
            {"propensity": np.full(900, 0.5), "propensity_model": LogisticRegression()},
            ValueError,
            "Leave one out",
        ),
        (
            {"method": "dr", "outcome_model": KNeighborsRegressor(), "sample_weight": 6},
            TypeError,
            "outcome_model .* does not take it",
        ),
        ({"policy": lambda frame: "c"}, ValueError, "unknown actions: 'c'"),
        ({"policy": DecisionTreeClassifier()}, ValueError, "not fitted"),
    ],
)
def test_bad_arguments(options, error, message):
    X, y, _ = make_logs()
    with pytest.raises(error, match=message):
        policy_value(X=X, y=y, **{"policy": "a", **ROLES, **options})
