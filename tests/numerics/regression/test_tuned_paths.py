"""Each shortcut in fitting against the plain computation that it stands for."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from sklearn_semrobust import SEMBoundEstimator
from sklearn_semrobust._families.multinomial import Multinomial
from sklearn_semrobust._mechanisms import fitting
from sklearn_semrobust._numerics.regression.cells import Cells
from sklearn_semrobust._numerics.rows.merging import Merged


@pytest.mark.parametrize("n_outputs", [1, 3])
def test_batched_normal_equations_are_sums_over_each_cells_rows(n_outputs):
    rng, sizes = np.random.default_rng(0), [0, 1, 5, 7, 8, 200, 256, 257, 20_000, 0]
    cell = np.repeat(np.arange(10), sizes)
    design, offset = rng.normal(size=(len(cell), 4)), rng.normal(size=(len(cell), n_outputs))
    target = np.eye(n_outputs + 1)[rng.integers(n_outputs + 1, size=len(cell)), 1:]
    weights, rows = rng.random(len(cell)), np.arange(len(cell))
    cells = Cells(design, target, weights, cell, (5, 2), rows, rows, offset, Multinomial.curvature)
    coefficients = rng.normal(size=(5, 2, 4 * n_outputs))
    precision, information = cells.normal_equations_at(coefficients)
    gram, product = cells.normal_equations
    for number, place in enumerate(np.ndindex(5, 2)):
        own = cell == number
        x, w = design[own], weights[own]
        odds = x @ coefficients[place].reshape(n_outputs, 4).T + offset[own]
        p = softmax(np.pad(odds, [(0, 0), (1, 0)]), axis=1)[:, 1:]
        curvature = p[:, :, None] * (np.eye(n_outputs) - p[:, None])
        hessian = np.einsum("n,nab,ni,nj->aibj", w, curvature, x, x).reshape(4 * n_outputs, -1)
        score = np.einsum("n,na,ni->ai", w, target[own] - p, x).ravel()
        np.testing.assert_allclose(cells.predict(coefficients)[own], odds, atol=1e-12)
        np.testing.assert_allclose(precision[place], hessian, atol=1e-9)
        np.testing.assert_allclose(
            information[place], score + hessian @ coefficients[place], atol=1e-9
        )
        np.testing.assert_allclose(gram[place], x.T * w @ x, atol=1e-9)
        np.testing.assert_allclose(product[place], x.T * w @ (target - offset)[own, 0], atol=1e-9)


@pytest.mark.parametrize("repeats", [True, False])
def test_merging_rows_changes_neither_bounds_nor_residuals(repeats, monkeypatch):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(3, size=(12_000, 3)), columns=["x", "arm", "site"])
    X["x"] += 0 if repeats else rng.random(len(X))
    y = (X["x"] * X["arm"] + X["site"] + rng.integers(4, size=len(X))).where(X["site"] > 0)
    bounds = SEMBoundEstimator(action="arm", environment="site", uncertain="all")
    table, fits = bounds.fit(X, y).bounds_, bounds._sem.fits
    monkeypatch.setattr(fitting, "merge_rows", Merged.unmerged)
    monkeypatch.setattr(
        "sklearn_semrobust._numerics.rows.grouping.look_distinct", lambda columns, n_rows: repeats
    )
    pd.testing.assert_frame_equal(bounds.fit(X, y).bounds_, table, rtol=0, atol=1e-8)
    np.testing.assert_allclose(bounds._sem.fits[0].residuals, fits[0].residuals, atol=1e-8)
    np.testing.assert_allclose(bounds._sem.fits[1].residuals, fits[1].residuals, atol=1e-8)


def test_a_later_change_to_the_table_does_not_reach_the_fit():
    X = pd.DataFrame({"x": np.arange(20.0), "site": np.arange(20) % 2})
    bounds = SEMBoundEstimator(environment="site", uncertain=["y"]).fit(X, X["x"].to_numpy() + 1)
    X.loc[:, "x"] = 0.0
    assert bounds._table["x"].tolist() == list(range(20))


@pytest.mark.slow
def test_importing_leaves_slow_libraries_for_later():
    script = "import sys, sklearn_semrobust; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"networkx", "sklearn.neighbors", "sklearn.ensemble", "dowhy"} & set(loaded)
