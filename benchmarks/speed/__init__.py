"""Time and memory beside each peer."""

import os
import platform
import re
from importlib.metadata import version
from math import isnan
from pathlib import Path

import pandas as pd

from ..harness import Option, Run, markdown, writes
from .comparisons import COMPARISONS
from .measuring import Measurement

# The comparisons share one table, so they are not parts.
OPTIONS = [Option("only", None, nargs="+", choices=COMPARISONS, help="comparisons to run")]
COLUMNS = ["work", "ours", "beside", "theirs", "result", "target", "met"]


@writes("speed")
def compare(run: Run) -> str:
    cells = []
    for name in run.options.only or COMPARISONS:
        for row in COMPARISONS[name](run):
            print(f"{row.work}: {row.result}", flush=True)
            met = {True: "yes", False: "**no**", None: ""}[row.met]
            ours, theirs = _cost(row.ours), _cost(row.peer)
            cells.append((row.work, ours, row.beside, theirs, row.result, row.target, met))
    return f"{markdown(pd.DataFrame(cells, columns=COLUMNS))}\n\n{_hardware()}"


def _cost(found: Measurement | None) -> str:
    if found is None:
        return ""
    if not found.finished:
        return f"over {found.seconds:.0f} s"
    memory = "" if isnan(found.megabytes) else f", {found.megabytes:,.0f} MB"
    return f"{found.seconds:.3g} s{memory}"


def _hardware() -> str:
    described = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.+)", described.read_text()) if described.exists() else []
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    return (
        f"Measured on one of {os.cpu_count()} cores ({names[0] if names else platform.machine()}), "
        f"with {platform.system()}, Python {platform.python_version()}, {libraries}."
    )
