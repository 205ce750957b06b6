"""Guardrails: against linear programs over all policies, closed forms, and the evaluator."""

import ast
import pickle
import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.stats import norm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from sklearn_semrobust import (
    ModelMismatchWarning,
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
)

GROUPS = pd.DataFrame({"group": list("pqrs")})
AFTER = ("y", "harm", "wait")
# Each variable's mean, by site, group and arm.
MEANS = dict(zip(AFTER, np.random.default_rng(3).uniform(size=(3, 3, 4, 3)), strict=True))
MEANS = {name: it / 2 + np.arange(3) * [[0.2], [0.6], [0.4], [0.1]] for name, it in MEANS.items()}
MEANS["harm"], MEANS["wait"] = MEANS["harm"][:, ::-1], MEANS["wait"][:, [2, 0, 3, 1]]
GRAPH = [(cause, effect) for cause in ("x", "z", "arm") for effect in ("y", "harm")]


@pytest.fixture(scope="module")
def cells():
    """A hull whose vertices are the sites' true means."""
    site, group, arm, sign = np.array([*product(range(3), range(4), range(3), [-1, 1] * 20)]).T
    X = pd.DataFrame({name: it[site, group, arm] + sign * 1e-4 for name, it in MEANS.items()})
    X = X.assign(site=site, group=GROUPS["group"].to_numpy()[group], arm=arm)
    graph = [(cause, effect) for cause in ("group", "arm") for effect in AFTER]
    settings = {"uncertainty_set": "hull", "uncertain": list(AFTER), "pooling": None}
    bounds = SEMBoundEstimator(graph, action="arm", environment="site", **settings)
    y = X.pop("y")
    return FrozenEstimator(bounds.fit(X, y)), X, y


def by_brute_force(guardrails, capacity=1.0, reference=None, same=(), goal=("y", 1)):
    """The highest worst case of any chances by group. The pairs in `same` are treated alike."""
    own = goal[1] * MEANS[goal[0]]
    own = own if reference is None else own - own[..., [reference]]
    rows = [(np.r_[-it.ravel() / 4, 1], 0) for it in own]
    rows.append((np.r_[np.tile([0, 0, 0.25], 4), 0], capacity))
    for name, ends in guardrails.items():
        for sign, end in (it for it in zip((-1, 1), ends, strict=True) if it[1] is not None):
            rows += [(np.r_[sign * it.ravel() / 4, 0], sign * end) for it in MEANS[name]]
    equal = [np.kron(np.eye(4), np.ones(3))]
    equal += [np.kron(np.eye(4)[one] - np.eye(4)[other], np.eye(3)) for one, other in same]
    equal = np.pad(np.vstack(equal), ((0, 0), (0, 1)))
    bounds = [(0, 1)] * 12 + [(None, None)]
    found = linprog(
        -np.eye(13)[-1], *zip(*rows, strict=True), equal, np.arange(len(equal)) < 4, bounds
    )
    return -found.fun if found.success else -np.inf


def site_means(policy, name):
    return (MEANS[name] * policy.predict_proba(GROUPS)).sum(axis=2).mean(axis=1)


@pytest.mark.parametrize(
    ("guardrails", "capacity", "reference"),
    [
        ({"harm": (None, 0.5)}, 1, None),
        ({"harm": (None, 0.6), "wait": (None, 0.5)}, 1, None),
        ({"harm": (0.45, 0.6)}, 1, None),
        ({"harm": (None, 0.55), "wait": (0.6, None)}, 1, None),
        ({"y": (None, 0.7)}, 1, None),
        ({"harm": (None, 0.5)}, 0.2, None),
        ({"harm": (None, 0.5)}, 0.2, 0),
    ],
)
def test_the_policy_is_the_best_of_all_that_keep_them(cells, guardrails, capacity, reference):
    bounds, X, y = cells
    policy = SEMRobustPolicy(
        bounds, guardrails=guardrails, capacity={2: capacity}, reference=reference
    ).fit(X, y)
    own = policy.worst_case_ if reference is None else policy.improvement_
    assert own.value == pytest.approx(by_brute_force(guardrails, capacity, reference), abs=4e-3)
    assert policy.predict_proba(GROUPS)[:, 2].mean() <= capacity + 1e-5
    for (name, end), limit, worst, _ in policy.guardrails_.itertuples():
        sign = 1 if end == "lower" else -1
        assert sign * worst == pytest.approx(min(sign * site_means(policy, name)), abs=1e-4)
        assert sign * worst >= sign * limit


def test_a_tree_is_the_best_of_its_depth(cells):
    bounds, X, y = cells
    guardrails = {"harm": (None, 0.5)}
    splits = [[(0, 1), (2, 3)], [(0, 2), (1, 3)], [(0, 3), (1, 2)]]
    splits += [[((at + 1) % 4, (at + 2) % 4), ((at + 2) % 4, (at + 3) % 4)] for at in range(4)]
    policy = SEMRobustPolicy(bounds, guardrails=guardrails, max_depth=1).fit(X, y)
    best = max(by_brute_force(guardrails, same=it) for it in splits)
    assert policy.worst_case_.value == pytest.approx(best, abs=4e-3)
    assert site_means(policy, "harm").max() <= 0.5


def test_with_no_features_it_is_the_best_lottery(cells):
    bounds, X, y = cells
    guardrails = {"harm": (None, 0.5)}
    policy = SEMRobustPolicy(bounds, guardrails=guardrails, features=[]).fit(X, y)
    best = by_brute_force(guardrails, same=[(0, 1), (1, 2), (2, 3)])
    assert policy.worst_case_.value == pytest.approx(best, abs=4e-3)
    assert policy.compact().feature_names_in_.size == 0


@pytest.mark.parametrize("others", [{}, {"wait": (None, 0.9)}])
def test_the_refusal_has_the_nearest_limit_that_can_be_met(cells, others):
    bounds, X, y = cells
    policy = SEMRobustPolicy(bounds, guardrails={"harm": (None, 0.01)} | others)
    with pytest.raises(ValueError, match=r"'harm' at most 0\.01") as caught:
        policy.fit(X, y)
    nearest = ast.literal_eval(re.search(r"\{.*\}", str(caught.value))[0])
    least = -by_brute_force({}, goal=("harm", -1))
    assert least <= nearest["harm"][1] < least + 0.02
    assert nearest.get("wait") == others.get("wait")
    assert policy.set_params(guardrails=nearest).fit(X, y).guardrails_ is not None


def test_one_that_does_not_bind_changes_nothing(cells):
    bounds, X, y = cells
    loose = SEMRobustPolicy(bounds, guardrails={"harm": (-5, 5)}).fit(X, y)
    assert "Mean of harm, at most 5" in loose._repr_html_()
    chances = loose.predict_proba(GROUPS)
    assert np.array_equal(
        loose.set_params(guardrails=None).fit(X, y).predict_proba(GROUPS), chances
    )
    assert not hasattr(loose, "guardrails_")


def test_a_reference_that_keeps_it_is_never_lost_to(cells):
    bounds, X, y = cells
    limit = MEANS["harm"][..., 0].mean(axis=1).max() + 1e-4
    policy = SEMRobustPolicy(bounds, guardrails={"harm": (None, limit)}, reference=0).fit(X, y)
    assert policy.improvement_.value >= 0


def trial(n_rows=1200, spread=0.1, bend=0.0):
    """The gain is 1 + x / 2, and the harm 1 + z / 2."""
    rng, site = np.random.default_rng(0), np.arange(n_rows) % 6
    x, z, noise, more = rng.normal(size=(4, n_rows))
    level, effect, drift = rng.normal(0, spread, (3, 6))[:, site]
    X = pd.DataFrame({"site": site, "x": x, "z": z + drift, "arm": rng.integers(2, size=n_rows)})
    X["harm"] = 5 + level + X["arm"] * (1 + effect + X["z"] / 2 + bend * x**2) + noise / 10
    return X, level + X["arm"] * (1 + x / 2) + more / 10


def test_the_harmful_action_goes_to_those_whose_gain_for_it_is_best():
    """At the price 1 they have x > z, for the gain 1/2 + s and the harm 1/2 - s."""
    (X, y), s = trial(6000, spread=0), norm.pdf(0) / np.sqrt(8)
    bounds = SEMBoundEstimator(GRAPH, action="arm", environment="site", uncertain=[])
    policy = SEMRobustPolicy(bounds, guardrails={"harm": (None, 5.5 - s)}).fit(X, y)
    chances = policy.predict_proba(X)[:, 1]
    assert policy.worst_case_.value == pytest.approx(0.5 + s, abs=0.015)
    assert np.mean(abs(chances - (X["x"] > X["z"]))) < 0.02
    assert np.mean(chances % 1 > 0) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"uncertainty_set": "box"},
        {"uncertainty_set": "box", "value_ranges": {"harm": (4.9, 9)}},
        {"uncertainty_set": "box", "uncertain": ["z", "y", "harm"]},
        {"uncertainty_set": "hull", "uncertain": ["z", "y", "harm"]},
        {"uncertainty_set": "ellipsoid", "uncertain": ["z", "y", "harm"]},
        {"uncertainty_set": "ellipsoid", "percentile": 80},
        {"uncertainty_set": "ellipsoid", "value_ranges": {"harm": (4.5, 6.5)}},
    ],
)
def test_an_evaluator_of_minus_the_harm_finds_the_same_worst_case(settings):
    (X, y), roles = trial(), {"action": "arm", "environment": "site"}
    bounds = SEMBoundEstimator(GRAPH, **roles, **{"uncertain": ["y", "harm"]} | settings)
    policy = SEMRobustPolicy(bounds, guardrails={"harm": (None, 5.6)}).fit(X, y)
    ends = settings.get("value_ranges", {}).get("harm")
    ranges = ends and {"y": (-ends[1], -ends[0])}
    other = clone(bounds).set_params(
        graph=GRAPH[::2], uncertain=bounds.uncertain[:-1], value_ranges=ranges
    )
    evaluator = SEMRobustEvaluator(other).fit(X.drop(columns="harm"), -X["harm"])
    worst = policy.guardrails_.loc[("harm", "upper"), "worst_case"]
    assert worst == pytest.approx(-evaluator.evaluate(policy).value, abs=0.01)
    assert 5.59 < worst <= 5.6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*mechanism:UserWarning")
@pytest.mark.parametrize(
    ("kind", "model"),
    [("hull", make_pipeline(PolynomialFeatures(), LinearRegression())), ("ellipsoid", "boosting")],
)
def test_a_curved_harm_is_priced_as_it_is(kind, model):
    X, y = trial(spread=0.02, bend=1.0)
    settings = {"uncertainty_set": kind, "uncertain": ["y", "harm"], "mechanisms": {"harm": model}}
    bounds = SEMBoundEstimator(GRAPH, action="arm", environment="site", **settings)
    policy = SEMRobustPolicy(bounds, guardrails={"harm": (None, 5.7)}).fit(X, y)
    chances = policy.predict_proba(pd.DataFrame({"x": [-2, 0.3, 3], "z": -0.5}))[:, 1]
    assert chances.tolist() == [0, 1, 0]
    harm = 5 + np.mean(policy.predict_proba(X)[:, 1] * (1 + X["z"] / 2 + X["x"] ** 2))
    assert harm <= 5.7
    assert policy.guardrails_["nominal"].item() == pytest.approx(harm, abs=0.05)


def test_a_check_that_was_cut_short_is_warned_of():
    bounds = SEMBoundEstimator(GRAPH, action="arm", environment="site", uncertain="all")
    policy = SEMRobustPolicy(bounds, guardrails={"harm": (None, 5.7)}, time_limit=1e-6)
    with pytest.warns(ConvergenceWarning) as caught:
        policy.fit(*trial())
    assert any("guardrail on 'harm' may have been missed" in str(it.message) for it in caught)


@pytest.mark.slow
def test_it_survives_a_search_and_a_pickle():
    X, y = trial()
    bounds = SEMBoundEstimator(GRAPH, action="arm", environment="site", uncertain=["y"])
    grid = {"guardrails": [{"harm": (None, it)} for it in (5.2, 5.7)], "features": [["z"]]}
    best = GridSearchCV(SEMRobustPolicy(bounds), grid, cv=2).fit(X, y).best_estimator_
    assert best.guardrails_["limit"].tolist() == [5.7]
    copy = pickle.loads(pickle.dumps(best))
    assert np.array_equal(copy.predict(X[["z"]]), best.predict(X))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"guardrails": ["harm"]}, "must be a dict"),
        ({"guardrails": {"harms": (0, 1)}}, "Did you mean 'harm'"),
        ({"guardrails": {"group": (0, 1)}}, "'group', which the action does not affect"),
        ({"guardrails": {"harm": 0.5}}, "'harm' in guardrails must be a .* pair"),
        ({"guardrails": {"harm": (1, 0)}}, "in order"),
        ({"guardrails": {"harm": (None, None)}}, "needs a finite end"),
        ({"guardrails": {"harm": (0, 1)}, "method": "two-stage"}, "has no 'guardrails'"),
        ({"features": ["group"], "method": "two-stage"}, "has no 'features'"),
        ({"features": ["groups"]}, "Did you mean 'group'"),
        ({"features": ["harm"]}, "'harm', which a policy cannot know"),
    ],
)
def test_bad_restrictions_are_named(cells, parameters, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SEMRobustPolicy(cells[0], **parameters).fit(*cells[1:])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The mechanism of 'harm' is not linear")
def test_the_logs_object_to_a_limit_that_only_a_wrong_equation_keeps():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=4000), "arm": rng.integers(2, size=4000)})
    X = X.assign(site=np.arange(4000) % 8, harm=X["arm"] * X["x"] ** 2 + rng.normal(0, 0.3, 4000))
    y = rng.normal(X["arm"] * (1 + X["x"]))
    graph = [(cause, effect) for cause in ("x", "arm") for effect in ("y", "harm")]
    bounds = SEMBoundEstimator(graph, action="arm", environment="site", uncertainty_set="ellipsoid")
    policy = SEMRobustPolicy(bounds, guardrails={"harm": (None, 0.2)})
    with pytest.warns(ModelMismatchWarning, match="mean of 'harm'"):
        policy.fit(X, y)
    assert policy.predict_proba(X)[:, 1] @ X["x"] ** 2 / len(X) > 0.3
    policy.set_params(bounds__mechanisms="boosting").fit(X, y)
    assert policy.predict_proba(X)[:, 1] @ X["x"] ** 2 / len(X) < 0.21
