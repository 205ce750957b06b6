"""A pilot's value against its size."""

from typing import Any, Self

import pandas as pd

from .._evaluator import SEMRobustEvaluator
from ._canvas import BLUE, GREY, check_axes, font_size, new_axes, size_of
from ._sources import check_table, find_fitted
from ._text import PLAIN, plain_legend, plain_numbers, spelled, wrap

# Sizes that span a larger factor get a logarithmic axis.
WIDE_SPAN = 30


class PilotDisplay:
    """What a pilot adds to the mean reward, against its size, below what certainty would add.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `SEMRobustEvaluator.pilot_value`. It needs the sizes as its index, and the
        column ``gain``.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    @classmethod
    def from_estimator(
        cls, estimator: Any, policies: Any, sizes: Any, *, environment: Any = None, ax: Any = None
    ) -> Self:
        """Run `SEMRobustEvaluator.pilot_value`, and plot its table.

        Parameters
        ----------
        estimator : SEMRobustEvaluator
            Fitted, and perhaps frozen or in a search or a Pipeline.
        policies, sizes, environment
            As for `SEMRobustEvaluator.pilot_value`.
        ax : matplotlib.axes.Axes, default=None
            As for `plot`.

        Returns
        -------
        PilotDisplay
        """
        check_axes(ax)
        evaluator = find_fitted(estimator, (SEMRobustEvaluator,))
        return cls(evaluator.pilot_value(policies, sizes, environment=environment)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the curve in `ax`, or by default in a new figure. The legend goes above it."""
        check_axes(ax)
        check_table("table", self.table, ["gain"], "that of pilot_value")
        gains, found, em = self.table["gain"].sort_index(), self.table.attrs, font_size()
        ax = new_axes(48 * em, 32 * em) if ax is None else ax
        [line] = ax.plot(gains.index, gains.to_numpy(float), "o-", color=BLUE)
        key = {"after the pilot": line}
        if "perfect_gain" in found:
            key["with perfect knowledge"] = ax.axhline(found["perfect_gain"], color=GREY, ls="--")
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "alignment": "left"}
        width = size_of(ax)[0] / em
        legend = plain_legend(ax, list(key.values()), list(key), ncols=1 + (width > 32), **place)
        if "choice" in found:
            title = f"Without a pilot, choose: {spelled(found['choice'])}"
            legend.set_title(wrap(title, max(int(1.4 * width), 20)), {"weight": "bold"})
            legend.get_title().set(**PLAIN)
        plain_numbers(ax.xaxis)
        if gains.index.max() > WIDE_SPAN * gains.index.min() > 0:
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter("{x:,.0f}")
        plain_numbers(ax.yaxis)
        ax.set_ylim(bottom=0, top=1.08 * ax.dataLim.y1 or None)
        ax.set_xlabel("Rows in the pilot", **PLAIN)
        ax.set_ylabel("Gain in mean reward", **PLAIN)
        ax.spines[["right", "top"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return self
