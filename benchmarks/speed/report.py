"""The table, and the hardware that it was measured on."""

import os
import platform
import re
from importlib.metadata import version
from math import isnan
from pathlib import Path

import pandas as pd

from ..harness import markdown
from .comparisons import Row
from .measuring import Measurement

COLUMNS = ["work", "ours", "beside", "theirs", "result", "target", "met"]
MET = {True: "yes", False: "**no**", None: ""}


def table(rows: list[Row]) -> str:
    cells = [
        (
            row.work,
            _cost(row.ours),
            row.beside,
            _cost(row.peer),
            row.result,
            row.target,
            MET[row.met],
        )
        for row in rows
    ]
    return markdown(pd.DataFrame(cells, columns=COLUMNS))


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
