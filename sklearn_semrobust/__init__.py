"""Worst-case evaluation and learning of policies under uncertain causal mechanisms."""

__version__ = "0.1.0"
