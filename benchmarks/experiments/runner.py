"""Running trials in parallel, with one file for each so that a run can resume."""

import json
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .settings import Settings


def run(experiments: dict[str, Callable], settings: Settings, n_jobs: int) -> None:
    settings.cache.mkdir(parents=True, exist_ok=True)
    tasks = [(name, trial) for name in experiments for trial in range(settings.n_trials)]
    due = [task for task in tasks if not _path(settings, *task).exists()]
    if not due:
        return
    done = Parallel(n_jobs, batch_size=1, return_as="generator_unordered")(
        delayed(_run_one)(experiments[name], settings, name, trial) for name, trial in due
    )
    for _ in tqdm(done, total=len(tasks), initial=len(tasks) - len(due), unit="trial"):
        pass


def collect(names: list[str], settings: Settings) -> pd.DataFrame:
    """The finished trials' records."""
    paths = (_path(settings, name, trial) for name in names for trial in range(settings.n_trials))
    saved = (json.loads(path.read_text()) for path in paths if path.exists())
    return pd.DataFrame([record for records in saved for record in records])


def finished(names: Iterable[str], settings: Settings) -> set[str]:
    """The experiments that have all their trials."""
    trials = range(settings.n_trials)
    return {name for name in names if all(_path(settings, name, t).exists() for t in trials)}


def _path(settings: Settings, name: str, trial: int) -> Path:
    return settings.cache / f"{name}.{trial}.json"


def _run_one(experiment: Callable, settings: Settings, name: str, trial: int) -> None:
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        records = experiment(settings, trial)
    result = [record | {"experiment": name, "trial": trial} for record in records]
    # The rename keeps an interrupted write from passing for a result.
    path = _path(settings, name, trial)
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps(result))
    unfinished.replace(path)
