"""Writing a benchmark's tables into a page of the manual, between their markers."""

import re
from pathlib import Path

MARKED = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.S)


def fill(page: Path, tables: dict[str, str], destination: Path | None = None) -> None:
    def filled(match: re.Match) -> str:
        return f"{match[1]}\n{tables[match[2]]}\n\n{match[3]}" if match[2] in tables else match[0]

    (destination or page).write_text(MARKED.sub(filled, page.read_text("utf-8")), "utf-8")
