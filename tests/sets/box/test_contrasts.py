"""A comparison in the box is continuous in the data, and ignores labels."""

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

BOUNDS = SEMBoundEstimator(action="arm", environment="site")
MEANS = np.array([[0, 1, 0], [0, 1, 0], [1.5, 1, 0], [-1.5, 1, 0]])


def trial(first="aspirin", start=0):
    site, arm = np.repeat(np.arange(4), 900), np.tile(np.arange(3), 1200)
    X = pd.DataFrame({"site": site, "arm": np.array([first, "new", "placebo"])[arm]})
    return X[start:], (MEANS[site, arm] + np.random.default_rng(0).normal(0, 0.1, 3600))[start:]


@pytest.mark.parametrize(("first", "start"), [("aspirin", 0), ("tylenol", 0), ("aspirin", 1)])
def test_a_balanced_trial_gives_the_lowest_sites_lead(first, start):
    lowest = (MEANS[:, 1] - MEANS.mean(axis=1)).min()
    gain = SEMRobustEvaluator(BOUNDS).fit(*trial(first, start)).evaluate("new", reference="logging")
    assert gain.exact and gain.value == pytest.approx(lowest, abs=0.015)
    learned = SEMRobustPolicy(BOUNDS, reference="logging").fit(*trial(first, start))
    assert learned.improvement_.value == pytest.approx(gain.value)


@pytest.mark.slow
def test_the_lead_has_no_jump_as_the_references_shares_cross():
    evaluator, shares = SEMRobustEvaluator(BOUNDS).fit(*trial()), np.linspace(0, 1, 101)
    leads = [evaluator.evaluate("new", reference={"aspirin": s, "placebo": 1 - s}) for s in shares]
    values = np.array([lead.value for lead in leads])
    assert np.abs(np.diff(values)).max() < 0.15
    assert (values <= 1 - 1.5 * shares + 0.02).all()
    assert values[[0, -1]] == pytest.approx([1, -0.5], abs=0.03)


def test_equally_common_levels_keep_their_reference():
    rng, site, kind = np.random.default_rng(0), np.repeat(np.arange(4), 300), np.arange(1200) % 3
    y = MEANS[site, kind] + rng.normal(0, 0.1, 1200)

    def worst(labels, start):
        X = pd.DataFrame({"site": site, "kind": np.array(labels)[kind], "arm": np.arange(1200) % 2})
        evaluator = SEMRobustEvaluator(BOUNDS).fit(X[start:], y[start:])
        return evaluator.evaluate(lambda rows: (rows["kind"] == labels[0]) * 1).value

    values = [worst(list(labels), start) for labels in ("pqr", "rqp") for start in (0, 1, 2)]
    assert np.ptp(values) < 0.01
