"""Plots of graphs, bounds, worst cases and forecasts. Drawing them needs matplotlib."""

from ._attribution import AttributionDisplay
from ._bounds import BoundsDisplay
from ._forest import ForestDisplay
from ._graph import GraphDisplay
from ._percentile import PercentileDisplay
from ._timeline import TimelineDisplay

__all__ = [
    "AttributionDisplay",
    "BoundsDisplay",
    "ForestDisplay",
    "GraphDisplay",
    "PercentileDisplay",
    "TimelineDisplay",
]
