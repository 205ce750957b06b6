"""The model's steps against dense algebra and brute-force quadrature, and what it reports."""

import numpy as np
import pandas as pd
import pytest
from drawn_sites import ROLES, ellipsoid, fitted, layout, two_arms
from scipy import stats
from scipy.linalg import block_diag
from sklearn.exceptions import ConvergenceWarning

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator
from sklearn_semrobust._model import fitting
from sklearn_semrobust._model.effects import ByEffect, solve_effects
from sklearn_semrobust._numerics.regression import newton
from sklearn_semrobust._state import Likelihood


@pytest.mark.parametrize("shape", [(9, 2), (2, 5), (3, 3), (4, 1)])
@pytest.mark.parametrize("n_predictors", [0, 2])
@pytest.mark.parametrize("clustered", [False, True])
def test_effects_have_the_dense_posterior_whichever_side_is_eliminated(
    shape, n_predictors, clustered
):
    rng, (n_sites, n_arms), size = np.random.default_rng(0), shape, 3
    roots, information = rng.normal(size=(*shape, size, 2)), rng.normal(size=(*shape, size))
    predictors, width = rng.normal(size=(n_sites, size, n_predictors)), size + n_predictors
    shapes = width, (n_arms, width), (n_sites, size), (*shape, size)
    variances = ByEffect._make(rng.uniform(0.1, 1, it) for it in shapes)
    error = clustered * rng.uniform(0.1, 1, (n_sites, size))
    likelihood = Likelihood(roots @ roots.mT, information, error)

    design = np.concatenate([np.tile(np.eye(size), (n_sites, 1, 1)), predictors], axis=-1)
    by_site = np.kron(np.eye(n_sites), np.tile(np.eye(size), (n_arms, 1)))
    columns = np.hstack(
        [
            np.vstack([np.tile(it, (n_arms, 1)) for it in design]),
            np.vstack([np.kron(np.eye(n_arms), it) for it in design]),
            by_site,
            np.eye(information.size),
        ]
    )
    prior = columns * np.concatenate([it.ravel() for it in variances]) @ columns.T
    precision = block_diag(*likelihood.precision.reshape(-1, size, size))
    inverse = np.linalg.inv(
        np.eye(len(prior)) + precision @ (prior + by_site * error.ravel() @ by_site.T)
    )
    score, curvature = inverse @ information.ravel(), inverse @ precision
    covariance = (prior - prior @ curvature @ prior).reshape(n_sites * n_arms, size, -1, size)

    found = solve_effects(likelihood, predictors, variances)
    for ours, expected in (
        ([found.mean], prior @ score),
        ([found.covariance], np.einsum("aiaj->aij", covariance).ravel()),
        (found.scores, columns.T @ score),
        (found.curvatures, np.diag(columns.T @ curvature @ columns)),
    ):
        np.testing.assert_allclose(np.concatenate([it.ravel() for it in ours]), expected, atol=1e-8)


@pytest.mark.parametrize("n_sites", [2, 3, 6, 40])
@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_one_variance_is_integrated_as_by_brute_force(n_sites, spread):
    """Plugging in its mode, or leaving the importance weights out, misses this with few sites."""
    rng, site, X = layout(n_sites, 100)
    y = rng.normal(0, spread, n_sites)[site] + rng.normal(size=len(X))
    cells = pd.Series((y - y.mean()) / y.std()).groupby(site)
    means, noise = cells.mean().to_numpy(), cells.var().mean() / 100

    own, group = np.geomspace(1e-5, 30, 600)[:, None], np.geomspace(1e-5, 100, 400)
    departure = stats.invgamma.pdf(own**2, 1.5, scale=1.5 * group**2) * own**2
    prior = departure @ (stats.halfcauchy.pdf(group, scale=0.5) * group)
    total, own = own[:, 0] ** 2 + noise, own[:, 0]
    logs = -((n_sites - 1) * np.log(total) + (means**2).sum() / total) / 2 - own**2 / 50
    weights = prior * np.exp(logs - logs.max()) / np.sqrt(25 + total / n_sites)
    points = np.linspace(0, 5, 5001)
    scales = np.sqrt(own**2 + 1 / (n_sites / total + 1 / 25))
    below = stats.norm.cdf(points[:, None] / scales) @ weights / weights.sum()

    bounds = ellipsoid().set_params(action=None)
    forecast = SEMRobustEvaluator(bounds).fit(X[["site"]], y).forecast()
    assert forecast.quantile(0.9) - y.mean() == pytest.approx(
        np.interp(0.9, below, points) * y.std(), rel=0.05
    )


@pytest.mark.slow
def test_the_table_of_effects_says_how_much_sites_differ_and_in_what():
    rng, site, X = layout(200, 200)
    X["x"], X["z"] = rng.normal(0, [[10], [1]], (2, len(X)))
    level, lift, slope = rng.normal(0, [[5], [3], [0.2]], (3, 200))
    y = (
        level[site]
        + (X["act"] == "b") * lift[site]
        + slope[site] * X["x"]
        + rng.normal(0, 5, len(X))
    )
    table = SEMBoundEstimator(**ROLES).fit(X, y).effects_
    pd.testing.assert_frame_equal(table, ellipsoid().fit(X, y).effects_)
    table = table.query("variable == 'y'").set_index(["term", "source"]).sort_index()
    for row, truth in {
        ("intercept", "environment"): level,
        ("intercept", "treatment effect"): lift,
        ("x", "environment"): slope,
    }.items():
        [(estimate, lower, upper)] = table.loc[[row], ["estimate", "lower", "upper"]].to_numpy()
        assert estimate == pytest.approx(truth.std(), rel=0.07)
        # The error of a standard deviation from n values is a share 1 / sqrt(2 n) of it.
        assert (upper - lower) / estimate == pytest.approx(2 * 1.645 / 20, rel=0.25)
    assert table.loc["z", "upper"].max() < 0.3


def test_the_table_of_effects_needs_the_model():
    X, y, _ = two_arms()
    assert SEMBoundEstimator(**ROLES, uncertain=[]).fit(X, y).effects_.empty
    with pytest.raises(AttributeError, match="pooling='partial'"):
        SEMBoundEstimator(**ROLES, pooling=None).fit(X, y).effects_  # noqa: B018


@pytest.mark.parametrize(
    ("module", "limit", "binary", "pooling"),
    [
        (fitting, "MOST_ROUNDS", False, "partial"),
        (newton, "MAX_NEWTON_STEPS", True, "partial"),
        (newton, "MAX_NEWTON_STEPS", True, None),
    ],
)
def test_a_fit_that_does_not_converge_says_so(module, limit, binary, pooling, monkeypatch):
    X, y, _ = two_arms()
    monkeypatch.setattr(module, limit, 1)
    monkeypatch.setattr(fitting, "ROUNDS_PER_PASS", 1)
    bounds = SEMBoundEstimator(**ROLES, pooling=pooling, uncertain=["y"], n_jobs=2)
    with pytest.warns(ConvergenceWarning, match="The fit of 'y' did not converge"):
        bounds.fit(X, y > 0 if binary else y)


@pytest.mark.parametrize("reward", ["normal", "0/1", "count"])
@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_every_set_has_the_same_nominal_value(reward, spread):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(12), np.arange(1, 13) * 30)
    X = pd.DataFrame({"site": site, "act": rng.choice(list("abc"), len(site))})
    X["x"] = rng.normal(spread * site / 6)
    y = rng.normal(0, spread, 12)[site] + 0.3 * (X["act"] == "b") + 0.3 * X["x"]
    y = {"normal": rng.normal(y), "0/1": rng.logistic(y) > 0, "count": rng.poisson(np.exp(y))}[
        reward
    ]
    families = {"y": "poisson"} if reward == "count" else None
    found = [
        fitted(X, y, uncertainty_set=kind, families=families).evaluate("b").nominal
        for kind in ("box", "hull", "ellipsoid")
    ]
    assert found == pytest.approx([found[0]] * 3, abs=1e-9)


@pytest.mark.slow
def test_sites_count_equally_where_larger_ones_have_larger_effects():
    means, below = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        size = rng.normal(size=40)
        site = np.repeat(np.arange(40), np.maximum(20, np.exp(4.5 + 1.3 * size)).astype(int))
        X = pd.DataFrame({"site": site, "act": np.array(["a", "b"])[np.arange(len(site)) % 2]})
        y = rng.normal(rng.normal(0, 0.3, 40)[site] + (X["act"] == "b") * (0.3 + 0.2 * size[site]))
        evaluator = fitted(X, y, uncertain=["y"])
        forecast = evaluator.forecast("b", reference="a")
        means.append(forecast.mean)
        below.append(stats.norm.cdf(forecast.quantile(0.1), 0.3, 0.2))
    assert np.mean(means) == pytest.approx(0.3, abs=0.04)
    assert np.mean(below) <= 0.15
    explained = evaluator.bounds_.effects_.set_index("source").loc["size, on the treatment effect"]
    assert explained["lower"] < 0.2 * size.std() < explained["upper"]
