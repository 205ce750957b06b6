"""A cost column that records what was paid is an effect of the action, and no context."""

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy
from sklearn_semrobust.metrics import policy_value

ROLES = {"action": "arm", "environment": "site"}
COSTS = {"coupon": "paid"}
EDGES = [("loyal", "sales"), ("arm", "sales")]


def coupons(unpaid=0.0, n=12_000):
    """A coupon costs 4 when its holder buys for 10. It nets -2.1 if loyal, and else +0.8."""
    rng = np.random.default_rng(0)
    coupon, loyal = rng.random((2, n)) < 0.5
    buys = rng.random(n) < np.where(loyal, 0.6 + 0.05 * coupon, 0.1 + 0.2 * coupon)
    X = pd.DataFrame({"site": rng.integers(10, size=n), "loyal": loyal})
    X = X.assign(arm=np.where(coupon, "coupon", "none"), paid=np.where(coupon, 4 * buys, unpaid))
    return X, pd.Series(10.0 * buys)


@pytest.mark.parametrize("kind", ["box", "hull", "ellipsoid"])
@pytest.mark.parametrize(("graph", "unpaid"), [(EDGES, 0.0), (None, 0.0), (EDGES, np.nan)])
def test_the_gain_is_net_of_what_was_paid(kind, graph, unpaid):
    X, y = coupons(unpaid)
    before = X.copy(), y.copy()
    bounds = SEMBoundEstimator(graph, **ROLES, costs=COSTS, uncertainty_set=kind)
    gain = SEMRobustEvaluator(bounds).fit(X, y).forecast("coupon", reference="none")
    assert gain.mean == pytest.approx(-0.65, abs=0.15)
    assert X.equals(before[0]) and y.equals(before[1])


def test_a_policy_does_not_read_it_and_is_scored_net_of_it():
    X, y = coupons()
    policy = SEMRobustPolicy(SEMBoundEstimator(**ROLES, costs=COSTS)).fit(X, y)
    assert (policy.predict(X[["loyal"]]) == np.where(X["loyal"], "none", "coupon")).all()
    net = policy_value(policy, X.drop(columns="paid"), y - X["paid"], costs={})
    assert policy_value(policy, X, y).value == pytest.approx(net.value)
    assert policy.score(X, y) == pytest.approx(net.by_environment["value"].min())
    assert net.value == pytest.approx((6 + 1.8) / 2, abs=0.15)


def test_policy_value_does_not_adjust_for_it():
    X, y = coupons()
    found = policy_value("coupon", X, y, reference="none", costs=COSTS, **ROLES)
    assert found.value == pytest.approx(-0.65, abs=0.15)


def test_a_dask_frame_gives_the_same_bounds():
    X, y = coupons()
    lazy = pytest.importorskip("dask.dataframe").from_pandas(X.assign(y=y), 3)
    bounds = SEMBoundEstimator(EDGES, **ROLES, costs=COSTS)
    expected = bounds.fit(X, y).bounds_
    pd.testing.assert_frame_equal(bounds.fit(lazy[list(X)], lazy["y"]).bounds_, expected)


def test_it_is_refused_as_a_node_of_the_graph():
    bounds = SEMBoundEstimator([*EDGES, ("paid", "sales")], **ROLES, costs=COSTS)
    with pytest.raises(ValueError, match=r"'paid'.*what was paid.*Remove it from the graph"):
        bounds.fit(*coupons())


def test_a_gap_in_what_was_paid_is_refused():
    X, y = coupons()
    X.loc[(X["arm"] == "coupon").idxmax(), "paid"] = np.nan
    with pytest.raises(ValueError, match="'paid'"):
        SEMBoundEstimator(EDGES, **ROLES, costs=COSTS).fit(X, y)


def test_one_column_can_hold_what_every_action_cost():
    X, y = coupons()
    X["paid"] += 0.1 * y
    bounds = SEMBoundEstimator(**ROLES, costs={"coupon": "paid", "none": "paid"})
    gain = SEMRobustEvaluator(bounds).fit(X, y).evaluate("coupon", reference="none")
    assert gain.nominal == pytest.approx(5 * 0.475 - 9 * 0.35, abs=0.15)
