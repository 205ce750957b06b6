"""Spending the threads that BLAS may use on whole steps, in place of single products.

Most of our matrices are too small for BLAS to gain from threads, and its sums depend on their
number. joblib's workers and `threadpool_limits` lower BLAS's limit, and so ours.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from threading import Lock

from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

# Each holds a step's arrays, and Python's lock leaves little for more to gain.
MOST_THREADS = 4
# On fewer, threads spend their time waiting for that lock.
FEWEST_ROWS = 20_000
_COUNT: ContextVar[int | None] = ContextVar("threads", default=None)
_LOCK = Lock()


@contextmanager
def own_threads() -> Iterator[None]:
    """Of fits that overlap, the first has the threads, and it alone gives them back to BLAS."""
    with ExitStack() as stack:
        with _LOCK:
            counts = [it["num_threads"] for it in _blas().info()]
            if max(counts, default=1) > 1:
                stack.enter_context(_blas().limit(limits=1))
        count = _COUNT.get() or min([*(counts or [1]), MOST_THREADS])
        stack.callback(_COUNT.reset, _COUNT.set(count))
        yield


def thread_count(n_jobs: int | None, n_rows: int) -> int | None:
    """For joblib: the user's `n_jobs` or configuration, and else what BLAS was allowed."""
    is_ours = n_jobs is None and n_rows >= FEWEST_ROWS and effective_n_jobs(None) == 1
    return _COUNT.get() if is_ours else n_jobs


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  It brings a BLAS of its own.

    return ThreadpoolController().select(user_api="blas")
