"""The banded equations and the steps' Bayes factors, against dense normal densities."""

import numpy as np
import pytest
from related_logs import evaluator_of, logs_of
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import multivariate_normal

from sklearn_semrobust._bounds import fit_of
from sklearn_semrobust._model.importance import Nodes, matched_covariance
from sklearn_semrobust._model.predictive import predictive_of
from sklearn_semrobust._model.related.regression import covariances
from sklearn_semrobust._model.related.steps import _log_evidence
from sklearn_semrobust._model.related.terms import STEP, Walk


@pytest.fixture(scope="module")
def regression():
    """Of three stores in unevenly spaced weeks, with a price."""
    rng = np.random.default_rng(0)
    weeks = np.repeat([0, 1, 2, 4, 5, 6, 9, 10], 3)
    table = {"store": [*"abc"] * 8, "week": weeks, "price": rng.normal(size=24)}
    X, y = logs_of(table, rng.normal(0, 0.3, 24), rng.normal(0, 0.2, 24), rows=30)
    sem = fit_of(evaluator_of(X, y, ["store", "week"], time="week").bounds_).sem
    return predictive_of(sem.fits[sem.schema.outcome].posteriors[0]).mixtures[0].regression


def deviations_of(regression, seed):
    return np.random.default_rng(seed).uniform(0.02, 0.5, len(regression.priors.group))


def dense_log_density(regression, deviations, further=0):
    cells, own = regression.cells, covariances(regression.variances(deviations))
    covariance = np.kron(np.eye(len(cells.precision)), own[0]) + further
    covariance += np.diag(1 / cells.precision.ravel())
    for term, among_actions in zip(regression.terms, own[1:], strict=True):
        design, prior = term.design.toarray(), np.eye(term.size)
        if isinstance(term, Walk):
            back = (term.times[-1] - term.times) / term.step
            prior = 1 + np.minimum.outer(back, back)
        covariance += np.kron(design @ prior @ design.T, among_actions)
    return multivariate_normal(cov=covariance).logpdf((cells.information / cells.precision).ravel())


def test_the_likelihood_is_the_dense_normal_s(regression):
    tried = [deviations_of(regression, seed) for seed in range(4)]
    found = [regression.solve(it).log_likelihood for it in tried]
    expected = [dense_log_density(regression, it) for it in tried]
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-6)


def test_a_step_s_evidence_is_the_dense_normal_s(regression):
    deviations = deviations_of(regression, 0)
    walk = next(it for it in regression.terms if isinstance(it, Walk))
    times, logs = _log_evidence(regression, deviations)
    shared, by_action = (it.scale**2 for it in STEP)
    expected = []
    for time in times:
        after = walk.times[walk.places[:, 0]] >= time
        steps = (np.kron(np.outer(after, after), shared + it * np.eye(2)) for it in (0, by_action))
        expected.append(logsumexp([dense_log_density(regression, deviations, it) for it in steps]))
    expected = np.array(expected) - np.log(2 * 7) - dense_log_density(regression, deviations)
    assert times.tolist() == [1, 2, 4, 5, 6, 9, 10]
    found = logs - regression.solve(deviations).log_likelihood
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(("chance", "ratio"), [(0.03, 10), (0.5, 2), (0.3, 1000), (0.9, 50)])
def test_a_scale_mixture_is_matched_at_its_tenth_percentile(chance, ratio):
    weights, deviations = np.array([1 - chance, chance]), np.array([1.0, ratio])
    nodes = Nodes(weights, deviations[:, None, None] ** 2, np.zeros((2, 1)), np.zeros((2, 1, 1)))
    expected = brentq(lambda x: weights @ ndtr(x / deviations) - 0.1, -1e5, 0)
    found = ndtri(0.1) * matched_covariance(nodes, exactly=True)[0, 0] ** 0.5
    assert found == pytest.approx(expected, rel=1e-6)
