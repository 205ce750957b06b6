"""The tables that the finished trials give, and the figures beside them."""

from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from ..harness.page import fill
from .summary import with_measures
from .tables import TABLES, sources

TEMPLATE = Path(__file__).with_suffix(".md")


def write(records: pd.DataFrame, cache: Path, finished: set[str]) -> dict[str, str]:
    """Fill in a copy of the template in `cache`. Returns the tables of `finished` experiments."""
    records, tables = with_measures(records), {}
    for name, table in TABLES.items():
        rows = records[records["experiment"].isin(sources(name))]
        tables[name] = "Not run." if rows.empty else table(rows)
    whole = {name: table for name, table in tables.items() if sources(name) <= finished}
    fill(TEMPLATE, tables, cache / TEMPLATE.name)
    if "bias" not in whole:
        print(f"bias, so far:\n{tables['bias']}\n")
    if find_spec("matplotlib"):
        from . import figures

        figures.draw(records, cache / "figures")
    else:
        print("Skipped the figures: they need the `benchmark` extra.")
    return whole
