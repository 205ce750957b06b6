"""The default test's tuned paths against plain ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

from sklearn_semrobust import ShiftSelector
from sklearn_semrobust._numerics.regression import projection
from sklearn_semrobust._numerics.rows import grouping, merging
from sklearn_semrobust._shift import kernel, scores, selection, table
from sklearn_semrobust._shift.splines import Splines


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("n_breaks", [3, 33])
def test_splines_agree_with_scipy(rng, n_breaks):
    values = rng.lognormal(sigma=2, size=321)  # some lie on the breaks, the ends among them
    breaks = np.quantile(values, np.linspace(0, 1, n_breaks))
    knots = np.r_[[breaks[0]] * 3, breaks, [breaks[-1]] * 3]
    expected = BSpline.design_matrix(values, knots, 3).toarray().T
    splines = Splines(values, breaks)
    for points in (slice(None), rng.integers(len(values), size=50)):
        np.testing.assert_allclose(splines.at(points), expected[:, points], atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (70, 3), (70, 70), (70, 200)])
def test_banded_norm_agrees_with_the_product(rng, shape):
    matrix, block = rng.normal(size=shape), rng.normal(size=(9, shape[0]))
    expected = ((block @ matrix) ** 2).sum(axis=1)
    np.testing.assert_allclose(projection.SquaredNorm(matrix)(block), expected)


@pytest.mark.parametrize("weights", [None, "whole", "fractional"])
def test_merging_repeats_changes_no_pvalue(rng, monkeypatch, weights):
    n_rows = 3000
    X = pd.DataFrame({name: rng.integers(3, size=n_rows) for name in ("site", "x", "arm")})
    y = np.where(X["site"] == 0, np.nan, X["x"] + rng.integers(3, size=n_rows))
    weights = weights and rng.integers(1, 3, n_rows) / (1 if weights == "whole" else 7)
    sizes = []

    def merge(sample):
        merged = merging.merge_repeats(sample)
        sizes.append(len(merged.weights))
        return merged

    selector = ShiftSelector(action="arm", environment="site")
    monkeypatch.setattr(selection, "merge_repeats", merge)
    merged = selector.fit(X, y, weights).pvalues_
    assert sizes == [9 + 54 if weights is None or weights.max() > 1 else n_rows]
    monkeypatch.setattr(selection, "merge_repeats", lambda sample: sample)
    np.testing.assert_allclose(merged, selector.fit(X, y, weights).pvalues_, rtol=1e-6)


@pytest.mark.parametrize("stored", [0, 10**6])
@pytest.mark.parametrize("decimals", [0, 9])
@pytest.mark.parametrize("binary", [False, True])
def test_scores_agree_with_the_kernel_written_out(rng, monkeypatch, stored, decimals, binary):
    n_rows, checked = 300, []

    def check(rows, residuals, probes, kinds):
        found = scores._scores(rows, residuals, probes)
        chunks = scores._kernel_diagonals(rows, residuals, probes, kinds, found)
        diagonals = np.hstack([lengths for *_, lengths in chunks])
        basis = residuals.projection.design.at(rows.point)
        root = np.sqrt(rows.weights * residuals.variance[rows.point])[:, None]
        for columns, diagonal in zip(kinds.values(), diagonals, strict=True):
            centred = probes.at(rows.point)[:, None, columns] - found.centres[:, columns]
            member = rows.environment[:, None] == np.arange(len(rows.present))
            own = (member[:, :, None] * centred * found.factors[:, columns]).reshape(len(root), -1)
            own -= basis @ np.linalg.lstsq(root * basis, root * own, rcond=1e-9)[0]
            np.testing.assert_allclose(diagonal, (own**2).sum(axis=1), atol=1e-8)
            np.testing.assert_allclose(
                found.values[:, columns].reshape(own.shape[1], -1),
                own.T @ (rows.weights * residuals.values).T,
                atol=1e-6,
            )
            covariance = (root * own).T @ (root * own)
            traces = scores._traces(found.own[:, columns, columns], found.loadings[:, columns])
            eigenvalues = np.linalg.eigvalsh(covariance)
            np.testing.assert_allclose(traces, [sum(eigenvalues**2), sum(eigenvalues**3)], 1e-6)
        checked.append(len(kinds))
        return {}

    monkeypatch.setattr(kernel, "score_pvalues", check)
    monkeypatch.setattr(projection, "MOST_STORED_NUMBERS", stored)
    monkeypatch.setattr(projection, "CHUNK_ROWS", 64)
    X = pd.DataFrame({name: rng.integers(3, size=n_rows) for name in ("site", "arm")})
    X["x"] = (0.3 * X["site"] + rng.uniform(0, 4, n_rows)).round(decimals)
    y = np.sin(X["x"]) + rng.normal(size=n_rows)
    selector = ShiftSelector(action="arm", environment="site")
    selector.fit(X, y > 0 if binary else y, rng.integers(1, 3, n_rows))
    assert checked == [1, 4]


@pytest.mark.parametrize("n_repeats", [0, 200])
def test_skipping_the_search_for_repeats_changes_no_pvalue(rng, monkeypatch, n_repeats):
    n_rows = 2 * grouping.ALWAYS_MERGED
    rows = np.r_[:n_rows, :n_repeats]
    X = pd.DataFrame({"site": rng.integers(3, size=n_rows), "x": rng.normal(size=n_rows)})
    X, y = X.iloc[rows], rng.normal(size=n_rows)[rows]
    assert len(grouping.group_repeats([y], len(y))[0]) == len(y)
    selector = ShiftSelector(environment="site")
    found = selector.fit(X, y).pvalues_
    monkeypatch.setattr(table, "group_repeats", grouping.group_identical)
    np.testing.assert_allclose(found, selector.fit(X, y).pvalues_, rtol=1e-6)
