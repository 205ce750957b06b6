"""Intervals against independent regressions and known truths."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, ShiftSelector

INTERCEPTS, SLOPES, NOISES = np.array([[1, 2, 4, 3, 7], [0.5, -1, 0, 2, 1], [1, 0.5, 2, 1, 1.5]])


def sites(n_rows=400, seed=0):
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(5), n_rows)
    x = 10 + rng.normal(size=len(site))
    y = INTERCEPTS[site] + SLOPES[site] * (x - 10) + NOISES[site] * rng.normal(size=len(site))
    return pd.DataFrame({"x": x, "site": site}), y


def ends(bounds, term, variable="y", **labels):
    table = bounds.bounds_
    rows = (table["variable"] == variable) & (table["term"] == term)
    for column, label in labels.items():
        rows &= table[column] == label
    return table.loc[rows, ["lower", "upper"]].to_numpy().ravel()


@pytest.mark.parametrize("center", ["mean", "min", None])
@pytest.mark.parametrize("percentile", [100, 60])
def test_separate_fits_are_percentiles_of_least_squares(center, percentile):
    X, y = sites()
    point = {"mean": X["x"].mean(), "min": X["x"].min(), None: 0}[center]
    groups = [rows.index for _, rows in X.groupby("site")]
    fits = [LinearRegression().fit(X.loc[rows, ["x"]] - point, y[rows]) for rows in groups]
    params = {"center": center, "percentile": percentile, "pooling": None}
    bounds = SEMBoundEstimator(environment="site", **params).fit(X, y)
    tails = [50 - percentile / 2, 50 + percentile / 2]
    assert ends(bounds, "x") == pytest.approx(np.percentile([f.coef_ for f in fits], tails))
    assert ends(bounds, "intercept") == pytest.approx(
        np.percentile([fit.intercept_ for fit in fits], tails)
    )
    assert bounds.bounds_["center"].dropna().item() == pytest.approx(point)


def test_precise_fits_stay_put():
    X, y = sites(n_rows=20_000)
    bounds = SEMBoundEstimator(environment="site").fit(X, y)
    assert bounds.uncertain_ == ["y"]
    for term, truth in [("intercept", INTERCEPTS), ("x", SLOPES), ("noise_scale", NOISES)]:
        assert ends(bounds, term) == pytest.approx([truth.min(), truth.max()], abs=0.04)


def test_two_precise_environments_keep_their_slopes_apart():
    X, y = sites(n_rows=5000)
    two = X["site"] < 2
    bounds = SEMBoundEstimator(environment="site").fit(X[two], y[two])
    assert ends(bounds, "x") == pytest.approx([-1, 0.5], abs=0.04)


def test_multinomial_coefficients_match_scikit_learn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    kind = np.array(list("pqr"))[
        (np.outer(x, [0, 1, -1]) + np.eye(3)[0] + rng.gumbel(size=(3000, 3))).argmax(1)
    ]
    X = pd.DataFrame({"x": x, "kind": kind, "site": np.arange(3000) % 2})
    edges = [("x", "kind"), ("kind", "y")]
    bounds = SEMBoundEstimator(edges, environment="site", uncertain=[], center=None).fit(X, x)
    peer = LogisticRegression(C=1e12, tol=1e-10).fit(X[["x"]], kind)
    for row, level in [(1, "q"), (2, "r")]:
        slope, intercept = (
            peer.coef_[row, 0] - peer.coef_[0, 0],
            peer.intercept_[row] - peer.intercept_[0],
        )
        assert ends(bounds, "x", "kind", level=level) == pytest.approx(slope, abs=1e-4)
        assert ends(bounds, "intercept", "kind", level=level) == pytest.approx(intercept, abs=1e-4)


def test_pooling_removes_the_width_that_noise_alone_makes():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=2500), "site": np.arange(2500) % 100})
    y = X["x"] + rng.normal(size=2500)
    pooled, separate = (
        np.ptp(
            ends(SEMBoundEstimator(environment="site", uncertain="all", pooling=p).fit(X, y), "x")
        )
        for p in ("partial", None)
    )
    assert pooled < 0.2 * separate


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The environments.*lack an action")
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(("n_sites", "n_rows", "share"), [(20, 200, 0.03), (8, 1000, 0.1)])
def test_a_rare_action_does_not_look_safer(binary, n_sites, n_rows, share):
    advantages = []
    for seed in range(12):
        rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), n_rows)
        x, rare = rng.normal(size=len(site)), rng.random(len(site)) < share
        y = rng.normal(0, 0.5, n_sites)[site] + 0.5 * x + rng.logistic(size=len(site))
        X = pd.DataFrame({"x": x, "act": np.where(rare, "rare", "common"), "site": site})
        bounds = SEMBoundEstimator(action="act", environment="site", uncertain=["y"])
        evaluator = SEMRobustEvaluator(bounds, policy="common").fit(X, y > 0 if binary else y)
        advantages.append(evaluator.evaluate("rare").value - evaluator.worst_case_.value)
    assert np.mean(advantages) < 0
    assert np.mean(np.array(advantages) > 0) <= 0.25


def test_environments_without_outcomes_inform_the_contexts():
    X, y = sites()
    unlabelled = X["site"] == 4
    X.loc[unlabelled, "x"] -= 3
    bounds = SEMBoundEstimator(environment="site").fit(X, np.where(unlabelled, np.nan, y))
    assert ends(bounds, "intercept", "x") == pytest.approx([7, 10], abs=0.2)
    assert ends(bounds, "x") == pytest.approx([-1, 2], abs=0.2)


def test_scattered_gaps_in_the_reward_are_flagged():
    X, y = sites()
    y[::50] = np.nan
    with pytest.warns(UserWarning, match="y is missing in 40 rows"):
        SEMBoundEstimator(environment="site").fit(X, y)


@pytest.mark.parametrize(
    ("uncertain", "expected"),
    [("all", ["x", "y"]), (["x"], ["x"]), ([], []), (ShiftSelector(alpha=0.01), ["y"])],
)
def test_uncertain_decides_what_has_width(uncertain, expected):
    bounds = SEMBoundEstimator(environment="site", uncertain=uncertain, pooling=None).fit(*sites())
    table = bounds.bounds_
    assert bounds.uncertain_ == expected
    assert sorted(set(table["variable"][table["upper"] > table["lower"]])) == expected


@pytest.mark.filterwarnings("ignore:The mechanism of 'y' is not linear.*'site'")
def test_with_nothing_uncertain_the_worst_case_is_nominal():
    X, y = sites()
    with pytest.warns(UserWarning, match="worst case is the nominal value"):
        evaluator = SEMRobustEvaluator().fit(X, y)
    worst = evaluator.worst_case_
    assert worst.exact
    assert worst.value == worst.nominal == pytest.approx(y.mean())
    peer = LinearRegression().fit(X, y)
    np.testing.assert_allclose(evaluator.bounds_.predict(X), peer.predict(X))
    assert evaluator.bounds_.score(X, y) == pytest.approx(peer.score(X, y))


@pytest.mark.filterwarnings("ignore:The parents.*collinear")
def test_slopes_that_are_collinear_within_every_environment_stay_modest():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(5), 300)
    x, (a, b, c) = rng.normal(size=len(site)), rng.uniform(-1, 1, (3, 5))[:, site]
    X = pd.DataFrame({"u": x, "v": a * x + b, "w": b * x + c, "site": site})
    y = c * X["u"] + a * X["v"] + b * X["w"]
    table = SEMBoundEstimator(environment="site", uncertain=["y"]).fit(X, y).bounds_
    assert table[["lower", "upper"]].abs().max(axis=None) < 5


def test_a_mechanism_seen_in_one_environment_is_flagged():
    X, y = sites()
    with pytest.warns(UserWarning, match="'y' are observed in only one environment"):
        SEMBoundEstimator(environment="site", uncertain="all").fit(
            X, np.where(X["site"], np.nan, y)
        )


@pytest.mark.parametrize("scale", [1e-6, 0.3, 1000.5])
def test_fractional_weights_are_relative(scale):
    X, y = sites()
    bounds = SEMBoundEstimator(environment="site")
    expected = bounds.fit(X, y).bounds_
    pd.testing.assert_frame_equal(bounds.fit(X, y, np.full(len(X), scale)).bounds_, expected)
