"""`confounding`, against sensemakr, DoubleML and worlds whose hidden cause is known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from confounded_logs import GRAPHS, TWO_ARMS, simpson, two_arms
from scipy.special import expit
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_semrobust.ModelMismatchWarning")
KEPT = json.loads((Path(__file__).parent / "references" / "sensemakr.json").read_text())
SETS = ("ellipsoid", "box", "hull")


def bounds(share, kind="ellipsoid", **more):
    roles = {"action": "arm", "environment": "site"} | more
    return SEMBoundEstimator(**roles, uncertainty_set=kind, confounding=share)


def evaluator(logs, share, kind="ellipsoid", **more):
    return SEMRobustEvaluator(bounds(share, kind, **more)).fit(*logs)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", TWO_ARMS)
def test_two_arms_agree_with_sensemakr_and_doubleml(name):
    """With few treated, sensemakr's one slope for both arms matters, and DoubleML has none."""
    kept, fitted = KEPT[name], evaluator(two_arms(**TWO_ARMS[name]), KEPT["share"])
    bias = fitted.evaluate(1, reference=0).bias
    erasing = fitted.compare([1], reference=0)["confounding_to_erase"].item()
    if name != "few treated":
        assert bias == pytest.approx(kept["bias"], rel=0.02)
        assert erasing == pytest.approx(kept["robustness_value"], rel=0.02)
    if "doubleml_bias" in kept:
        assert bias == pytest.approx(kept["doubleml_bias"], rel=0.03)
        assert erasing == pytest.approx(kept["doubleml_robustness_value"], rel=0.03)
    scale = fitted.bounds_.confounding_.loc["x"]
    assert scale["action"] == pytest.approx(kept["x_action"], rel=1e-6)
    assert scale["outcome"] == pytest.approx(kept["x_outcome"], rel=1e-6)
    share = scale["confounding"]
    factors = share / np.sqrt(1 - share), KEPT["share"] / np.sqrt(1 - KEPT["share"])
    as_strong = kept["bias"] * factors[0] / factors[1]
    assert as_strong == pytest.approx(kept["bias_as_strong_as_x"], rel=0.01)


@pytest.mark.parametrize("kind", SETS)
def test_every_set_loses_the_bias_and_forecasts_do_not(kind):
    logs = two_arms(sites=8)
    plain, wary = (evaluator(logs, share, kind) for share in (0, 0.05))
    for policy in (1, {0: 0.5, 1: 0.5}, lambda frame: (frame["x"] > 0) * 1):
        before, after = (it.evaluate(policy, reference=0) for it in (plain, wary))
        assert before.bias == 0 < after.bias
        assert after.value == pytest.approx(before.value - after.bias, abs=2e-3)
    assert wary.evaluate(0, reference=0).bias == wary.evaluate().bias == 0
    assert wary.forecast(1).mean == plain.forecast(1).mean
    explained = wary.explain(1, reference=0)
    assert explained.attribution.sum() == pytest.approx(explained.nominal - explained.value)
    assert explained.attribution["confounding"] == pytest.approx(explained.bias, rel=0.02)
    widths = [np.diff(it.bounds_.predict_interval(logs[0][:9])) for it in (plain, wary)]
    assert (widths[1] > widths[0]).all()


def test_the_share_that_erases_the_gain_does_so():
    logs = two_arms(sites=8)
    table = evaluator(logs, 0).compare([1, 0], reference=0)
    bias = evaluator(logs, table.loc[1, "confounding_to_erase"]).evaluate(1, reference=0).bias
    assert bias == pytest.approx(table.loc[1, "mean"], rel=1e-6)
    assert table.loc[0, "confounding_to_erase"] == 0


@pytest.mark.parametrize("is_binary", [False, True])
def test_at_the_true_strength_the_bias_is_the_true_one(is_binary):
    """Three arms that do nothing, and a policy that reads x. Any gain in the logs is bias."""
    rng, n = np.random.default_rng(0), 30_000
    x, hidden, noise = rng.normal(size=(3, n))
    arm = np.digitize(0.3 * x + 0.45 * hidden + noise, [-0.5, 0.5])
    y = 0.5 * x + (0.75 if is_binary else 0.33) * hidden
    y = 1.0 * (rng.random(n) < expit(y)) if is_binary else rng.normal(y)

    def partial_r2(target, rows=slice(None)):
        pair = np.column_stack([target, hidden])[rows]
        design = np.column_stack([np.ones(n), x])[rows]
        return np.corrcoef((pair - design @ np.linalg.lstsq(design, pair)[0]).T)[0, 1] ** 2

    share = max(max(partial_r2(arm == it), partial_r2(y, arm == it)) for it in range(3))
    fitted = evaluator((pd.DataFrame({"site": np.arange(n) % 10, "x": x, "arm": arm}), y), share)
    worst = fitted.evaluate(lambda frame: 2 * (frame["x"] > 0), reference=0)
    assert worst.value + worst.bias > 0 > worst.value > -2 * worst.nominal


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("limits", [{}, {"max_depth": 1}, {"capacity": {1: 0.5}}], ids=str)
def test_a_learner_stays_put_where_the_gain_could_be_confounding(kind, limits):
    X, y = two_arms(sites=8)
    y = y - 0.2 * X["arm"]
    naive, wary = (
        SEMRobustPolicy(bounds(share, kind), reference=0, **limits).fit(X, y) for share in (0, 0.2)
    )
    assert naive.predict(X).mean() > 0.4
    assert wary.predict(X).max() == 0 == wary.improvement_.value


def test_a_learner_still_moves_the_rows_that_gain_more_than_any_bias():
    X, y = two_arms(sites=8)
    fitted = evaluator((X, y + X["arm"] * X["z"]), 0.2)
    policy = SEMRobustPolicy(FrozenEstimator(fitted.bounds_), reference=0)
    policy.fit(X, y + X["arm"] * X["z"])
    cuts = [
        fitted.evaluate(lambda frame, cut=cut: 1 * (frame["z"] > cut), reference=0).value
        for cut in np.linspace(-1, 1, 11)
    ]
    assert policy.improvement_.value >= max(cuts) - 0.005 > 0.1
    assert policy.improvement_.value == pytest.approx(
        fitted.evaluate(policy, reference=0).value, abs=2e-3
    )


def test_logged_propensities_protect_a_comparison_and_it_says_so():
    X, y = two_arms(sites=8)
    X = X.assign(arm=np.random.default_rng(1).integers(2, size=len(X)), chance=0.5)
    with pytest.warns(UserWarning, match="changes nothing: the logged propensities protect"):
        wary = evaluator((X, y + X["arm"]), 0.2, propensity="chance")
    plain = evaluator((X, y + X["arm"]), 0, propensity="chance")
    assert wary.evaluate(1, reference=0).value == plain.evaluate(1, reference=0).value
    assert wary.compare([1], reference=0)["confounding_to_erase"].item() == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_lowers_each_of_several_graphs():
    logs = simpson()
    each = [
        evaluator(logs, 0.05, graph=graph).evaluate("new", reference="old")
        for graph in (GRAPHS, *GRAPHS.values())
    ]
    assert each[0].value == pytest.approx(min(it.value for it in each[1:]))
    assert min(it.bias for it in each) > 0


@pytest.mark.parametrize("share", [-0.1, 1, 5, np.nan, "0.1", True, None])
def test_a_share_outside_the_range_is_refused(share):
    with pytest.raises(ValueError, match=r"confounding must be a share.*For 5%, give 0.05"):
        bounds(share).fit(*two_arms(200, sites=2))


def test_it_is_refused_where_it_cannot_apply():
    X, y = two_arms(400, sites=4)
    with pytest.raises(ValueError, match=r"action=\.\.\."):
        bounds(0.1, action=None).fit(X, y)
    with pytest.raises(ValueError, match="joint"):
        SEMRobustEvaluator(bounds(0.1, "box"), method="two-stage").fit(X, y)
