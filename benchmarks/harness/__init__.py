"""What the benchmarks share: parts and options, a run, the real trials and the pages' tables."""

from .page import markdown
from .run import Option, Part, Run, writes

__all__ = ["Option", "Part", "Run", "markdown", "writes"]
