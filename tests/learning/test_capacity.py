"""Limits on the share of rows that get an action."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.stats import norm
from sklearn.pipeline import make_pipeline

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, ShiftSelector

ROLES = {"action": "act", "environment": "site"}
GAINS = pd.DataFrame({"call": [3, 2, 1], "none": 0, "visit": [5, 2.5, -1]}, index=["p", "q", "r"])
SIZES = [0.2, 0.5, 0.3]


def wards(seed, n_rows=6000):
    rng, site = np.random.default_rng(seed), np.arange(n_rows) % 3
    ward, act = rng.choice(3, n_rows, p=SIZES), rng.integers(3, size=n_rows)
    X = pd.DataFrame({"ward": GAINS.index[ward], "act": GAINS.columns[act], "site": site})
    return X, site + GAINS.to_numpy()[ward, act] + 0.01 * rng.normal(size=n_rows)


def learner(kind="box", **settings):
    bounds = SEMBoundEstimator(**ROLES, uncertain=["y"], uncertainty_set=kind)
    return SEMRobustPolicy(bounds, **settings)


def best_assignment(sizes, limits):
    use, whole = np.kron(sizes, np.eye(3)), np.kron(np.eye(3), np.ones(3))
    gains = (GAINS.to_numpy() * np.array(sizes)[:, None]).ravel()
    return -linprog(-gains, use, [limits.get(a, 1) for a in GAINS], whole, np.ones(3)).fun


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"kind": "hull"}, {"max_depth": 2}], ids=str)
@pytest.mark.parametrize(
    "limits",
    [
        {"visit": 0.1},
        {"visit": 0.3, "call": 0.25},
        {"visit": 0, "call": 0.1},
        {"visit": 0.25, "call": 0.25, "none": 0.5},
    ],
    ids=str,
)
def test_discrete_contexts_fill_the_limits_as_a_linear_program_does(limits, settings):
    X, y = wards(0)
    policy = learner(capacity=limits, **settings).fit(X, y)
    sizes = X["ward"].value_counts(normalize=True).sort_index().to_numpy()
    assert policy.worst_case_.value == pytest.approx(best_assignment(sizes, limits), abs=0.02)
    new = wards(1, 20_000)[0][["ward"]]
    for action, limit in limits.items():
        assert policy.predict_proba(X)[:, GAINS.columns.get_loc(action)].mean() <= limit + 1e-5
        error = np.sqrt(limit * (1 - limit) * (1 / len(X) + 1 / len(new)))
        assert (policy.predict(new) == action).mean() <= limit + 3 * error


@pytest.mark.slow
def test_a_continuous_context_is_cut_at_its_quantile():
    rng, site = np.random.default_rng(0), np.arange(8000) % 2
    X = pd.DataFrame({"x": rng.normal(size=8000), "act": rng.integers(2, size=8000), "site": site})
    policy = learner(capacity={1: 0.2}).fit(X, site + X["act"] * (3 + X["x"]))
    cut = norm.ppf(0.8)
    assert policy.predict(pd.DataFrame({"x": [cut - 0.05, cut + 0.05]})).tolist() == [0, 1]
    assert policy.worst_case_.value == pytest.approx(0.2 * 3 + norm.pdf(cut), abs=0.02)


def test_a_limit_that_does_not_bind_changes_nothing():
    X, y = wards(0)
    free, limited = learner().fit(X, y), learner(capacity={"visit": 0.9}).fit(X, y)
    assert np.array_equal(free.predict_proba(X), limited.predict_proba(X))


@pytest.mark.slow
def test_a_row_keeps_its_lot_in_any_batch_and_lone_rows_keep_the_limit():
    X, y = wards(0)
    policy = pickle.loads(pickle.dumps(learner(capacity={"visit": 0.1}).fit(X, y)))
    new = pd.DataFrame({"ward": "p"}, index=[f"patient {number}" for number in range(200)])
    alone = np.concatenate([policy.predict(new.iloc[[row]]) for row in range(len(new))])
    assert np.array_equal(alone, policy.predict(new))
    assert (alone == "visit").mean() == pytest.approx(0.5, abs=0.11)
    alike = policy.predict(new.set_axis(["same"] * len(new)))
    assert (alike == "visit").mean() == pytest.approx(0.5, abs=0.11)
    with pytest.warns(UserWarning, match="Index the rows by an identifier"):
        policy.predict(pd.DataFrame({"ward": ["p"]}))


def test_an_evaluator_judges_the_chances_and_not_one_draw():
    X, y = wards(0)
    policy = learner(capacity={"visit": 0.1})
    pipeline = make_pipeline(ShiftSelector(**ROLES), policy.set_params(bounds__uncertain="auto"))
    worst = SEMRobustEvaluator(policy.bounds, policy=pipeline.fit(X, y)).fit(X, y).worst_case_
    assert worst.value == pytest.approx(policy.worst_case_.value, abs=1e-9)


def test_a_limit_holds_while_improving_on_a_reference_that_reads_the_contexts():
    X, y = wards(0)

    def current(rows):
        return np.where(rows["ward"] == "r", "visit", "none")

    limits = {"visit": 0.35, "call": 0.1}
    policy = learner("hull", capacity=limits, reference=current).fit(X, y)
    sizes = X["ward"].value_counts(normalize=True).sort_index().to_numpy()
    best = best_assignment(sizes, limits) + sizes[2]
    assert policy.improvement_.value == pytest.approx(best, abs=0.02)
    assert (policy.predict_proba(X).mean(axis=0) <= [0.10001, 1, 0.35001]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The environments 14 lack")
def test_on_star_no_lottery_within_the_limit_is_safer(star):
    bounds = SEMBoundEstimator(star.graph, **star.roles, uncertainty_set="hull")
    policy = SEMRobustPolicy(bounds, capacity={"small": 0.3}).fit(star.X, star.y)
    lottery = SEMRobustEvaluator(bounds, policy={"regular": 0.7, "small": 0.3}).fit(star.X, star.y)
    assert policy.worst_case_.value >= lottery.worst_case_.value


@pytest.mark.parametrize(
    ("capacity", "message"),
    [
        (0.3, "dict by action"),
        ({"vist": 0.3}, "Did you mean 'visit'"),
        ({"visit": 30}, "share of the rounds"),
        ({"visit": 0.2, "call": 0.2, "none": 0.2}, "sum to 0.6"),
    ],
)
def test_faulty_limits_are_refused(capacity, message):
    with pytest.raises((TypeError, ValueError), match=message):
        learner(capacity=capacity).fit(*wards(0, 600))


@pytest.mark.parametrize("seed", range(4))
def test_batches_that_are_all_numbered_from_zero_keep_the_shares(seed):
    policy = learner(capacity={"visit": 0.1}, random_state=seed).fit(*wards(0, 1500))
    batch = pd.DataFrame({"ward": ["p"] * 100})
    expected = policy.predict_proba(batch)[:, 2].mean()
    assert (policy.predict(batch) == "visit").mean() == pytest.approx(expected, abs=0.025)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_with_trials_it_limits_rounds_and_not_rows():
    rng, large = np.random.default_rng(0), np.arange(400) // 2 % 2 == 0
    X = pd.DataFrame({"large": large, "arm": np.arange(400) % 2, "n": np.where(large, 90, 10)})
    y = rng.binomial(X["n"], 0.2 + X["arm"] * np.where(large, 0.1, 0.4)) / X["n"]
    policy = SEMRobustPolicy(SEMBoundEstimator(action="arm", trials="n"), capacity={1: 0.19})
    treated = policy.fit(X, y).predict_proba(X)[:, 1]
    assert np.average(treated, weights=X["n"]) == pytest.approx(0.19, abs=1e-4)
    assert treated.mean() == pytest.approx(0.55, abs=1e-3)
