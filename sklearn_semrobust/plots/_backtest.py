"""Each held-out environment's forecast, beside what was observed there."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._studies.backtest import backtest
from ._canvas import BLUE, GREY, ORANGE, check_axes, font_size, ink, new_axes, size_of
from ._sources import check_table
from ._text import PLAIN, largest_extent, plain_legend, plain_numbers, spelled, wrap

COLUMNS = ["mean", "lower", "upper", "observed", "observed_error", "quantile"]
TAIL, LABEL_WIDTH = 0.05, 28


class BacktestDisplay:
    """Each held-out site or period, its forecast, and the value that its logs show.

    A value is inside if its ``quantile`` is from 0.05 to 0.95. That allows for its own error, so
    it may lie a little beyond the band, which is of the true mean. Its bar is its own 90% interval.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `backtest`. Its rows are drawn from left to right, so sort it for another
        order. The verdict in its ``attrs`` heads the legend.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, policy: Any, *, ax: Any = None, **options: Any
    ) -> Self:
        """Run `backtest`, and plot its table.

        Parameters
        ----------
        estimator, X, y, policy
            As for `backtest`.
        ax : matplotlib.axes.Axes, default=None
            As for `plot`.
        **options
            Those of `backtest`, such as `reference` and `cv`.

        Returns
        -------
        BacktestDisplay
        """
        check_axes(ax)
        return cls(backtest(estimator, X, y, policy, **options)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the environments in `ax`, or by default in a new figure. The legend goes above."""
        check_axes(ax)
        check_table("table", self.table, COLUMNS, "that of backtest")
        mean, lower, upper, observed, error, quantile = self.table[COLUMNS].to_numpy(float).T
        labels, em = [wrap(spelled(it), LABEL_WIDTH) for it in self.table.index], font_size()
        ax = new_axes(72 * em, 36 * em + largest_extent(labels, em)[0]) if ax is None else ax
        places, width = np.arange(len(labels)), size_of(ax)[0]
        dot = float(np.clip(0.7 * width / len(places), em / 4, 0.6 * em))

        bands = ax.bar(places, upper - lower, 0.8, lower, color=BLUE, alpha=0.25, lw=0)
        means = ax.hlines(mean, places - 0.4, places + 0.4, color=BLUE, lw=1.5)
        key: dict[str, Any] = {"forecast, with its 90% interval": (bands[0], means)}
        inside, outside = abs(quantile - 0.5) <= 0.5 - TAIL, abs(quantile - 0.5) > 0.5 - TAIL
        for name, rows, colour, marker in ("in", inside, ink(), "o"), ("out", outside, ORANGE, "D"):
            at, values, reach = places[rows], observed[rows], ndtri(1 - TAIL) * error[rows]
            ax.vlines(at, values - reach, values + reach, color=colour, lw=dot / 5)
            [dots] = ax.plot(at, values, marker, color=colour, ms=dot, mew=0)
            key[f"observed: {name}side"] = dots
        ax.use_sticky_edges = False
        if ax.dataLim.y0 < 0 < ax.dataLim.y1:
            ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--", zorder=0.9)

        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "alignment": "left"}
        options = {"ncols": 3 if width > 48 * em else 1, "markerscale": 0.6 * em / dot, **place}
        legend = plain_legend(ax, list(key.values()), list(key), columnspacing=1, **options)
        title = self._title(int(inside.sum()), int(outside.sum()))
        legend.set_title(wrap(title, max(int(1.4 * width / em), 20)), {"weight": "bold"})
        legend.get_title().set(**PLAIN)
        _name_places(ax, labels, width, em)
        names = [str(it) for it in self.table.index.names if it is not None] or ["environment"]
        ax.set_xlabel(wrap(f"Held-out {', '.join(names)}", max(int(width / em), 16)), **PLAIN)
        ax.set_ylabel(self.table.attrs.get("quantity", "Value"), **PLAIN)
        plain_numbers(ax.yaxis)
        ax.set_xlim(-0.7, len(places) - 0.3)
        ax.spines[["right", "top"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _title(self, inside: int, outside: int) -> str:
        if not (count := inside + outside):
            return "No value was observed"
        title, found = f"{inside} of {count} inside ({inside / count:.0%})", self.table.attrs
        if {"verdict", "p_value"} <= found.keys():
            title += f", where 90% are due\n{found['verdict']} (p = {found['p_value']:.2g})"
        return title


def _name_places(ax: Any, labels: list[str], width: float, em: float) -> None:
    """Labels stand upright if they would touch, and are then thinned until they do not."""
    (wide, tall), room = largest_extent(labels, em), width / len(labels)
    turned = wide + em > room and wide > 2 * tall
    step = math.ceil((tall + em / 4 if turned else wide + em) / room)
    ax.set_xticks(range(0, len(labels), step), labels[::step], rotation=90 * turned, **PLAIN)
