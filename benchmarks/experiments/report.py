"""Writing the tables into the page, between its markers, and the figures beside it."""

import re
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from .summary import with_measures
from .tables import TABLES

MARKED = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.S)


def write(records: pd.DataFrame, times: pd.DataFrame, page: Path, directory: Path) -> None:
    """Fill in a copy of `page` in `directory`, which may be its own."""
    records = with_measures(records)
    tables = {name: table(records) for name, table in TABLES.items()} | {"time": run_time(times)}
    text = MARKED.sub(lambda m: f"{m[1]}\n{tables[m[2]]}\n\n{m[3]}", page.read_text("utf-8"))
    (directory / page.name).write_text(text, "utf-8")
    print(f"Mean absolute bias\n{tables['error']}\n{tables['time']}")
    if find_spec("matplotlib"):
        from . import figures

        figures.draw(records, directory / "figures")
    else:
        print("Skipped the figures: they need the `benchmark` extra.")


def run_time(times: pd.DataFrame) -> str:
    """The clock counts only while some trial runs, so a pause before resuming adds nothing."""
    times = times.sort_values("start")
    reached = times["end"].cummax()
    clock = (reached - times["start"].clip(lower=reached.shift())).sum()
    return (
        f"{len(times)} trials took {clock / 60:.1f} minutes on the clock and "
        f"{times['processor'].sum() / 60:.1f} minutes of processor time."
    )
