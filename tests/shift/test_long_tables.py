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
