"""Three multi-site trials, and a synthetic benchmark whose ground truth is known."""

from ._benchmark import make_benchmark
from ._star import load_star
from ._stroke import load_stroke
from ._voting import load_voting

__all__ = ["load_star", "load_stroke", "load_voting", "make_benchmark"]
