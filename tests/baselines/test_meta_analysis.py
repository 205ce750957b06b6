"""The meta-analysis against R's metafor 4.8.0.

The expected figures are those of ``predict(rma(yi, vi, method="REML"), level=80,
pi.type="Riley")``, with each site's mean, or difference of means, and its squared standard error.
"""

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust.baselines import MetaAnalysisEvaluator

METAFOR = {
    ("STAR", None): (931.601104577, 880.513950718, 982.688258437),
    ("STAR", "regular"): (15.0577386552, -25.662029069, 55.7775063794),
    ("five sites", None): (1.04653914425, 0.859471554878, 1.23360673362),
    ("five sites", "regular"): (1.12295940672, 0.82231214089, 1.42360667254),
}


def five_sites():
    row = np.arange(180)
    site = np.searchsorted([20, 50, 90, 130], row, "right")
    X = pd.DataFrame({"site": site, "arm": np.where(row % 2, "small", "regular")})
    return X, np.sin(row**2) + row % 2


def fitted(X, y, **params):
    return MetaAnalysisEvaluator(action="arm", environment="site", **params).fit(X, y)


@pytest.mark.parametrize(("name", "reference"), METAFOR)
def test_it_agrees_with_metafor(name, reference, star):
    X, y = five_sites()
    if name == "STAR":
        kept = star.X["schoolidk"] != 14  # it has no regular class
        X = star.X.loc[kept, ["schoolidk", "stark"]].set_axis(["site", "arm"], axis=1)
        y = star.y[kept]
    evaluator, (mean, low, high) = fitted(X, y, percentile=80), METAFOR[name, reference]
    estimate = evaluator.evaluate("small", reference=reference)
    assert (estimate.nominal, estimate.value) == pytest.approx((mean, low), rel=1e-6)
    interval = evaluator.forecast("small", reference=reference).interval(0.8)
    assert interval == pytest.approx((low, high), rel=1e-4)


def test_a_site_without_the_arm_is_omitted_with_a_warning():
    X, y = five_sites()
    lacking = X.assign(arm=X["arm"].where(X["site"] > 0, "regular"))
    with pytest.warns(UserWarning, match="environments 0 lack .* omits them"):
        found = fitted(lacking, y).evaluate("small")
    expected = fitted(X[20:], y[20:]).evaluate("small")
    assert found.value == pytest.approx(expected.value, abs=0.01)


def test_a_site_without_events_does_not_take_all_the_weight():
    X, y = five_sites()
    clicks = (y > 1.7) & (X["site"] > 0)
    assert fitted(X, clicks).evaluate("small").nominal > 0.7 * clicks[X["arm"] == "small"].mean()


def test_too_few_sites_and_a_percentile_of_100_are_refused():
    X, y = five_sites()
    with pytest.raises(ValueError, match="needs 3 environments"):
        fitted(X[:50], y[:50])
    with pytest.raises(ValueError, match="percentile"):
        fitted(X, y, percentile=100)
