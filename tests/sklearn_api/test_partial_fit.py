"""Any batches give what one fit gives, and a refused one changes nothing."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

ROLES = {"action": "arm", "environment": "site"}


def logs(size=1500, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=size), "kind": rng.choice([*"pqr"], size)})
    X = X.assign(arm=rng.choice([*"ab"], size), site=rng.integers(5, size=size))
    levels = np.array([0.0, 0.4, -0.3, 0.2, -0.1])[X["site"]]
    return X, levels + (X["arm"] == "b") * (0.2 + X["x"]) + rng.normal(size=size)


def bounds(**params):
    return SEMBoundEstimator(**ROLES, **{"uncertainty_set": "ellipsoid"} | params)


def evaluator(**params):
    return SEMRobustEvaluator(bounds(**params), policy="b")


def in_batches(estimator, X, y, ends):
    for rows in np.split(np.arange(len(X)), ends):
        assert estimator.partial_fit(X.iloc[rows], y.iloc[rows]) is estimator
    return estimator


@pytest.fixture
def fits(monkeypatch):
    sizes, fit = [], SEMBoundEstimator._fit
    monkeypatch.setattr(
        SEMBoundEstimator,
        "_fit",
        lambda it, given: sizes.append(len(given.frame)) or fit(it, given),
    )
    return sizes


@pytest.mark.slow
@pytest.mark.parametrize("ends", [[700], [1400, 1401, 1450], [500, 520, 1000, 1490]])
def test_any_batches_give_the_answers_of_one_fit(ends):
    X, y = logs()
    whole, parts = evaluator().fit(X, y), in_batches(evaluator(), X, y, ends)
    assert parts.forecast("b").draws == pytest.approx(whole.forecast("b").draws)
    assert parts.worst_case_.value == pytest.approx(whole.worst_case_.value)
    pd.testing.assert_frame_equal(in_batches(bounds(), X, y, ends).bounds_, whole.bounds_.bounds_)
    policy = SEMRobustPolicy(bounds(), max_depth=1)
    assert in_batches(clone(policy), X, y, ends).rules_ == policy.fit(X, y).rules_


def test_small_batches_cost_one_fit_between_them_and_survive_a_pickle(fits):
    X, y = logs()
    policy = in_batches(SEMRobustPolicy(bounds()), X, y, range(1400, 1500, 10))
    assert fits == [1400]
    chosen = pickle.loads(pickle.dumps(policy)).predict(X)
    assert fits == [1400, 1500]
    assert policy.compact().predict(X).tolist() == chosen.tolist()
    assert policy.predict(X).tolist() == chosen.tolist()
    assert fits == [1400, 1500, 1500]


def test_fit_forgets_the_batches_and_later_parameters_do_not_reach_them():
    X, y = logs()
    fitted = in_batches(bounds(), X, y, [1490]).set_params(percentile=50)
    pd.testing.assert_frame_equal(fitted.bounds_, bounds().fit(X, y).bounds_)
    fitted = in_batches(bounds(), X, y, [1490]).fit(X[:500], y[:500])
    pd.testing.assert_frame_equal(fitted.bounds_, bounds().fit(X[:500], y[:500]).bounds_)


@pytest.mark.parametrize(("column", "value"), [("kind", "s"), ("arm", "c"), ("site", 9)])
def test_new_levels_actions_and_environments_are_fitted_at_once(column, value, fits):
    X, y = logs()
    X.loc[1400:, column] = value
    X.loc[1400:, "site"] = 9 if column == "site" else np.arange(100) % 5
    parts = in_batches(bounds(), X, y, [1400])
    assert fits == [1400, 1500]
    pd.testing.assert_frame_equal(parts.bounds_, bounds().fit(X, y).bounds_)


FAULTS = {
    "lacks the column 'x'": lambda X, y: (X.drop(columns="x"), y),
    "adds the column 'z'": lambda X, y: (X.assign(z=1), y),
    "'x' holds text": lambda X, y: (X.assign(x="1.5"), y),
    "infinity": lambda X, y: (X, y * np.inf),
    "'arm'": lambda X, y: (X.assign(arm=None), y),
    "inconsistent numbers": lambda X, y: (X, y[1:]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_refused_batch_leaves_the_estimator_as_it_was(message):
    X, y = logs()
    fitted = in_batches(evaluator(), X, y, [1490])
    with pytest.raises(ValueError, match=message):
        fitted.partial_fit(*FAULTS[message](*logs(20, 1)))
    assert fitted.worst_case_.value == pytest.approx(evaluator().fit(X, y).worst_case_.value)


def test_batches_that_fail_later_are_given_up_with_an_error():
    X, y = logs()
    fitted = evaluator().fit(X, y)
    before = fitted.worst_case_.value
    fitted.set_params(risk=7).partial_fit(*logs(20, 1))
    with pytest.raises(ValueError, match=r"last 1 batches .* as it was before them\. risk"):
        fitted.forecast("b")
    assert fitted.worst_case_.value == before


def test_the_callers_later_changes_do_not_reach_the_rows():
    X, y = logs()
    expected = bounds().fit(X, y).bounds_
    first, rewards = X[:1400].copy(), y[:1400].to_numpy(copy=True)
    fitted = bounds().fit(first, rewards)
    first.loc[:, "x"], rewards[:] = 0.0, 0
    pd.testing.assert_frame_equal(fitted.partial_fit(X[1400:], y[1400:]).bounds_, expected)


def test_arrays_weights_and_roles_come_in_batches_too():
    X, y = logs()
    weights = np.r_[np.ones(1400), np.full(100, 2)]
    values, roles = X[["x"]].to_numpy(), {role: X[it].to_numpy() for role, it in ROLES.items()}
    parts, whole = (SEMBoundEstimator(uncertainty_set="ellipsoid") for _ in range(2))
    for rows, own in ((slice(1400), None), (slice(1400, None), 2)):
        parts.partial_fit(values[rows], y[rows], own, **{k: it[rows] for k, it in roles.items()})
    expected = whole.fit(values, y, weights, **roles).predict(values, action=roles["action"])
    assert parts.predict(values, action=roles["action"]) == pytest.approx(expected)
    assert not hasattr(parts, "feature_names_in_")
    with pytest.raises(ValueError, match="lacks the argument 'environment'"):
        parts.partial_fit(values, y, action=roles["action"])


def test_a_late_reward_takes_the_place_of_its_row():
    X, y = logs()
    fitted = bounds().fit(X[:1400], y[:1400]).partial_fit(X[1400:], y[1400:] * np.nan)
    with pytest.warns(UserWarning, match="y is missing in 100 rows"):
        assert not fitted.bounds_.empty
    fitted.partial_fit(X[1450:], y[1450:]).partial_fit(X[1400:1450], y[1400:1450])
    assert fitted.predict(X) == pytest.approx(bounds().fit(X, y).predict(X), abs=1e-6)


@pytest.mark.parametrize("label", ["Hull", "site 5"])
def test_a_target_without_rows_is_a_new_environment_until_they_come(label):
    X, y = logs()
    X["site"] = "site " + X["site"].astype(str)
    own, new = evaluator(target=label).fit(X, y), evaluator().fit(X, y)
    assert own.forecast("b").draws == pytest.approx(new.forecast("b").draws)
    rows, rewards = logs(600, 1)
    for it in (own, new):
        it.partial_fit(rows.assign(site=label), rewards + 0.5)
    assert own.forecast("b").mean == pytest.approx(new.forecast("b", environment=label).mean)
    assert own.forecast("b").mean > new.forecast("b").mean + 0.3


def test_what_holds_no_rows_says_so():
    X, y = logs()
    fitted = bounds().fit(X, y)
    with pytest.raises(ValueError, match="Frozen bounds cannot take new rows"):
        SEMRobustPolicy(FrozenEstimator(fitted)).partial_fit(X, y)
    del fitted._rows
    with pytest.raises(ValueError, match=r"earlier release\. Call fit"):
        fitted.partial_fit(X, y)
