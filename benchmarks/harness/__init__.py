"""What the benchmarks share: their description, a run, the real trials and the pages' tables."""

from .benchmark import Benchmark, Option, writes
from .page import markdown
from .run import Run

__all__ = ["Benchmark", "Option", "Run", "markdown", "writes"]
