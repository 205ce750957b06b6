"""The interval for a worst case, against closed forms and on awkward logs."""

import joblib
import numpy as np
import pandas as pd
import pytest
from oracle import known
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.neighbors import KNeighborsRegressor

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    baselines,
    bootstrap_worst_case,
)
from sklearn_semrobust._studies import bootstrap as _bootstrap


def logs(levels=(0, 3), n_rows=200):
    """Unit noise around each site's level, which action b raises by 1."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(len(levels)), n_rows)
    act = np.resize(["a", "b"], len(site))
    y = rng.normal(np.array(levels)[site] + (act == "b"))
    return pd.DataFrame({"act": act, "site": site}), y


def bounds(**params):
    return SEMBoundEstimator(action="act", environment="site", **params)


def interval(estimator, *data, **params):
    return bootstrap_worst_case(estimator, *data, **{"policy": "b", "n_resamples": 10} | params)


X, Y = logs()
SEPARATE = bounds(uncertain="all", pooling=None)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [None, 0.37, 4])
def test_a_clear_worst_site_gives_the_interval_of_its_mean(weight):
    cell = Y[(X["site"] == 0) & (X["act"] == "b")]
    error = cell.std() / np.sqrt(len(cell) * (4 if weight == 4 else 1))
    found = interval(SEPARATE, X, Y, n_resamples=60, sample_weight=weight)
    assert found.value == pytest.approx(cell.mean())
    assert found.std_error == pytest.approx(error, rel=0.25)
    assert found.value - found.low == pytest.approx(1.96 * error, rel=0.35)
    assert found.high - found.value == pytest.approx(found.value - found.low)


def test_the_lower_end_reaches_a_bad_site_that_the_fit_misses():
    found = interval(bounds(), *logs([-0.4, *[0] * 19], n_rows=50))
    assert found.low < 0.6 < found.value - 3 * found.std_error / 2


@pytest.mark.parametrize("uncertainty_set", ["box", "hull"])
def test_an_improvement_net_of_costs(uncertainty_set):
    estimator = bounds(uncertainty_set=uncertainty_set, costs={"b": 0.75})
    found = interval(estimator, X, Y, reference="a")
    direct = SEMRobustEvaluator(estimator).fit(X, Y).evaluate("b", reference="a")
    assert found.value == direct.value
    assert -0.5 < found.low < 0.25 < found.high < 0.75


def test_a_mechanism_need_not_take_weights():
    rows = X.assign(x=np.random.default_rng(1).uniform(-2, 2, len(X)))
    estimator = bounds(uncertain=[], uncertainty_set="hull", mechanisms=KNeighborsRegressor(10))
    found = interval(estimator, rows, Y - 3 * X["site"] + 3 * rows["x"] ** 2)
    assert found.low < 1 + 4 < found.high < found.low + 2


@pytest.mark.slow
def test_the_seed_alone_decides_the_result():
    serial = interval(SEPARATE, X, Y)
    for backend in ("loky", "threading"):
        with joblib.parallel_config(backend=backend):
            assert np.array_equal(interval(SEPARATE, X, Y, n_jobs=2).resampled, serial.resampled)
    assert not np.array_equal(interval(SEPARATE, X, Y, random_state=1).resampled, serial.resampled)
    narrow = interval(SEPARATE, X, Y, confidence_level=0.5)
    assert serial.low < narrow.low < narrow.high < serial.high


def test_metadata_and_rows_of_no_weight_change_nothing():
    contexts = pd.DataFrame({"x": np.random.default_rng(1).normal(size=len(X))})
    plain = interval(SEPARATE, X.join(contexts), Y)
    rows, weights = np.r_[5, 6, np.arange(len(X))], np.r_[0, 0, np.ones(len(X))]
    roles = {"action": X["act"].iloc[rows], "environment": X["site"].to_numpy()[rows]}
    estimator = SEMBoundEstimator(uncertain="all", pooling=None)
    found = interval(estimator, contexts.to_numpy()[rows], Y[rows], sample_weight=weights, **roles)
    assert found.resampled == pytest.approx(plain.resampled)


def test_the_policy_is_the_evaluators_unless_one_is_given():
    evaluator = SEMRobustEvaluator(SEPARATE, policy="a")
    for given, policy in [({}, "a"), ({"policy": None}, None)]:
        found = bootstrap_worst_case(evaluator, X, Y, n_resamples=10, **given)
        assert (
            found.value == SEMRobustEvaluator(SEPARATE, policy=policy).fit(X, Y).worst_case_.value
        )
    assert not hasattr(evaluator, "bounds_")


def test_a_rare_action_and_level_stay_in_every_resample_and_warn_once():
    rare = X.assign(ward=np.resize(["east", "east", "west", "west"], len(X)))
    rare.loc[0, "act"], rare.loc[1, "ward"] = "c", "north"
    estimator = bounds(uncertain=[], known_bounds=known(("y", "", "ward=north", -1, 1)))
    with pytest.warns(UserWarning) as caught:
        found = interval(estimator, rare, pd.Series(Y, name="y"), policy="c")
    assert np.isfinite(found.resampled).all()
    assert sum("Fewer than 10 rewards" in str(each.message) for each in caught) == 1


def test_resamples_that_ran_out_of_time_are_counted(monkeypatch):
    evaluate, calls = _bootstrap.evaluate_policy, []

    def cut_short(*args, **kwargs):
        calls.append(evaluate(*args, **kwargs))
        if len(calls) in (3, 4):
            calls[-1].cautions.append(ConvergenceWarning("time_limit was reached"))
        return calls[-1]

    monkeypatch.setattr(_bootstrap, "evaluate_policy", cut_short)
    with pytest.warns(ConvergenceWarning, match="in 2 of 10 resamples"):
        interval(SEPARATE, X, Y)


@pytest.mark.parametrize(
    ("estimator", "params", "message"),
    [
        (SEPARATE, {"n_resamples": 9}, "n_resamples must be a whole number"),
        (SEPARATE, {"confidence_level": 95}, "confidence_level must be"),
        (SEPARATE, {"policy": "d"}, "unknown actions"),
        (SEPARATE, {"policy": SEMRobustPolicy()}, "not fitted"),
        (FrozenEstimator(bounds().fit(X, Y)), {}, "frozen"),
        (baselines.DROEvaluator(), {}, "must be a SEMBoundEstimator"),
        (SEMRobustPolicy(), {}, "must be a SEMBoundEstimator"),
    ],
)
def test_bad_arguments_are_refused(estimator, params, message):
    with pytest.raises((ValueError, TypeError), match=message):
        interval(estimator, X, Y, **params)
