"""The paper's form of the shift test: DoWhy's kernel test, one environment at a time."""

import pickle
import random
import sys

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from oracle import CLINIC_EDGES, clinics
from sklearn.utils import check_random_state

from sklearn_semrobust import SEMBoundEstimator, ShiftSelector

ROLES = {"action": "act", "environment": "site"}


@pytest.fixture
def gcm():
    return pytest.importorskip("dowhy.gcm", reason="DoWhy needs a Python below 3.14")


def test_kci_gives_dowhys_pvalues(gcm):
    X, y = clinics(n_sites=2, n_rows=80)
    selector = ShiftSelector(CLINIC_EDGES, **ROLES, test="kci").fit(X, y)
    site = X["site"].astype(str).to_numpy(object)
    inputs = X[["age", "act"]].to_numpy()
    expected = gcm.kernel_based(X["m"].to_numpy(), site, inputs, bootstrap_n_jobs=1)
    assert selector.pvalues_["m"] == pytest.approx(expected)
    assert selector.shifted_ == ["y"]


def test_kci_is_reproducible_and_leaves_the_global_generators_alone(gcm):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.arange(2100) % 2})  # more than DoWhy keeps
    y = pd.Series(rng.normal(size=2100))
    selector = ShiftSelector(environment="site", test="kci")

    def states():
        return pickle.dumps((check_random_state(None).get_state(), random.getstate()))

    before = states()
    first = selector.fit(X, y).pvalues_
    assert states() == before
    check_random_state(None).normal()
    with parallel_config("threading"):
        second = selector.set_params(n_jobs=2).fit(X[::-1], y[::-1]).pvalues_
    assert second["y"] == pytest.approx(first["y"])


def test_kci_without_dowhy_says_what_to_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "dowhy.gcm.independence_test", None)
    with pytest.raises(ImportError, match="or use test='kernel'"):
        ShiftSelector(CLINIC_EDGES, **ROLES, test="kci").fit(*clinics())


def test_each_other_environment_is_compared_with_the_pooled_reference():
    X, y = clinics(n_sites=4)
    y = y.mask(X["site"] == 3)
    selector = ShiftSelector(CLINIC_EDGES, **ROLES, reference=[0, 1]).fit(X, y)
    pairs = []
    for other in 2, 3:
        rows = X["site"].isin([0, 1, other])
        pair = X[rows].assign(site=X["site"] == other)
        # In the site without rewards, only the other variables' p-values are used.
        pvalues = ShiftSelector(CLINIC_EDGES, **ROLES).fit(pair, y[rows].fillna(0)).pvalues_
        pairs.append(pvalues.drop("y") if other == 3 else pvalues)
    expected = pd.concat(pairs, axis=1).min(axis=1)
    np.testing.assert_allclose(selector.pvalues_, expected[selector.pvalues_.index], rtol=1e-4)
    bounds = SEMBoundEstimator(CLINIC_EDGES, **ROLES, uncertain=ShiftSelector(reference=[0, 1]))
    assert bounds.fit(X, y).uncertain_ == selector.shifted_ == ["y"]


@pytest.mark.parametrize(
    ("correction", "pvalue", "n_shifted"),
    [
        (None, 0.049, 4),
        (None, 0.051, 0),
        ("bonferroni", 0.049 / 7, 4),
        ("bonferroni", 0.051 / 7, 0),
    ],
)
def test_the_correction_counts_the_comparisons_that_were_made(correction, pvalue, n_shifted):
    X, y = clinics(n_sites=3)  # four variables in two sites, less one outcome
    selector = ShiftSelector(
        CLINIC_EDGES, **ROLES, reference=0, correction=correction, test=lambda *_: pvalue
    )
    assert len(selector.fit(X, y.mask(X["site"] == 2)).shifted_) == n_shifted


def test_an_outcome_seen_only_in_the_reference_is_flagged():
    X, y = clinics(n_sites=3)
    selector = ShiftSelector(CLINIC_EDGES, **ROLES, reference=[0, 1])
    with pytest.warns(UserWarning, match="No shift of 'y' can be found"):
        assert selector.fit(X, y.mask(X["site"] == 2)).pvalues_["y"] == 1


@pytest.mark.parametrize(
    ("reference", "message"),
    [(7, "names 7, which is no environment"), ([], "some of"), ([0, 1, 2], "leave others")],
)
def test_a_faulty_reference_is_refused(reference, message):
    with pytest.raises(ValueError, match=message):
        ShiftSelector(CLINIC_EDGES, **ROLES, reference=reference).fit(*clinics(n_sites=3))
