"""On a long table, the staged test decides as the full one does."""

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust import ShiftSelector
from sklearn_semrobust._shift import pilot

MECHANISMS = {
    "line": lambda x, site, noise: x + noise,
    "curve": lambda x, site, noise: np.sin(3 * x) + 0.3 * noise,
    "faint shift": lambda x, site, noise: x + 0.05 * site + noise,
    "faint shift of a curve": lambda x, site, noise: 3 * np.sin(3 * x) + 0.005 * site + 0.1 * noise,
    "shift of the noise": lambda x, site, noise: x + (1 + 0.5 * site) * noise,
    "binary": lambda x, site, noise: x + noise > 0,
}


@pytest.mark.parametrize("name", MECHANISMS)
def test_the_stages_agree_with_the_full_test(name, monkeypatch):
    rng, site = np.random.default_rng(0), np.arange(60_000) % 2
    X = pd.DataFrame({"site": site, "x": rng.normal(site)})
    y = MECHANISMS[name](X["x"], site, rng.normal(size=len(X)))
    selector = ShiftSelector(environment="site", alpha=0.01)
    staged = selector.fit(X, y).shifted_
    monkeypatch.setattr(pilot, "LONG_ROWS", len(X))
    assert staged == selector.fit(X, y).shifted_ == ["x", *["y"] * ("shift" in name)]


@pytest.mark.slow
def test_a_curve_that_polynomials_nearly_follow_is_flagged_by_the_full_test_alone(monkeypatch):
    def pvalue(seed):
        rng, site = np.random.default_rng(seed), np.arange(60_000) % 2
        X = pd.DataFrame({"site": site, "a": rng.normal(1.5 * site), "b": rng.normal(site)})
        y = rng.poisson(np.exp(0.5 * X["a"] - 0.3 * X["b"]))
        return ShiftSelector(environment="site").fit(X, y).pvalues_["y"]

    flagged = {seed: it for seed in range(20) if (it := pvalue(seed)) <= 0.1}
    monkeypatch.setattr(pilot, "LONG_ROWS", 60_000)
    assert flagged
    assert flagged == {seed: pytest.approx(pvalue(seed)) for seed in flagged}
