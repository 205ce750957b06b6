"""A row of a count, a mean and a standard deviation counts as its rounds do."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import stats
from sklearn.model_selection import GroupKFold, cross_val_score

from sklearn_semrobust import (
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    ShiftSelector,
    baselines,
    bootstrap_worst_case,
    sweep_percentiles,
)
from sklearn_semrobust._inputs.rounds.summaries import summarised_rounds
from sklearn_semrobust._mechanisms.partitions import sampling
from sklearn_semrobust.metrics import make_policy_scorer, policy_value

ROLES = {"action": "arm", "environment": "site"}
SUMMARIES = {"trials": "n", "y_std": "sd"}
KEYS = ["site", "arm"]


def rounds(n_sites=8, most=300):
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(n_sites), rng.integers(most // 8, most, n_sites))
    is_new = rng.random(len(site)) < 0.5
    mean = rng.normal(10, 1, n_sites)[site] + is_new * rng.normal(0.3, 0.4, n_sites)[site]
    y = rng.normal(mean, 1 + is_new)
    return pd.DataFrame({"site": site, "arm": np.where(is_new, "new", "old"), "y": y})


def summarised(rows, keys=KEYS):
    return rows.groupby(keys)["y"].agg(y="mean", n="size", sd="std").reset_index()


def split(table):
    return table.drop(columns="y"), table["y"]


def evaluator(roles, **settings):
    return SEMRobustEvaluator(SEMBoundEstimator(**roles, **settings), policy="new")


def gain(fit, environment=None):
    return fit.forecast("new", reference="old", environment=environment).interval()


def in_parts(table):
    return dd.from_pandas(table, npartitions=3)


ROWS = rounds()
TABLE = summarised(ROWS)


@pytest.fixture(autouse=True)
def one_process():
    with dask.config.set(scheduler="synchronous"):
        yield


def _evaluated(X, y, roles, given, **settings):
    fit = evaluator(roles, **settings).fit(X, y, **given)
    scores = fit.score(X, y, **given), fit.bounds_.score(X, y, **given)
    return fit.worst_case_.value, *gain(fit), *gain(fit, 0), *scores


def _learned(X, y, roles, given):
    fit = SEMRobustPolicy(SEMBoundEstimator(**roles)).fit(X, y, **given)
    error = policy_value(fit, X, y, **given).std_error
    return fit.worst_case_.value, fit.score(X, y, **given), error


def _swept(X, y, roles, given):
    table = sweep_percentiles(evaluator(roles), X, y, percentiles=[60, 100], **given)
    return list(table["worst_case"])


def _baseline(kind):
    return lambda X, y, roles, given: kind(**roles).fit(X, y, **given).worst_case_.value


def _scored(X, y, roles, given):
    fit = baselines.NominalPolicy(**roles).fit(X, y, **given)
    return make_policy_scorer(aggregate="worst", **roles)(fit, X, y, **given)


ANSWERS = {
    "box": _evaluated,
    "hull": lambda *logs: _evaluated(*logs, uncertainty_set="hull"),
    "ellipsoid": lambda *logs: _evaluated(*logs, uncertainty_set="ellipsoid"),
    "own selector": lambda *logs: _evaluated(*logs, uncertain=ShiftSelector()),
    "learner": _learned,
    "sweep": _swept,
    "scorer": _scored,
    "meta-analysis": _baseline(baselines.MetaAnalysisEvaluator),
    "lowest site": _baseline(baselines.WorstEnvironmentPolicy),
}


@pytest.mark.slow
@pytest.mark.parametrize("answer", ANSWERS.values(), ids=ANSWERS)
def test_as_columns_and_as_metadata_they_give_what_their_rows_give(answer):
    as_columns = answer(*split(TABLE), ROLES | SUMMARIES, {})
    metadata = {role: TABLE[name] for role, name in SUMMARIES.items()}
    assert answer(TABLE[KEYS], TABLE["y"], ROLES, metadata) == pytest.approx(as_columns)
    assert as_columns == pytest.approx(answer(*split(ROWS), ROLES, {}), abs=0.01)


def test_a_difference_has_welchs_standard_error():
    table = TABLE.query("site == 0").drop(columns="site")
    found = policy_value("new", *split(table), reference="old", action="arm", **SUMMARIES)
    welch = stats.ttest_ind_from_stats(*table[["y", "sd", "n"]].to_numpy().ravel(), equal_var=False)
    assert found.value == pytest.approx(table["y"].iloc[0] - table["y"].iloc[1])
    assert found.value / found.std_error == pytest.approx(welch.statistic, rel=0.02)


@pytest.mark.slow
def test_the_bootstrap_draws_the_rounds():
    """With a fixed policy and nothing uncertain, the value is the arm's mean."""
    table, roles = TABLE.query("site == 0"), ROLES | SUMMARIES
    with pytest.warns(UserWarning, match="nothing is uncertain"):
        found = bootstrap_worst_case(evaluator(roles), *split(table), n_resamples=100)
    error = stats.sem(ROWS.query("site == 0 and arm == 'new'")["y"])
    assert found.std_error == pytest.approx(error, rel=0.2)


def test_a_selector_tells_a_shift_from_the_noise_of_the_rounds():
    table = TABLE.assign(y=10 + 0.1 * (TABLE["site"] % 2), n=100)
    selector = ShiftSelector(**ROLES, trials="n")
    X, y = table[[*KEYS, "n"]], table["y"]
    assert selector.fit(X, y, y_std=np.full(len(X), 2.0)).shifted_ == []
    assert selector.fit(X, y, y_std=np.full(len(X), 0.1)).shifted_ == ["y"]


def test_metadata_is_routed():
    (X, y), cv = split(TABLE), GroupKFold(2)
    folds = list(cv.split(X, groups=X["site"]))
    as_columns = cross_val_score(evaluator(ROLES | SUMMARIES), X, y, cv=folds)
    with sklearn.config_context(enable_metadata_routing=True):
        params = {role: X[name] for role, name in SUMMARIES.items()}
        routed = cross_val_score(evaluator(ROLES), X[KEYS], y, cv=folds, params=params)
    assert routed == pytest.approx(as_columns)


@pytest.mark.slow
@pytest.mark.parametrize("form", [pd.DataFrame, in_parts])
def test_they_serve_with_a_time_and_attributes(form):
    def described(table):
        day = pd.Timestamp("2026-01-05") + pd.to_timedelta(table["site"], "D")
        return form(table.assign(day=day, beds=100.0 * (table["site"] % 3)))

    exact, summed = (
        evaluator(roles, graph=[("arm", "y")], time="day").fit(*split(described(table)))
        for table, roles in [(ROWS, ROLES), (TABLE, ROLES | SUMMARIES)]
    )
    for environment in None, {"beds": 200, "day": "2026-01-15"}:
        assert gain(summed, environment) == pytest.approx(gain(exact, environment), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["linear", "tweedie"])
@pytest.mark.parametrize("sample_rows", [300, 10_000])
def test_dask_gives_what_pandas_does(monkeypatch, sample_rows, family):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", sample_rows)
    rows = rounds(6, 4000)
    rows = rows.assign(y=(rows["y"] - 8).clip(0), batch=np.arange(len(rows)) // 25)
    table = summarised(rows, [*KEYS, "batch"]).drop(columns="batch")
    fits, values = [], []
    for own in table, in_parts(table):
        X, y, metadata = own[[*KEYS, "n"]], own["y"], {"y_std": own["sd"]}
        bounds = SEMBoundEstimator(**ROLES, trials="n", families={"y": family}, uncertain=["y"])
        fits.append(bounds.fit(X, y, **metadata))
        found = policy_value("new", X, y, reference="old", **ROLES, trials="n", **metadata)
        values.append([found.value, found.std_error, found.n_rows])
    assert (len(fits[1]._table) < len(fits[0]._table)) == (sample_rows < len(table))
    # A sample allows for the rewards' skew and for the propensities' error, as with plain rows.
    slack = 2e-3 if sample_rows < len(table) else 1e-9
    pd.testing.assert_frame_equal(fits[1].bounds_, fits[0].bounds_, rtol=slack, atol=0)
    assert values[1][0] == pytest.approx(values[0][0])
    assert values[1] == pytest.approx(values[0], rel=slack)


@pytest.mark.parametrize("digits", [2, 12])
def test_shares_are_rounds_of_0_or_1_even_if_rounded(digits):
    rows = rounds(8, 160).eval("y = 1.0 * (y > 10)")
    summed = evaluator(ROLES | SUMMARIES).fit(*split(summarised(rows).round(digits)))
    assert gain(summed) == pytest.approx(gain(evaluator(ROLES).fit(*split(rows))))


@pytest.mark.parametrize("unit", [1e-12, 1e-5, 0.05, 1e6])
def test_units_do_not_matter(unit):
    """Small means with small deviations are no shares."""
    usual, scaled = (
        gain(evaluator(ROLES | SUMMARIES).fit(*split(table)))
        for table in (TABLE, TABLE.assign(y=TABLE["y"] * unit, sd=TABLE["sd"] * unit))
    )
    assert np.divide(scaled, unit) == pytest.approx(usual, rel=1e-4)


@pytest.mark.parametrize("is_amount", [False, True])
def test_the_rounds_have_the_count_mean_and_deviation(is_amount):
    trials = np.array([2.0, 3, 7, 40, 40, 40, 10**6])
    means, deviations = np.array([1, 5, 2, 0.5, 3, 0, 2]), np.array([1.2, 1, 4, 3, 0, 0, 9])
    rows, rewards, numbers = summarised_rounds(means, deviations, trials, is_amount=is_amount)
    place = np.arange(len(rows)).repeat(numbers.astype(int))
    found = pd.Series(rewards[place]).groupby(rows[place])
    expected = np.column_stack([trials, means, deviations])
    np.testing.assert_allclose(found.agg(["size", "mean", "std"]), expected, atol=1e-6)
    assert (rewards.min() >= 0) == is_amount


def test_a_single_round_and_a_missing_reward_need_no_deviation():
    rows = ROWS[(ROWS["site"] != 0) | (ROWS["arm"] == "old") | ~ROWS.duplicated(KEYS)]
    rows = rows.assign(y=rows["y"].mask(rows["site"] == 1))
    table = summarised(rows)
    assert table["sd"].isna().sum() == 3
    summed, exact = evaluator(ROLES | SUMMARIES).fit(*split(table)), evaluator(ROLES)
    assert gain(summed) == pytest.approx(gain(exact.fit(*split(rows))), abs=0.01)


def test_arms_that_never_meet_are_compared_through_a_third():
    """The studies of b have far higher levels, so the arms' plain means would put it ahead."""
    arms, level = ["old", "a"] * 5 + ["old", "b"] * 5, np.repeat(np.arange(10.0), 2)
    table = pd.DataFrame({"site": level, "arm": arms, "n": 400, "sd": 1.0})
    y = level + table["arm"].map({"old": 0, "a": 1, "b": 0.5})
    fit = SEMRobustEvaluator(SEMBoundEstimator(**ROLES, **SUMMARIES)).fit(table, y)
    assert fit.forecast("b", reference="a").mean == pytest.approx(-0.5, abs=0.05)


@pytest.mark.filterwarnings("ignore:The environments", "ignore:Fewer than 10 rewards")
@pytest.mark.parametrize("form", [pd.DataFrame, in_parts])
@pytest.mark.parametrize("roles", [{}, {"trials": "n"}])
def test_means_without_deviations_warn(roles, form):
    X, y = split(form(TABLE[[*KEYS, "y", *roles.values()]]))
    message = r"about one row for each environment and action.*trials=.*y_std="
    with pytest.warns(UserWarning, match=message):
        evaluator(ROLES | roles).fit(X, y)
    with pytest.warns(UserWarning, match=message):
        policy_value("new", X, y, **ROLES, **roles)


def test_standard_errors_in_place_of_deviations_warn():
    table = summarised(rounds(20).query("arm == 'new'")).eval("sd = sd / n**0.5")
    with pytest.warns(UserWarning, match="'sd' falls with the square root of the trials 'n'.*Mult"):
        SEMBoundEstimator(**ROLES, **SUMMARIES).fit(*split(table))


SHARES = summarised(ROWS.eval("y = 1.0 * (y > 10)"))
FAULTS = {
    "gap": (TABLE.assign(sd=TABLE["sd"].shift()), {}, "'sd' is missing in 1 rows.*Fill it in"),
    "negative": (TABLE.eval("sd = -sd"), {}, "'sd' must be finite and zero or more.*Give the"),
    "infinite": (TABLE.assign(sd=np.inf), {}, "'sd' must be finite and zero or more.*Give the"),
    "text": (TABLE.assign(sd="n/a"), {}, "'sd' holds text.*to_numeric"),
    "no trials": (TABLE, {"trials": None}, "'sd' is the spread.*trials="),
    "partial trials": (TABLE.eval("n = n + 0.5"), {}, "trials 'n' count rounds.*Round them"),
    "no column": (TABLE, {"y_std": "sds"}, "'sds' is not in X.*Did you mean 'sd'"),
    "shared column": (TABLE, {"y_std": "n"}, "a column of its own.*'y_std': 'n'"),
    "errors of shares": (SHARES.eval("sd = sd / n**0.5"), {}, "'sd' holds the standard err.*Leave"),
    "successes": (SHARES.eval("y = y * n").round({"y": 0}), {}, "'n', y must be the mean.*Divide"),
    "too wide": (TABLE.assign(sd=900), {"families": {"y": "tweedie"}}, "'sd' is larger.*variance"),
}


@pytest.mark.parametrize("form", [pd.DataFrame, in_parts])
@pytest.mark.parametrize(("table", "settings", "message"), FAULTS.values(), ids=FAULTS)
def test_errors_name_the_column_and_the_remedy(table, settings, message, form):
    with pytest.raises(ValueError, match=message):
        SEMBoundEstimator(**ROLES | SUMMARIES | settings).fit(*split(form(table)))
