"""A benchmark's parts and options, and the run that each part is given."""

import subprocess
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from shutil import which
from typing import Any, TypeVar

import pandas as pd
from joblib import Parallel, delayed
from sklearn.utils import Bunch

from . import data, page

T = TypeVar("T")


@dataclass
class Run:
    """Only a run that stays `full` writes to doc/, so that no result is replaced by a lesser."""

    options: Namespace
    scratch: Path
    full: bool

    @property
    def quick(self) -> bool:
        return self.options.quick

    @property
    def figures(self) -> Path:
        return page.DOC / "figures" if self.full else self.scratch

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def seeds(self, count: int) -> range:
        return range(self.size(count, 1))

    def some(self, cases: Iterable[T]) -> list[T]:
        return list(cases)[: self.size(None, 1)]

    def has(self, trial: str) -> bool:
        return self._unless(data.missing(trial, self.options.data))

    def installed(self, package: str) -> bool:
        return self._unless(None if find_spec(package) else f"{package} is not installed")

    def installed_in_r(self, package: str) -> bool:
        command = ["Rscript", "-e", f"library({package})"]
        found = which("Rscript") and subprocess.run(command, capture_output=True).returncode == 0
        return self._unless(None if found else f"no Rscript with {package} is on PATH")

    def _unless(self, obstacle: str | None) -> bool:
        if obstacle:
            print(f"Skipped some work: {obstacle}.")
            self.full = False
        return not obstacle

    def load(self, trial: str, quick_rows: int | None = None, **options: Any) -> Bunch:
        return data.load(trial, self.options.data, self.size(None, quick_rows), **options)

    def map(self, function: Callable[..., T], jobs: Iterable[tuple]) -> list[T]:
        parallel = Parallel(self.size(self.options.jobs, 1))
        return parallel(delayed(_quietly)(function, job) for job in jobs)

    def table(self, function: Callable, jobs: Iterable[tuple]) -> pd.DataFrame:
        """Each job gives a row, or a list of them."""
        results = self.map(function, jobs)
        return pd.DataFrame([r for it in results for r in (it if isinstance(it, list) else [it])])


def _quietly(function: Callable[..., T], job: tuple) -> T:
    # Many designs are hard on purpose, and the package says so in every run.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return function(*job)


@dataclass(frozen=True)
class Part:
    """`measure` returns its table's text, or one for each of `tables`; None leaves one as it is."""

    tables: tuple[str, ...]
    measure: Callable[[Run], str | Iterable[str | None] | None]


def writes(*tables: str) -> Callable[[Callable], Part]:
    """Make a function a part, which fills the page's `<!-- table: name -->` of these names."""
    return partial(Part, tables)


class Option:
    """`--name`. A run with other than its default only prints, unless it has the `same_figures`."""

    def __init__(self, name: str, default: Any, same_figures: bool = False, **settings: Any):
        self.name, self.default, self.same_figures = name, default, same_figures
        self.settings = settings  # for argparse
