"""Backtests: forecasts against fits by hand, and observed values against plain means."""

import numpy as np
import pandas as pd
import pytest
from drawn_sites import ROLES, ellipsoid, fitted, layout, two_arms
from joblib import parallel_config
from related_logs import bounds_of, logs_of
from scipy import stats
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold, GroupShuffleSplit, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_semrobust import (
    ModelMismatchWarning,
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    backtest,
)
from sklearn_semrobust._studies.verdict import scores, verdict
from sklearn_semrobust.baselines import NominalPolicy

X, Y, _ = two_arms(8, 100, seed=3)
FORECAST = ["mean", "lower", "upper"]


@pytest.fixture(scope="module")
def plain():
    return backtest(ellipsoid(), X, Y, "b", reference="a", cv=2)


@pytest.fixture(scope="module")
def deployed():
    return FrozenEstimator(fitted(*two_arms(40, 200, seed=1)[:2]))


def new_sites(n_sites=10, seed=2):
    X, y, _ = two_arms(n_sites, 200, seed=seed)
    return X.assign(site=X["site"] + 100), y


def test_a_row_has_the_forecast_of_a_fit_without_it_and_its_own_means(plain):
    odd = X["site"] % 2 == 1
    forecast = fitted(X[odd], Y[odd]).forecast("b", reference="a", environment={"site": 2})
    assert plain.loc[2, FORECAST].tolist() == pytest.approx([forecast.mean, *forecast.interval()])
    cells = pd.Series(Y).groupby([X["act"], X["site"]])
    means, errors = cells.mean(), cells.sem()
    assert plain["observed"].tolist() == pytest.approx((means["b"] - means["a"]).tolist())
    assert np.allclose(plain["observed_error"], np.hypot(errors["a"], errors["b"]), rtol=0.05)
    assert plain.index.name == "site"
    assert plain.attrs["verdict"] == "Not refuted"


def test_the_quantile_and_the_crps_of_a_normal_forecast_have_their_closed_forms():
    draws, z = stats.norm.ppf((np.arange(2000) + 0.5) / 2000, 1, 3), 0.8
    crps = 5 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert scores(draws, 1 + 5 * z, 4) == pytest.approx((stats.norm.cdf(z), crps), rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn_semrobust.ModelMismatchWarning")
def test_quantiles_are_uniform_where_the_model_is_right():
    found = []
    for seed in range(40):
        X, y, _ = two_arms(12, 100, seed=seed)
        # One site alone, since those of a fit share its error.
        split = [(np.flatnonzero(X["site"] > 0), np.flatnonzero(X["site"] == 0))]
        found += backtest(ellipsoid(), X, y, "b", reference="a", cv=split)["quantile"].tolist()
    assert stats.kstest(found, "uniform").pvalue > 0.05


@pytest.mark.parametrize(("shared", "shift", "due"), [(0, 0, 0.05), (1, 0, 0.05), (0, 1, 0.87)])
def test_the_verdict_keeps_its_level_under_a_shared_error_and_has_its_power(shared, shift, due):
    rng, places = np.random.default_rng(0), np.arange(10.0)
    draws = shared * rng.normal(size=2000) + 0.8 * rng.normal(size=(10, 2000))
    seen = shift + shared * rng.normal(size=(400, 1)) + rng.normal(size=(400, 10))
    flagged = np.mean([verdict(draws, it, 0.6 + 0 * it, places, seed=0)[0] < 0.05 for it in seen])
    assert flagged == pytest.approx(due, abs=3 * np.sqrt(due * (1 - due) / 400))


@pytest.mark.slow
def test_a_frozen_evaluator_is_tested_as_it_is(deployed):
    X, y = new_sites()
    table = backtest(deployed, X, y, "b")
    assert table["mean"].tolist() == pytest.approx([deployed.forecast("b").mean] * 10)
    for changed, finding in (y - 1.5, "lie below"), (y + 2 * (-1) ** X["site"], "scatter more"):
        with pytest.warns(ModelMismatchWarning, match=finding):
            assert backtest(deployed, X, changed, "b").attrs["p_value"] < 0.05
    inner = SEMRobustEvaluator(FrozenEstimator(deployed.bounds_))
    pd.testing.assert_frame_equal(backtest(inner, X, y, "b"), table)


@pytest.mark.filterwarnings("ignore:.*rising trend")  # these gaps happen to line up with the labels
def test_a_frozen_evaluator_may_meet_new_rows_of_its_sites_but_not_its_own():
    evaluator = fitted(X[::2], Y[::2])
    table = backtest(FrozenEstimator(evaluator), X[1::2], Y[1::2], "b")
    assert table.loc[3, "mean"] == pytest.approx(evaluator.forecast("b", environment=3).mean)
    with pytest.warns(UserWarning, match="fitted on these same rows of 0, 1, 2"):
        backtest(FrozenEstimator(evaluator), X[::2], Y[::2], "b")


def test_a_frozen_evaluator_uses_the_contexts_that_it_has_of_a_site():
    X, y = new_sites(6)
    y = np.where(X["site"] == 100, np.nan, y > 0)
    evaluator, rows = fitted(X, y), X["site"] == 100
    table = backtest(FrozenEstimator(evaluator), X[rows], np.arange(200) % 2, "b")
    assert table["mean"].item() == pytest.approx(evaluator.forecast("b", environment=100).mean)


@pytest.mark.slow
def test_a_trend_refutes_a_model_without_time_and_not_one_that_rolls_forward():
    weeks = pd.date_range("2026-01-05", periods=16, freq="7D")
    X, y = logs_of({"week": weeks}, 0, np.linspace(1, -1, 16))
    with pytest.warns(ModelMismatchWarning, match="falling trend"):
        blind = backtest(bounds_of("week"), X, y, 1, reference=0, cv=2)
    timed = backtest(bounds_of(None, time="week"), X, y, 1, reference=0, cv=2)
    assert timed.index.tolist() == weeks[8:].tolist()
    assert timed["crps"].mean() < blind["crps"][8:].mean() / 2
    past = X["week"] < weeks[12]
    evaluator = SEMRobustEvaluator(bounds_of(None, time="week")).fit(X[past], y[past])
    ahead = evaluator.forecast(1, reference=0, environment={"week": weeks[14]})
    assert timed.loc[weeks[14], "mean"] == pytest.approx(ahead.mean)


def test_held_out_sites_are_described_by_their_attributes():
    size = np.random.default_rng(0).uniform(-1, 1, 16)
    X, y = logs_of({"land": list("xxyy") * 4, "site": range(16), "size": size}, 0, size)
    table = backtest(bounds_of(["land", "site"]), X, y, 1, reference=0, cv=2)
    assert table.index.names == ["land", "site"]
    assert np.allclose(table["mean"].droplevel(0).sort_index(), size, atol=0.3)


@pytest.mark.slow
def test_wrappers_metadata_splitters_and_jobs_change_nothing(plain, capsys):
    evaluator, options = SEMRobustEvaluator(ellipsoid(), policy="a"), {"reference": "a", "cv": 2}
    unnamed = SEMRobustEvaluator(SEMBoundEstimator(uncertainty_set="ellipsoid"), policy="a")
    search = GridSearchCV(evaluator, {"risk": [0.1]}, cv=GroupKFold(2))
    piped = make_pipeline(FunctionTransformer(), unnamed)
    roles = {"action": X["act"], "environment": X["site"].to_numpy()}
    splits = [
        (np.flatnonzero(X["site"] % 2 != k), np.flatnonzero(X["site"] % 2 == k)) for k in (0, 1)
    ]
    tables = [
        backtest(search, X, Y, "b", **options),
        backtest(piped, X[[]], Y, "b", **options, **roles),
        backtest(ellipsoid(target=3), X, Y, "b", reference="a", cv=splits, progress=True),
    ]
    assert "Folds" in capsys.readouterr().err
    with config_context(enable_metadata_routing=True), parallel_config("threading"):
        tables.append(backtest(piped, X[[]], Y, "b", **options, **roles, n_jobs=2))
    for table in tables:
        assert np.allclose(table, plain)
    assert len(backtest(evaluator, X, Y, "b", cv=GroupKFold(2))) == 8


def test_costs_and_propensities_enter_the_observed_value_behind_a_transformer():
    rng, site, X = layout(8, 300)
    X["x"], hidden = rng.normal(5, 2, len(X)), rng.choice([0.2, 0.8], len(X))
    treated = rng.random(len(X)) < hidden
    X["act"], X["p"] = np.where(treated, "b", "a"), np.where(treated, hidden, 1 - hidden)
    y = rng.normal(3 * hidden + treated + rng.normal(0, 0.3, 8)[site])
    scaler = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    piped = make_pipeline(scaler, ellipsoid(propensity="p", costs={"b": 0.4}))
    table, weights = backtest(piped, X, y, "b", cv=2), treated / X["p"]
    expected = np.bincount(site, weights * y) / np.bincount(site, weights) - 0.4
    assert table["observed"].tolist() == pytest.approx(expected)
    assert table["mean"].mean() == pytest.approx(expected.mean(), abs=0.1)


def test_summaries_weights_and_clusters_count_as_their_rounds_do(plain):
    cells = X.assign(y=Y).groupby(["site", "act"])["y"].agg(["mean", "std", "size"]).reset_index()
    bounds, options = ellipsoid(trials="size", y_std="std"), {"reference": "a", "cv": 2}
    summed = backtest(bounds, cells.drop(columns="mean"), cells["mean"], "b", **options)
    assert np.allclose(summed, plain, atol=0.02)
    weighted = backtest(ellipsoid(), X, Y, "b", **options, sample_weight=np.full(len(X), 4))
    assert np.allclose(weighted["observed_error"], plain["observed_error"] / 2, rtol=0.05)
    copies = X.index.repeat(4)
    clustered = backtest(ellipsoid(), X.loc[copies], Y[copies], "b", **options, cluster=copies)
    assert np.allclose(clustered["observed_error"], plain["observed_error"], rtol=0.05)


@pytest.mark.parametrize("learner", [SEMRobustPolicy(), NominalPolicy(**ROLES)])
def test_a_learner_is_learned_in_each_fold(learner):
    """Each half of the sites teaches the arm that is worse in the other."""
    y = Y + 4 * ((X["act"] == "b") == (X["site"] % 2 == 0))
    with pytest.warns(ModelMismatchWarning, match="lie below"):
        table = backtest(ellipsoid(), X, y, learner, cv=2)
    means = y.groupby([X["site"], X["act"]]).mean().unstack()
    assert table["observed"].tolist() == pytest.approx(means.min(axis=1).tolist())
    assert not hasattr(learner, "classes_")


def test_a_site_without_the_action_or_without_rewards_has_only_a_forecast(deployed):
    X, y = new_sites(5)
    X.loc[X["site"] == 101, "act"], y[X["site"] == 103] = "a", np.nan
    with pytest.warns(UserWarning, match="'observed' is NaN in 101, 103") as caught:
        table = backtest(deployed, X, y, "b")
    assert len(caught) == 1
    assert table["quantile"].isna().tolist() == [False, True, False, True, False]
    assert table[FORECAST].notna().all(axis=None)


def test_a_fold_that_never_saw_the_action_has_no_forecast():
    changed = X.assign(act=X["act"].mask((X["site"] % 2 == 0) & (X.index % 3 == 0), "c"))
    with pytest.warns(UserWarning, match="are NaN|is NaN") as caught:
        table = backtest(ellipsoid(), changed, Y, "c", cv=2)
    assert "figures of 0, 2, 4, 6 are NaN" in str(caught[0].message)
    assert table["mean"].isna().tolist() == [True, False] * 4
    assert np.isnan(table.attrs["p_value"])


def test_each_warning_comes_once():
    with pytest.warns(UserWarning, match="y is missing") as caught:
        backtest(ellipsoid(), X, np.where(X.index % 9, Y, np.nan), "b", cv=4)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cv": KFold(3)}, "cv splits the environments 2"),
        ({"cv": GroupShuffleSplit(9, random_state=0)}, "more than once"),
        ({"cv": 9}, "8 environments cannot make 9 folds"),
        ({"cv": 1}, "cv must be a whole number, at least 2"),
        ({"cv": "all"}, "cv must be a number of folds"),
        ({"cv": [([], range(800))]}, "no rows to fit"),
        ({"policy": "z"}, "unknown actions"),
        ({"evaluator": SEMBoundEstimator(action="act")}, "holds out environments"),
        ({"evaluator": StandardScaler()}, "evaluator must be a SEMRobustEvaluator"),
        ({"evaluator": GridSearchCV(ellipsoid(), {}, refit=False)}, "refit=True"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        backtest(**{"evaluator": ellipsoid(), "X": X, "y": Y, "policy": "b", "cv": 2} | changes)


def test_what_needs_folds_is_refused_for_a_frozen_evaluator(deployed):
    for evaluator, policy, cv, message in [
        (deployed, "b", 2, "Leave cv out"),
        (deployed, SEMRobustPolicy(), None, "Fit the policy first"),
        (make_pipeline(FunctionTransformer(), deployed), "b", None, "Only a part"),
    ]:
        with pytest.raises(ValueError, match=message):
            backtest(evaluator, X, Y, policy, cv=cv)
