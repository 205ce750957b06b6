"""A family needs its class and one line, and proves nothing unless it says how."""

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator
from sklearn_semrobust._families import FAMILIES
from sklearn_semrobust._families.base import Family, Levelled
from sklearn_semrobust._families.poisson import Poisson


class Silent(Poisson):
    rises = Family.rises
    mean_range, lines, weight_ranges = Family.mean_range, Family.lines, Levelled.weight_ranges


def logs():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(5), 200)
    X = pd.DataFrame({"k": rng.poisson(1 + site), "site": site, "act": ["a", "b"] * 500})
    return X, rng.poisson(np.exp(X["k"] / 10 + site / 5))


@pytest.mark.parametrize("uncertainty_set", ["box", "ellipsoid"])
@pytest.mark.parametrize("name", ["k", "y"])
def test_a_family_without_proofs_has_the_same_value_and_no_bound(
    name, uncertainty_set, monkeypatch
):
    monkeypatch.setitem(FAMILIES, "silent", Silent)
    found = []
    for family in "poisson", "silent":
        families = {"k": "poisson", "y": "poisson"} | {name: family}
        bounds = SEMBoundEstimator(
            action="act", environment="site", families=families, uncertainty_set=uncertainty_set
        )
        found.append(SEMRobustEvaluator(bounds, policy="b").fit(*logs()).worst_case_)
    assert found[1].value == pytest.approx(found[0].value)
    assert found[1].lower_bound == -np.inf < found[0].lower_bound and not found[1].exact


def test_a_family_without_proofs_has_an_endless_interval(monkeypatch):
    monkeypatch.setitem(FAMILIES, "silent", Silent)
    X, y = logs()
    bounds = SEMBoundEstimator(action="act", environment="site", families={"y": "silent"})
    assert bounds.fit(X, y).predict_interval(X.head(1)).tolist() == [[-np.inf, np.inf]]


@pytest.mark.parametrize(
    ("family", "terms"), [("linear", ["intercept", "noise_scale"]), ("multinomial", ["intercept"])]
)
def test_a_named_family_overrules_what_the_values_suggest(family, terms):
    X, y = logs()
    X["k"] = X["k"].clip(0, 1 if family == "linear" else 2)
    bounds = SEMBoundEstimator(action="act", environment="site", families={"k": family})
    assert bounds.fit(X, y).bounds_.query("variable == 'k'")["term"].unique().tolist() == terms
