"""Solving many worst cases side by side, with results that do not depend on `n_jobs`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from typing import Any

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_limits

from .._evaluator import SEMRobustEvaluator


def as_evaluator(estimator: Any) -> SEMRobustEvaluator:
    """An evaluator as it is, or a default one around bounds."""
    evaluator = estimator if hasattr(estimator, "evaluate") else SEMRobustEvaluator(estimator)
    if not hasattr(evaluator, "bounds"):
        raise TypeError(
            "estimator must be a SEMBoundEstimator or a SEMRobustEvaluator; got "
            f"{type(estimator).__name__}."
        )
    return evaluator


def progress_bar(
    total: int, shown: bool, stage: str = "Worst cases"
) -> AbstractContextManager[Any]:
    if not shown:
        return nullcontext()
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=stage)


def run_all(
    solve: Callable[..., Any], jobs: Sequence[tuple], n_jobs: int | None, bar: Any
) -> list[Any]:
    """Call `solve` on each tuple of arguments. `bar` comes from `progress_bar`."""
    calls, results = (delayed(_on_one_thread)(solve, *job) for job in jobs), []
    # The outer limit makes the workers' own limits harmless where they are threads of this process.
    with threadpool_limits(1):
        if bar is None:
            return list(Parallel(n_jobs=n_jobs)(calls))
        for result in _as_they_come(calls, n_jobs):
            results.append(result)
            bar.update()
    return results


def _as_they_come(calls: Iterator[Any], n_jobs: int | None) -> Iterator[Any]:
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # this back end returns only whole lists, so it gets short ones
        with Parallel(n_jobs=n_jobs) as parallel:
            while batch := list(islice(calls, 2 * effective_n_jobs(n_jobs))):
                yield from parallel(batch)
    else:
        yield from parallel(calls)


def _on_one_thread(solve: Callable[..., Any], *arguments: Any) -> Any:
    # Sums in a threaded BLAS depend on the number of threads, which joblib sets by n_jobs.
    with threadpool_limits(1):
        return solve(*arguments)
