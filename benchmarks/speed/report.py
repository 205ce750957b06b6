"""The Markdown table, and its place in the page."""

import os
import platform
import re
from importlib.metadata import version
from math import isnan
from pathlib import Path

from ..page import fill
from .comparisons import Row
from .measuring import Measurement

HEADER = "| work | ours | beside | theirs | result | target | met |\n|---|---|---|---|---|---|---|"


def line(row: Row) -> str:
    met = {True: "yes", False: "**no**", None: ""}[row.met]
    cells = row.work, _cost(row.ours), row.beside, _cost(row.peer), row.result, row.target, met
    return f"| {' | '.join(cells)} |"


def _cost(found: Measurement | None) -> str:
    if found is None:
        return ""
    if not found.finished:
        return f"over {found.seconds:.0f} s"
    memory = "" if isnan(found.megabytes) else f", {found.megabytes:,.0f} MB"
    return f"{found.seconds:.3g} s{memory}"


def hardware() -> str:
    described = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.+)", described.read_text()) if described.exists() else []
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    return (
        f"Measured on one of {os.cpu_count()} cores ({names[0] if names else platform.machine()}), "
        f"with {platform.system()}, Python {platform.python_version()}, {libraries}."
    )


def write(rows: list[Row], page: Path) -> None:
    fill(page, {"speed": "\n".join([HEADER, *map(line, rows), "", hardware()])})
