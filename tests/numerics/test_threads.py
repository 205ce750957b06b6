"""Fits take their threads from BLAS's limit, give that back, and do not depend on it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from joblib import Parallel, cpu_count, delayed
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy
from sklearn_semrobust._numerics.threads import FEWEST_ROWS, own_threads, thread_count


def blas_threads():
    """Of NumPy's and SciPy's. Other packages bring theirs, which we never call."""
    return {it["num_threads"] for it in threadpool_info() if "py.libs" in it["filepath"]}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ellipsoid", "box"])
def test_results_do_not_depend_on_the_number_of_threads(kind):
    rng, site = np.random.default_rng(0), np.arange(FEWEST_ROWS) % 8
    X = pd.DataFrame(rng.normal(size=(len(site), 4))).add_prefix("x")
    X = X.assign(site=site, arm=rng.integers(3, size=len(site)))
    y, found = rng.normal(X["x0"] * (X["arm"] - 1) + site % 3 / 4), []
    for count in (1, 2):
        with threadpool_limits(count):
            bounds = SEMBoundEstimator(action="arm", environment="site", uncertainty_set=kind)
            policy = SEMRobustPolicy(bounds).fit(X, y)
            assert blas_threads() <= {count}
        found.append((policy.worst_case_.value, policy.compact().to_json()))
    assert found[0] == found[1]


def test_fits_that_overlap_share_the_threads_and_restore_the_limit():
    def count():
        with own_threads():
            return thread_count(None, FEWEST_ROWS)

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before = blas_threads()
        with own_threads():
            assert blas_threads() <= {1}
            assert (count(), pool.submit(count).result()) == (min(before, default=count()), 1)
            assert (thread_count(1, FEWEST_ROWS), thread_count(None, 100)) == (1, None)
        assert blas_threads() == before


def test_joblib_workers_do_not_oversubscribe():
    def count():
        with own_threads():
            return thread_count(None, FEWEST_ROWS)

    assert sum(Parallel(2)(delayed(count)() for _ in range(2))) <= max(cpu_count(), 2)
