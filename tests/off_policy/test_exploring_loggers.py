"""Loggers whose chances no linear logit gives. Every treatment effect is 0."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from sklearn_semrobust._mechanisms.partitions import sampling
from sklearn_semrobust._off_policy import propensities
from sklearn_semrobust._off_policy.floors import FlooredLogit
from sklearn_semrobust._off_policy.logit import ActionLogit
from sklearn_semrobust._off_policy.propensities import estimate_propensities
from sklearn_semrobust._off_policy.rounds import Rounds
from sklearn_semrobust.metrics import policy_value


def binary(chance):
    return np.column_stack([1 - chance, chance])


def greedy(epsilon, *scores):
    return epsilon / len(scores) + (1 - epsilon) * np.eye(len(scores))[np.argmax(scores, axis=0)]


# Each logger's chances, and a mean reward that is confounded with them.
LOGGERS = {
    "product": lambda u, v: (binary(0.1 + 0.8 * expit(2 * u * v)), u * v / 2),
    "greedy": lambda u, v: (greedy(0.2, u, v), u - v),
    "greedy among three": lambda u, v: (greedy(0.3, u, v, 0 * u), u - v),
    "threshold": lambda u, v: (binary(np.where(u + v > 0.8, 0.6, 0.15)), u + v),
    "either but not both": lambda u, v: (
        binary(np.where((u > 0.5) ^ (v > -0.3), 0.75, 0.15)),
        1.0 * ((u > 0.5) ^ (v > -0.3)),
    ),
    "wave": lambda u, v: (binary(0.5 + 0.4 * np.sin(2 * u)), np.sin(2 * u)),
    "clipped": lambda u, v: (binary(expit(2 * u - v).clip(0.1, 0.9)), u),
}


def draw(logger, n, seed=0):
    rng = np.random.default_rng(seed)
    u, v = rng.normal(size=(2, n))
    chances, mean = logger(u, v)
    arm = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    X = pd.DataFrame({"site": np.arange(n) % 4, "u": u, "v": v, "arm": arm})
    return X, mean + rng.normal(size=n), chances[np.arange(n), arm]


def fitted(X, y):
    features, arm, site = (X[it].to_numpy() for it in (["u", "v"], "arm", "site"))
    return estimate_propensities(
        Rounds(features, arm, site, y, np.ones(len(y)), None, arm.max() + 1, 4)
    )


def effect(X, y, **options):
    return policy_value(0, X, y, reference=1, action="arm", environment="site", **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", LOGGERS)
def test_the_effect_is_found_about_as_well_as_with_the_true_propensities(name):
    X, y, truth = draw(LOGGERS[name], 6000)
    for method in ("snipw", "ipw", "dr"):
        found, known = effect(X, y, method=method), effect(X, y, method=method, propensity=truth)
        assert abs(found.value) < 3 * found.std_error < 3 * 1.2 * known.std_error


@pytest.mark.slow
@pytest.mark.parametrize("name", ["product", "greedy"])
def test_intervals_cover(name):
    ends = [effect(*draw(LOGGERS[name], 2000, seed)[:2]).interval() for seed in range(30)]
    assert sum(not low <= 0 <= high for low, high in ends) <= 5  # more have a chance of 0.3%


def test_a_greedy_loggers_floors_and_step_are_recovered():
    X, y, truth = draw(LOGGERS["greedy among three"], 10_000)
    found = pickle.loads(pickle.dumps(fitted(X, y)))
    assert_allclose(found.model.floors, 0.1, atol=0.012)
    assert np.mean(np.abs(found.values - truth) > 0.1) < 0.02


# With ten times the rows, single terms follow a wave by themselves.
@pytest.mark.slow
@pytest.mark.parametrize(("name", "n", "runs"), [("wave", 3000, 5), ("clipped", 30_000, 1)])
def test_splines_follow_what_single_terms_leave(name, n, runs, monkeypatch):
    def error():
        logs = (draw(LOGGERS[name], n, seed) for seed in range(runs))
        return np.mean([np.abs(fitted(X, y).values - truth) for X, y, truth in logs])

    with_splines = error()
    monkeypatch.setattr(propensities, "KNOTS", ())
    assert with_splines < error()


@pytest.mark.parametrize("slope", [0, 0.7, 2.5])
def test_a_linear_logit_seldom_gets_more(slope):
    logs = (draw(lambda u, v: (binary(expit(slope * u)), u), 2000, seed) for seed in range(40))
    found = [fitted(X, y) for X, y, _ in logs]
    assert sum(type(it.model) is not ActionLogit or len(it.terms) > 3 for it in found) <= 5


@pytest.mark.parametrize("name", ["greedy", "greedy among three"])
def test_scores_and_information_are_those_of_the_chances(name):
    X = draw(LOGGERS[name], 600)[0]
    design, counts = np.c_[np.ones(600), X[["u", "v"]]], 2.0 * pd.get_dummies(X["arm"]).to_numpy()
    start = ActionLogit(design, counts, X["site"].to_numpy(), [0, 2])
    model = FlooredLogit(start, design, counts, [0, 2])
    point, slopes = np.random.default_rng(0).normal(size=len(model.point)), []
    for step in 1e-6 * np.eye(len(point)):
        model.move_to(point + step)
        above = model.chances
        model.move_to(point - step)
        slopes.append((above - model.chances) / 2e-6)
    model.move_to(point)
    shared_slope, own_slope, shared, cross = model.sums()
    score = np.einsum("kia,ia->k", slopes, counts / model.chances)
    information = np.einsum("kia,lia->kl", slopes, slopes * (2 / model.chances))[:, : len(shared)]
    assert_allclose(np.r_[shared_slope, own_slope.ravel()], score, atol=1e-5)
    assert_allclose(np.vstack([shared, *cross]), information, atol=1e-5)


def test_the_test_for_floors_is_standard_normal_under_a_logit():
    def statistics(seed):
        X = draw(lambda u, v: (binary(expit(u)), u), 1000, seed)[0]
        design, counts = np.c_[np.ones(1000), X["u"]], np.eye(2)[X["arm"]]
        model = ActionLogit(design, counts, X["site"].to_numpy(), [0])
        return model.score_statistics(1 / (model.chances + 0.01))

    found = np.array([statistics(seed) for seed in range(200)])
    assert_allclose([found.mean(), found.std()], [0, 1], atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["product", "greedy among three", "clipped"])
def test_dask_fits_the_floors_to_all_rows(name, monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", 5000)
    X, y, truth = draw(LOGGERS[name], 20_000)
    table = dd.from_pandas(X.assign(y=y), npartitions=2)
    with dask.config.set(scheduler="synchronous"):
        found = effect(table[list(X)], table["y"])
    assert (
        abs(found.value) < 3 * found.std_error < 3 * 1.2 * effect(X, y, propensity=truth).std_error
    )
