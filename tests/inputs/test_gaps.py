"""Contexts with gaps, in fits, worst cases and predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    ShiftSelector,
    baselines,
    bootstrap_worst_case,
    interop,
)
from sklearn_semrobust.metrics import policy_value

ROLES = {"action": "arm", "environment": "site"}
SETS = ["box", "hull", "ellipsoid"]
NEW = pd.DataFrame({"age": [30.0, np.nan, 70.0], "ward": ["east", "east", None]})


def logs(rates=(0.2,) * 6, age_shift=0.0, n_rows=800):
    """Treating earns a tenth of the age above 50, or -1 where the age was not recorded."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(len(rates)), n_rows)
    n = len(site)
    age = rng.normal(50 + age_shift * np.linspace(-1, 1, len(rates))[site], 10)
    gaps, arm = rng.random(n) < np.array(rates)[site], rng.integers(2, size=n)
    y = arm * np.where(gaps, -1, (age - 50) / 10) + rng.normal(0, 0.3, n)
    ward = pd.Series(rng.choice(["east", "west"], n)).mask(rng.random(n) < 0.1)
    return pd.DataFrame(
        {"age": np.where(gaps, np.nan, age), "ward": ward, "arm": arm, "site": site}
    ), y


@pytest.mark.slow
@pytest.mark.parametrize("max_depth", [None, 2])
@pytest.mark.parametrize("uncertainty_set", SETS)
def test_a_policy_learns_from_the_gap_itself(uncertainty_set, max_depth):
    bounds = SEMBoundEstimator(**ROLES, uncertainty_set=uncertainty_set)
    X, y = logs(np.linspace(0.1, 0.4, 6), age_shift=4)
    policy = pickle.loads(pickle.dumps(SEMRobustPolicy(bounds, max_depth=max_depth).fit(X, y)))
    assert policy.predict(NEW).tolist() == [0, 0, 1]
    again = SEMRobustEvaluator(bounds).fit(X, y).evaluate(policy)
    assert again.nominal == pytest.approx(policy.worst_case_.nominal, abs=1e-9)
    assert again.value == pytest.approx(policy.worst_case_.value, abs=0.01)
    assert policy_value(policy, X, y).value == pytest.approx(again.nominal, abs=0.03)


@pytest.mark.parametrize("name", ["NominalPolicy", "DROPolicy", "FactoredDROPolicy"])
def test_so_do_the_baselines(name):
    assert getattr(baselines, name)(**ROLES).fit(*logs()).predict(NEW).tolist() == [0, 0, 1]


@pytest.mark.slow
def test_a_rate_of_gaps_shifts_like_any_mechanism():
    X, y = logs(np.linspace(0.1, 0.6, 6), n_rows=3000)
    assert ShiftSelector(**ROLES).fit(X, y).shifted_ == ["age"]
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(**ROLES), policy=1).fit(X, y)
    assert evaluator.bounds_.uncertain_ == ["age is missing"]
    worst = evaluator.worst_case_
    assert (worst.value, worst.nominal) == pytest.approx((-0.6, -0.35), abs=0.03)
    assert worst.lower_bound <= worst.value
    taylor = baselines.TaylorEvaluator(**ROLES, uncertain=["age"]).fit(X, y).worst_case_
    assert taylor.value == pytest.approx(-0.3, abs=0.03)
    piped = make_pipeline(ShiftSelector(**ROLES), SEMRobustEvaluator(evaluator.bounds, policy=1))
    assert piped.fit(X, y)[-1].worst_case_.value == pytest.approx(worst.value, abs=0.03)


@pytest.mark.parametrize(
    ("treats", "expected"), [(pd.Series.isna, -0.6 * 1.41), (pd.Series.notna, -0.9 * 0.5)]
)
def test_a_users_policy_sees_gaps_where_the_worst_sem_has_them(treats, expected):
    """At worst 60% are missing, or else 10%. Seen or not, ages fall to 45 from a logged 49.1."""
    X, y = logs(np.linspace(0.1, 0.6, 6), age_shift=5, n_rows=3000)
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(**ROLES)).fit(X, y)
    worst = evaluator.evaluate(lambda contexts: treats(contexts["age"]).astype(int))
    assert worst.value == pytest.approx(expected, abs=0.05)


@pytest.mark.filterwarnings("ignore:A shift of 'y' may be missed")
@pytest.mark.parametrize("uncertainty_set", SETS)
def test_whole_sites_and_columns_may_be_missing_together(uncertainty_set):
    X, y = logs((0, 0, 0, 0, 1, 1))
    X["weight"] = X["age"] * 0 + np.random.default_rng(1).normal(size=len(X))
    X["ward"] = X["ward"].fillna("east").mask(X["age"].isna())
    policy = SEMRobustPolicy(SEMBoundEstimator(**ROLES, uncertainty_set=uncertainty_set)).fit(X, y)
    names = set(policy.bounds_.bounds_["variable"])
    assert "age is missing" in names and "weight is missing" not in names
    assert policy.predict(NEW.assign(weight=0.0, ward=["east", None, "east"])).tolist() == [0, 0, 1]


@pytest.mark.parametrize("dtype", ["Float64", "float32", "double[pyarrow]", object])
def test_the_type_of_a_gap_does_not_matter(dtype):
    X, y = logs(n_rows=200)
    X["age"] = X["age"].round()
    bounds = SEMBoundEstimator(**ROLES, uncertain=["age"])
    tables = [bounds.fit(it, y).bounds_ for it in (X, X.astype({"age": dtype, "ward": "category"}))]
    pd.testing.assert_frame_equal(*tables)


def test_a_gap_that_the_logs_never_had_counts_as_average():
    X, y = logs((0,) * 6)
    X["ward"] = X["ward"].fillna("east")
    bounds = SEMBoundEstimator(**ROLES).fit(X, y)
    found = bounds.predict(pd.DataFrame({"age": [np.nan], "ward": [None], "arm": [1]}))
    assert found[0] == pytest.approx(bounds.predict(X.assign(arm=1)).mean())


def test_a_column_of_nothing_but_gaps_has_no_effect():
    X, y = logs()
    with pytest.warns(UserWarning, match="constant: 'note'"):
        bounds = SEMBoundEstimator(**ROLES).fit(X.assign(note=np.nan), y)
    expected = SEMBoundEstimator(**ROLES).fit(X, y).predict(X)
    np.testing.assert_allclose(bounds.predict(X.assign(note=3.0)), expected)


@pytest.mark.slow
def test_the_table_the_bootstrap_and_the_rules_know_of_gaps():
    X, y = logs(np.linspace(0.1, 0.6, 6), n_rows=300)
    first = SEMRobustEvaluator(SEMBoundEstimator(**ROLES), policy=1).fit(X, y)
    stated = SEMBoundEstimator(**ROLES, uncertain=[], known_bounds=first.bounds_.bounds_)
    found = bootstrap_worst_case(stated, X, y, policy=1, n_resamples=10)
    assert found.value == pytest.approx(first.worst_case_.value, abs=0.01)
    assert "missing:" in SEMRobustPolicy(first.bounds, max_depth=2).fit(X, y).rules_


def test_an_exported_model_draws_gaps_for_its_policy():
    gcm = pytest.importorskip("dowhy.gcm")
    evaluator = SEMRobustEvaluator(SEMBoundEstimator(**ROLES)).fit(*logs())
    model = interop.to_gcm(evaluator, policy=lambda contexts: contexts["age"].isna().astype(int))
    drawn = gcm.draw_samples(model, 500)
    assert (drawn["arm"] == drawn["age is missing"]).all() and 0.1 < drawn["arm"].mean() < 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": [("arm", "age"), ("age", "y")]}, "'age' is missing"),
        ({"costs": {1: "age"}}, "'age' is missing"),
        ({"families": {"age": "poisson"}}, "'age' cannot have the family 'poisson': it has gaps"),
    ],
)
def test_gaps_in_a_mediator_a_cost_or_a_count_are_refused(options, message):
    X, y = logs(n_rows=50)
    with pytest.raises(ValueError, match=message):
        SEMBoundEstimator(**ROLES, **options).fit(X.assign(age=X["age"].round()), y)


def test_columns_that_go_missing_together_do_not_widen_the_box():
    """No gap has any effect. Six rows lack only one column, and happen to earn much."""
    X, y = logs(np.linspace(0.05, 0.9, 6))
    X["ward"] = X["ward"].fillna("east").mask(X["age"].isna())
    odd, y = X.index[X["age"].isna()][:6], np.random.default_rng(1).normal(size=len(X))
    X.loc[odd, "ward"], y[odd] = "east", 2.0
    bounds = SEMBoundEstimator(**ROLES, uncertain="all")
    assert SEMRobustEvaluator(bounds, policy=1).fit(X, y).worst_case_.value > -0.15
