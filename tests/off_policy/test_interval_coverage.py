"""Intervals cover at their stated rate. benchmarks/off_policy_coverage.py has larger runs."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import binom, chi2, norm

from sklearn_semrobust.metrics import policy_value

RUNS, ROWS, TAIL = 60, 800, 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["snipw", "ipw", "dr"])
@pytest.mark.parametrize("given", [True, False])
def test_coverage_under_confounded_logging(method, given):
    rng = np.random.default_rng(0)
    truth = 3.3 + np.array([0.5, 0, 1])  # overall, and in each site
    scores = []
    for _ in range(RUNS):
        x, site = rng.normal(size=ROWS), rng.integers(2, size=ROWS)
        chance = expit(0.6 * (x + site - 0.5))
        arm = rng.random(ROWS) < chance
        y = 2 + site + x + 0.3 * x**2 + arm * (1 + x) + rng.normal(size=ROWS)
        p = np.where(arm, chance, 1 - chance) if given else None
        result = policy_value(
            True,
            pd.DataFrame({"x": x}),
            y,
            action=arm,
            environment=site,
            propensity=p,
            method=method,
        )
        table = result.by_environment
        errors = np.r_[result.value, table["value"]] - truth
        scores.append(errors / np.r_[result.std_error, table["std_error"]])
    scores = np.array(scores)
    for own in (scores[:, 0], scores[:, 1:].ravel()):
        assert (np.abs(own) < norm.ppf(0.975)).sum() >= binom.ppf(TAIL, len(own), 0.95)
        # A count of misses cannot show that intervals are too wide; the errors' spread can.
        assert chi2.ppf(TAIL, len(own)) < own @ own < chi2.isf(TAIL, len(own))


@pytest.mark.parametrize("method", ["snipw", "ipw", "dr"])
@pytest.mark.parametrize("reward", [0.0, 1.0])
@pytest.mark.parametrize("trials", [None, 1, 50])
@pytest.mark.parametrize("others", ["alike", "mixed"])
def test_rounds_that_are_all_alike_get_at_least_the_exact_interval(method, reward, trials, others):
    """Clopper and Pearson's, for none of n, ends where (1 - p)^n is the chance of one tail."""
    X = pd.DataFrame({"site": np.arange(120) // 20, "arm": np.arange(120) % 2})
    y = np.where((X["arm"] == 0) & (others == "mixed"), np.arange(120) % 3 == 0, reward)
    roles = {"action": "arm", "environment": "site", "trials": trials and np.full(120, trials)}
    found = policy_value(1, X, y, **roles, method=method)
    for level in (0.8, 0.95, 0.999):
        reach = 1 - ((1 - level) / 2) ** (1 / (60 * (trials or 1)))
        low, high = found.interval(level)
        assert low <= abs(reward - reach) <= high and low - 1e-9 <= reward <= high + 1e-9
