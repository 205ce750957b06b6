"""Plots of graphs, bounds, worst cases and forecasts. Drawing them needs matplotlib."""

from ._attribution import AttributionDisplay
from ._backtest import BacktestDisplay
from ._bounds import BoundsDisplay
from ._forest import ForestDisplay
from ._graph import GraphDisplay
from ._percentile import PercentileDisplay
from ._pilot import PilotDisplay
from ._timeline import TimelineDisplay

__all__ = [
    "AttributionDisplay",
    "BacktestDisplay",
    "BoundsDisplay",
    "ForestDisplay",
    "GraphDisplay",
    "PercentileDisplay",
    "PilotDisplay",
    "TimelineDisplay",
]
