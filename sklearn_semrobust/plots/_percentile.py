"""Worst-case values against the size of the uncertainty set."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd

from .._inputs.messages import listing
from .._studies.sweep import sweep_percentiles
from ._canvas import GREY, check_axes, font_size, new_axes
from ._sources import check_table
from ._text import PLAIN, largest_extent, plain_legend, plain_numbers, wrap

LABEL_WIDTH, LEGEND_ROWS = 28, 16
# Their counts share no factor, so that each pair is unique among 36 policies.
MARKERS, DASHES = "osD^vPX<>", ("-", "--", "-.", ":")


class PercentileDisplay:
    """Each policy's worst-case value against the percentile that sizes the uncertainty set.

    A hollow marker is a value that was attained but not proved lowest.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `sweep_percentiles`. It needs the columns ``percentile``, ``policy`` and
        ``worst_case``.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    lines_ : dict
        Each policy's line, by name.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, ax: Any = None, **options: Any
    ) -> Self:
        """Run `sweep_percentiles`, and plot its table.

        Parameters
        ----------
        estimator : SEMBoundEstimator or SEMRobustEvaluator
            It need not be fitted.
        X, y : array-like
            The logs and their rewards.
        ax : matplotlib.axes.Axes, default=None
            As for `plot`.
        **options
            Those of `sweep_percentiles`, such as `policies` and `percentiles`.

        Returns
        -------
        PercentileDisplay
        """
        check_axes(ax)
        return cls(sweep_percentiles(estimator, X, y, **options)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the lines in `ax`, or by default in a new figure. The legend goes to their right."""
        check_axes(ax)
        from matplotlib.lines import Line2D

        curves, em = self._curves(), font_size()
        labels = [wrap(name, LABEL_WIDTH) for name in curves]
        searched = not all(rows["exact"].all() for rows in curves.values())
        labels += ["hollow: not proved lowest"] * searched
        n_columns = math.ceil(len(labels) / LEGEND_ROWS)
        if ax is None:
            width, height = largest_extent(labels, em)
            tall = math.ceil(len(labels) / n_columns) * (height + em / 2) + 6 * em
            ax = new_axes(40 * em + n_columns * (width + 6 * em), max(30 * em, tall))
        self.lines_, handles = {}, []
        for index, (name, rows) in enumerate(curves.items()):
            x, y, exact = (rows[it].to_numpy() for it in ("percentile", "worst_case", "exact"))
            marker, dashes = MARKERS[index % len(MARKERS)], DASHES[index % len(DASHES)]
            style: dict[str, Any] = {"marker": marker, "ls": dashes}
            [line] = ax.plot(x, y, markevery=exact.tolist(), **style)
            style["color"] = line.get_color()
            ax.plot(x[~exact], y[~exact], **style | {"ls": "", "mfc": ax.get_facecolor(), "mew": 1})
            self.lines_[name] = line
            handles.append(Line2D([], [], **style))
        handles += [Line2D([], [], ls="", marker="o", mfc="none", mew=1, color=GREY)] * searched
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": n_columns}
        plain_legend(ax, handles, labels, handlelength=3, **place)
        ax.set_xlabel("Percentile (size of the uncertainty set)", **PLAIN)
        ax.set_ylabel("Worst-case mean reward", **PLAIN)
        plain_numbers(ax.xaxis)
        plain_numbers(ax.yaxis)
        ax.spines[["right", "top"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _curves(self) -> dict[Any, pd.DataFrame]:
        columns = ["percentile", "policy", "worst_case"]
        check_table("table", self.table, columns, "that of sweep_percentiles")
        table = self.table.astype({"percentile": float, "worst_case": float})
        if (faulty := ~np.isfinite(table[["percentile", "worst_case"]]).all(axis=1)).any():
            raise ValueError(
                f"The rows {listing(table.index[faulty])} of table need a finite percentile and "
                "worst_case."
            )
        table["exact"] = table["exact"].astype(bool) if "exact" in table else True
        groups = table.groupby("policy", sort=False, dropna=False, observed=True)
        return {name: rows.sort_values("percentile") for name, rows in groups}
