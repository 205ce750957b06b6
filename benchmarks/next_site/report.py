"""Markdown tables, and the size of a run."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

from .experiments import FEWEST_SITES, Experiment, experiments


@dataclass(frozen=True)
class Run:
    directory: Path | None
    figures: Path
    quick: bool
    n_jobs: int

    def seeds(self, count: int) -> range:
        return range(1 if self.quick else count)

    def some(self, cases: Iterable) -> list:
        return list(cases)[: 1 if self.quick else None]

    def experiments(self, fewest_sites: int = FEWEST_SITES) -> list[Experiment]:
        return list(experiments(None if self.quick else self.directory, fewest_sites))

    def table(self, function: Callable, jobs: Iterable[tuple]) -> pd.DataFrame:
        """Each job gives a row, or a list of them."""
        results = Parallel(self.n_jobs)(delayed(function)(*job) for job in jobs)
        return pd.DataFrame([r for it in results for r in (it if isinstance(it, list) else [it])])


def markdown(table: pd.DataFrame, form: str = "{:z.2f}") -> str:
    def text(cell: object) -> str:
        return (
            ("" if pd.isna(cell) else form.format(cell)) if isinstance(cell, float) else str(cell)
        )

    table = table.reset_index()
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(text, row))} |" for row in rows)
