"""Time beside each peer, in memory and on a Dask cluster."""

import pandas as pd

from ..harness import Run, markdown, writes
from .cluster import cluster
from .comparisons import COMPARISONS
from .measuring import hardware
from .multilevel import model

__all__ = ["cluster", "in_memory", "model"]


@writes("speed")
def in_memory(run: Run) -> str:
    table = pd.DataFrame([row for compare in COMPARISONS for row in compare(run)])
    return f"{markdown(table)}\n\n{hardware()}"
