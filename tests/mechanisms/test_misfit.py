"""The fit diagnostic, on mechanisms whose form is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from sklearn.exceptions import NotFittedError

from sklearn_semrobust import SEMBoundEstimator


def logs(n_rows=3000, n_sites=3):
    """The mean of x differs by site."""
    rng = np.random.default_rng(0)
    site, act = rng.integers(n_sites, size=n_rows), rng.integers(2, size=n_rows)
    x, z = rng.normal(2 * (site % 3 - 1)), rng.normal(size=n_rows)
    ward = rng.choice(["east", "north", "west"], n_rows)
    return pd.DataFrame({"x": x, "z": z, "ward": ward, "act": act, "site": site}), rng


def fit(X, y, weights=None, **params):
    params = {"action": "act", "environment": "site", "uncertain": []} | params
    return SEMBoundEstimator(**params).fit(X, y, weights)


def finding(*args, **params):
    return fit(*args, **params).diagnostics_.iloc[-1]


RIGHT = {
    "shifts that trace a parabola": lambda X, rng: rng.normal(3 * (X.site - 1) * X.x),
    "slopes by action": lambda X, rng: rng.normal(X.z * (2 * X.act - 1)),
    "uneven noise": lambda X, rng: rng.normal(X.z, np.exp(1.5 * X.z)),
    "no noise": lambda X, rng: X.x - X.z,
    "no noise and a faint bend": lambda X, rng: X.x + X.z**2 / 1000,
    "shifted log-odds": lambda X, rng: rng.binomial(1, expit(4 * (X.site == 1) - 2 + X.z)),
    "a threshold": lambda X, rng: X.x + X.z > 0,
}


@pytest.mark.filterwarnings("ignore:The levels of.*separated")
@pytest.mark.parametrize("name", RIGHT)
def test_a_right_form_is_not_flagged(name):
    X, rng = logs()
    assert not finding(X, RIGHT[name](X, rng)).misfit


# The term's variance is 1, as is that of the noise.
@pytest.mark.parametrize(
    ("term", "blamed", "message"),
    [
        (lambda X: X.z**2 / 2**0.5, {"z", None}, "bends in 'z'.*Transform"),
        (lambda X: (2 * X.act - 1) * X.z**2 / 2**0.5, {"z", None}, "bends in 'z'"),
        (lambda X: X.z * (X.ward == "west") * 4.5**0.5, {"z", "ward"}, "'z' and 'ward' interact"),
    ],
)
def test_the_share_and_the_blame_are_right(term, blamed, message):
    X, rng = logs()
    with pytest.warns(UserWarning, match=f"'y' is not linear.*{message}.*mechanisms="):
        found = finding(X, pd.Series(rng.normal(X.x + term(X)), name="y"))
    assert found.share == pytest.approx(0.5, abs=0.07)
    assert {found.parent, found.interacts_with} == blamed


def test_a_bend_is_found_in_more_sites_than_a_bounded_sample_could_fill():
    X, rng = logs(30_000, 2000)
    with pytest.warns(UserWarning, match="bends in 'z'"):
        fit(X, rng.normal(X.z**2))


def test_a_significant_but_slight_bend_is_only_listed():
    X, rng = logs(5000)
    found = finding(X, rng.normal(X.z**2 / 10))
    assert found.pvalue < 1e-6
    assert found.share == pytest.approx(0.02, abs=0.01)
    assert not found.misfit


def test_counts_act_as_repeated_rows():
    X = pd.DataFrame(np.indices((2, 2, 2)).reshape(3, -1).T, columns=["a", "b", "y"])
    counts, y = np.where(X.a ^ X.b == X.y, 300, 100), X.pop("y")
    rows = X.index.repeat(counts)
    with pytest.warns(UserWarning) as caught:
        weighted = SEMBoundEstimator().fit(X, y, counts).diagnostics_
        repeated = SEMBoundEstimator().fit(X.loc[rows], y[rows]).diagnostics_
    assert sum("not logistic: 'a' and 'b' interact" in str(w.message) for w in caught) == 2
    pd.testing.assert_frame_equal(weighted, repeated, rtol=0.02)
    # The chances are 1/4 and 3/4 where the fit says 1/2.
    assert weighted["share"].item() == pytest.approx(0.25, abs=0.01)


def test_a_context_is_warned_of_only_if_its_mechanism_is_used():
    X, rng = logs()
    chances = softmax(np.column_stack([0 * X.z, X.z, X.z**2 - 1]), axis=1)
    X["ward"] = np.array(list("abc"))[
        (rng.random((len(X), 1)) > chances.cumsum(axis=1)).sum(axis=1)
    ]
    graph, y = [("z", "ward"), ("ward", "y"), ("x", "y")], rng.normal(X.x)
    table = fit(X, y, graph=graph).diagnostics_
    assert dict(zip(table["variable"], table["misfit"], strict=True)) == {"ward": True, "y": False}
    with pytest.warns(UserWarning, match="'ward' is not logistic: it bends in 'z'"):
        fit(X, y, graph=graph, uncertain=["z"])


def test_an_unfitted_estimator_has_no_diagnostics():
    with pytest.raises(NotFittedError):
        _ = SEMBoundEstimator().diagnostics_
