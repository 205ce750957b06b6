"""The tables that the finished trials give, and the figures beside them."""

from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from ..harness.page import fill
from .summary import with_measures
from .tables import TABLES, sources

NAMES = (*TABLES, "time", "hull-time")


def write(
    records: pd.DataFrame, times: pd.DataFrame, page: Path, cache: Path, finished: set[str]
) -> dict[str, str]:
    """Fill in a copy of `page` in `cache`, and return the tables of `finished` experiments.

    Only those may go in `page`, since a partial run must not replace its results with fewer.
    """
    records, tables = with_measures(records), {}
    for name in NAMES:
        table, rows = (TABLES[name], records) if name in TABLES else (run_time, times)
        rows = rows[rows["experiment"].isin(sources(name))]
        tables[name] = "Not run." if rows.empty else table(rows)
    whole = {name: table for name, table in tables.items() if sources(name) <= finished}
    fill(page, tables, cache / page.name)
    for name in ("error", "time", "hull-error", "hull-time"):
        if name not in whole:
            print(f"{name}, so far:\n{tables[name]}\n")
    if not find_spec("matplotlib"):
        print("Skipped the figures: they need the `benchmark` extra.")
    elif records["experiment"].isin(sources("time")).any():
        from . import figures

        figures.draw(records, (page.parent if "time" in whole else cache) / "figures")
    return whole


def run_time(times: pd.DataFrame) -> str:
    """The clock counts only while some trial runs, so a pause before resuming adds nothing."""
    times = times.sort_values("start")
    reached = times["end"].cummax()
    clock = (reached - pd.concat([times["start"], reached.shift()], axis=1).max(axis=1)).sum()
    return (
        f"{len(times)} trials took {clock / 60:.1f} minutes on the clock and "
        f"{times['processor'].sum() / 60:.1f} minutes of processor time."
    )
