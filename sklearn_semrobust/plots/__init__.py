"""Plots of graphs, bounds and worst cases. Drawing them needs matplotlib."""

from ._attribution import AttributionDisplay
from ._bounds import BoundsDisplay
from ._graph import GraphDisplay
from ._percentile import PercentileDisplay

__all__ = ["AttributionDisplay", "BoundsDisplay", "GraphDisplay", "PercentileDisplay"]
