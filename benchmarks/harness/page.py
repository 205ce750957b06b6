"""Markdown tables, and their places between the markers of a page of the manual."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

DOC = Path(__file__).resolve().parents[2] / "doc"
MARKED = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.S)


def markdown(table: pd.DataFrame, form: str = "{:z.2f}", percent: Sequence[str] = ()) -> str:
    """Floats take the `form`, and gaps are blank. The index is shown unless it only counts."""

    def text(cell: object) -> str:
        if pd.isna(cell):
            return ""
        return form.format(cell) if isinstance(cell, float) else str(cell)

    table = table.assign(**{name: table[name].map("{:.0%}".format) for name in percent})
    table = table.reset_index(drop=isinstance(table.index, pd.RangeIndex))
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(text, row))} |" for row in rows)


def fill(page: Path, tables: dict[str, str], destination: Path | None = None) -> int:
    """Returns how many of the `tables` the page has."""

    def filled(match: re.Match) -> str:
        return f"{match[1]}\n{tables[match[2]]}\n\n{match[3]}" if match[2] in tables else match[0]

    text = page.read_text("utf-8")
    (destination or page).write_text(MARKED.sub(filled, text), "utf-8")
    return sum(name in tables for _, name, _ in MARKED.findall(text))
