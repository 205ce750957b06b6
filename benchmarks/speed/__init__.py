"""Time beside each peer, in memory and on a Dask cluster."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from ..harness import Run, markdown, writes
from .cluster import cluster
from .comparisons import COMPARISONS

__all__ = ["cluster", "in_memory"]


@writes("speed")
def in_memory(run: Run) -> str:
    table = pd.DataFrame([row for compare in COMPARISONS for row in compare(run)])
    return f"{markdown(table)}\n\n{_hardware()}"


def _hardware() -> str:
    described = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.+)", described.read_text()) if described.exists() else []
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    return (
        f"Measured on one of {os.cpu_count()} cores ({names[0] if names else platform.machine()}), "
        f"with {platform.system()}, Python {platform.python_version()}, {libraries}."
    )
