"""Forecasts for a site of known attributes, and for the mean over several."""

import numpy as np
import pandas as pd
import pytest
from related_logs import GRAPH, bounds_of, evaluator_of, gain_in, logs_of, width

from sklearn_semrobust import SEMRobustPolicy

LEVELS = {"A": 0, "B": 0.5, "C": 1, "D": -0.5}
RNG = np.random.default_rng(0)
SITES = pd.DataFrame({"site": range(24), "country": [*LEVELS] * 6, "beds": RNG.uniform(1, 5, 24)})
LOGS = logs_of(SITES, SITES["country"].map(LEVELS), (SITES["beds"] - 3) / 4)


@pytest.fixture(scope="module", params=[GRAPH, None], ids=["outside the graph", "in the graph"])
def evaluator(request):
    return evaluator_of(*LOGS, "site", graph=request.param)


def test_each_attribute_that_is_given_narrows_the_forecast(evaluator):
    asked = None, {"country": "C"}, {"country": "C", "beds": 5}
    found = [evaluator.forecast(1, environment=it) for it in asked]
    assert [it.mean for it in found] == pytest.approx([0.25, 1, 1.5], abs=0.12)
    assert (np.diff([width(it) for it in found]) < -0.3).all()


def test_an_unseen_group_is_a_new_one(evaluator):
    found = evaluator.forecast(0, environment={"country": "Z"})
    assert found.mean == pytest.approx(0.25, abs=0.1)
    assert width(found) > 2.56 * np.std([*LEVELS.values()])


def test_a_site_far_outside_the_logs_is_wide_and_warns(evaluator):
    with pytest.warns(UserWarning, match="'beds' is 50, far outside"):
        far = gain_in(evaluator, {"beds": 50})
    assert width(far) > 8 * width(gain_in(evaluator, {"beds": 3}))


def test_effects_say_what_makes_sites_differ(evaluator):
    found = evaluator.bounds_.effects_.query("variable == 'y'").groupby("source")["estimate"].max()
    assert found["country"] == pytest.approx(SITES["country"].map(LEVELS).std(), rel=0.1)
    assert found["beds, on the treatment effect"] == pytest.approx(SITES["beds"].std() / 4, rel=0.2)
    assert found["country, on the treatment effect"] < 0.06


def test_an_unknown_attribute_is_refused(evaluator):
    with pytest.raises(ValueError, match=r"names 'bed', which is no attribute.*'beds'"):
        gain_in(evaluator, {"bed": 3})


def test_a_column_with_one_value_may_be_given_and_another_value_warns():
    X, y = LOGS
    evaluator = evaluator_of(X.assign(urban=True), y, "site")
    expected = gain_in(evaluator, {"beds": 2}).mean
    assert gain_in(evaluator, {"beds": 2, "urban": True}).mean == expected
    with pytest.warns(UserWarning, match="'urban' is False, but it is True in all the logs"):
        gain_in(evaluator, {"urban": False})


@pytest.mark.parametrize(("beds", "best"), [(1, 0), (5, 1)])
def test_the_learner_serves_a_described_target(beds, best):
    X, y = LOGS
    X = X.assign(age=np.random.default_rng(1).normal(size=len(X)))
    bounds = bounds_of("site", [*GRAPH, ("age", "y")], target={"beds": beds})
    assert (SEMRobustPolicy(bounds).fit(X, y).predict(X) == best).all()


def test_the_mean_of_new_sites_keeps_the_error_that_they_share():
    """With n sites whose estimates have the variance v, that of m new ones is v / n + t² / m."""
    rng = np.random.default_rng(0)
    X, y = logs_of({"site": range(40)}, 0, rng.normal(0, 0.5, 40), rows=1000)
    means = pd.Series(y).groupby([X["site"], X["arm"]]).mean().unstack()
    variance, evaluator = (means[1] - means[0]).var(), evaluator_of(X, y, "site")
    for count in (5, 20, 200):
        expected = 2.563 * np.sqrt(variance / 40 + (variance - 4 / 1000) / count)
        assert width(gain_in(evaluator, [{}] * count)) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_the_variance_of_a_mean_falls_exactly_as_its_count_rises(seed):
    X, y = logs_of({"site": range(40)}, 0, np.random.default_rng(0).normal(0, 0.3, 40))
    evaluator = evaluator_of(X, y, "site").set_params(random_state=seed)
    two, twenty, forty = (gain_in(evaluator, [{}] * it).std ** 2 for it in (2, 20, 40))
    assert (two - twenty) / (twenty - forty) == pytest.approx(18, rel=0.03)


def test_new_sites_of_one_new_group_share_its_effect(evaluator):
    together, apart = (
        evaluator.forecast(0, environment=[{"country": f"new {it * step}"} for it in range(16)])
        for step in (0, 1)
    )
    alone = evaluator.forecast(0, environment={"country": "new 0"})
    assert width(together) == pytest.approx(width(alone), rel=0.08)
    # In a country's variance: 1/16 + 1/4, beside 1 + 1/4.
    assert width(apart) / width(together) == pytest.approx(0.5, abs=0.08)


def test_attributes_that_say_nothing_change_little():
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.normal(size=(16, 30))).add_prefix("noise")
    X, y = logs_of(noise[:15].assign(site=range(15)), rng.normal(0, 0.4, 15), 0.3)
    blind = evaluator_of(X[["site", "arm"]], y, "site").forecast(1)
    found = evaluator_of(X, y, "site").forecast(1, environment=noise.loc[15].to_dict())
    assert found.interval(0.8) == pytest.approx(blind.interval(0.8), abs=0.12 * width(blind))
