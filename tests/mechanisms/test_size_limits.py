"""Mechanisms past a limit are refused before any test or fit, and with little memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy, ShiftSelector
from sklearn_semrobust._mechanisms import uncertain as _uncertain

GRAPH = [("town", "job"), ("age", "y")]


@pytest.fixture(autouse=True)
def without_shift_tests(monkeypatch):
    def fail(*arguments, **keywords):
        pytest.fail("A shift test ran.")

    monkeypatch.setattr(_uncertain, "shift_pvalues", fail)
    monkeypatch.setattr(ShiftSelector, "fit", fail)


def jobs(n_jobs, n_towns, n_sites, n_rows=4000):
    rng, row = np.random.default_rng(0), np.arange(n_rows)
    sizes = {"job": n_jobs, "town": n_towns, "site": n_sites, "arm": 2}
    X = pd.DataFrame({name: rng.permutation(row % size) for name, size in sizes.items()})
    X["age"] = rng.normal(size=n_rows)
    return X.astype({"job": "category", "town": "category"}), rng.normal(size=n_rows)


@pytest.mark.parametrize("uncertain", ["auto", "all", ["job"], ShiftSelector()])
def test_a_wide_multinomial_is_refused_with_its_name_and_the_remedies(uncertain):
    bounds = SEMBoundEstimator(GRAPH, action="arm", environment="site", outcome="y")
    X, y = jobs(60, 50, 20)
    message = r"'job' is too large.*20 x 1 x 2950\^2.*levels of 'job'.*list without 'job'"
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            SEMRobustPolicy(bounds.set_params(uncertain=uncertain)).fit(X, y)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore:The environments.*lack an action")
def test_the_remedy_of_fitting_it_once_works():
    X, y = jobs(21, 20, 400)
    bounds = SEMBoundEstimator(GRAPH, action="arm", environment="site")
    with pytest.raises(ValueError, match="'job' is too large to fit, should it shift"):
        bounds.fit(X, y)
    assert bounds.set_params(uncertain=["age"]).fit(X, y).uncertain_ == ["age"]


def test_a_mechanism_too_wide_even_once_is_not_told_to_leave_uncertain():
    with pytest.raises(ValueError, match=r"1 x 1 x 9900\^2.*fewer parents\.$"):
        SEMBoundEstimator(GRAPH, environment="site", uncertain=[]).fit(*jobs(100, 100, 2))


def test_many_actions_by_many_environments_are_refused():
    X, y = jobs(100, 100, 50)
    X["arm"] = np.arange(len(X)) % 80
    with pytest.raises(ValueError, match=r"'y' is too large.*50 x 80 x 200\^2.*group the actions"):
        SEMBoundEstimator(action="arm", environment="site").fit(X, y)


def test_a_design_past_the_limit_is_refused():
    row = np.arange(130_000)
    X = pd.DataFrame({f"c{i}": (row + i) % 100 for i in range(40)})
    with pytest.raises(ValueError, match=r"'y' is too large.*130,000 x 3962.*sample of the rows"):
        SEMBoundEstimator(categorical=list(X)).fit(X, np.sin(row))
