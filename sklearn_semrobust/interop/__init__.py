"""Models to and from DoWhy, and graphs from causal-learn. Neither is imported until needed."""

from ._discovery import complete_graph
from ._export import to_gcm
from ._spanning import bounds_from_models

__all__ = ["bounds_from_models", "complete_graph", "to_gcm"]
