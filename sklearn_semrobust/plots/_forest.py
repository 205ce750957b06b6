"""A policy's value in each logged environment, above the forecast for a new one."""

from typing import Any, Self

import numpy as np
import pandas as pd

from .._bounds import fit_of
from .._evaluator import SEMRobustEvaluator
from .._inputs.messages import check_number, listing
from .._options.seeds import draw_seed
from .._policy import SEMRobustPolicy
from .._results.forecasts import forecasts_everywhere
from .._state import Forecast
from ._canvas import (
    BLUE,
    GREY,
    ORANGE,
    check_axes,
    font_size,
    new_axes,
    size_of,
    warn_if_cramped,
)
from ._sources import check_table, find_fitted
from ._text import PLAIN, decimals, extent, plain_legend, plain_numbers, with_minus, wrap

LABEL_WIDTH = 36
COLUMNS = ["estimate", "lower", "upper"]
NEW = "new environment"
# Beyond this many environments, the rows close up and go without labels.
MOST_LABELLED = 40
# In ems.
ROW_HEIGHT, CROWD_HEIGHT, FORECAST_HEIGHT = 1.4, 30, 3.2


class ForestDisplay:
    """Each logged environment's estimate with its interval, and the forecast for a new one.

    Parameters
    ----------
    table : pandas.DataFrame
        A row for each environment, with the columns ``estimate``, ``lower`` and ``upper``.
    forecast : Forecast
        That for a new environment.
    level : float, default=0.9
        The level of the intervals in `table`, and of the forecast's.
    value_label : str, default="Mean reward"
        The label of the horizontal axis.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    """

    def __init__(
        self,
        table: pd.DataFrame,
        forecast: Forecast,
        *,
        level: float = 0.9,
        value_label: str = "Mean reward",
    ) -> None:
        self.table = table
        self.forecast = forecast
        self.level = level
        self.value_label = value_label

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        policy: Any = None,
        *,
        reference: Any = None,
        level: float = 0.9,
        ax: Any = None,
    ) -> Self:
        """Forecast a policy in every environment, each given its own rows, and in a new one.

        Parameters
        ----------
        estimator : SEMRobustEvaluator or SEMRobustPolicy
            Fitted, and perhaps frozen or in a search or a Pipeline.
        policy : object, default=None
            In any form that `SEMRobustEvaluator.evaluate` takes. By default the estimator's own:
            an evaluator's `policy`, or the one that was learned.
        reference : object, default=None
            Another policy, or "logging". The plot is then of the difference from it.
        level : float, default=0.9
            The level of the intervals.
        ax : matplotlib.axes.Axes, default=None
            As for `plot`.

        Returns
        -------
        ForestDisplay
        """
        check_axes(ax)
        check_number("level", level, 0, 1, closed=False)
        found = find_fitted(estimator, (SEMRobustEvaluator, SEMRobustPolicy))
        if policy is None:
            policy = found if isinstance(found, SEMRobustPolicy) else found.policy
        fit, seed = fit_of(found.bounds_), draw_seed(found.random_state)
        if not (labels := fit.sem.schema.environments):
            raise ValueError("A forest plot needs environments. Fit with environment=...")
        new, *logged = forecasts_everywhere(fit, policy, reference, seed)
        index = pd.Index(labels, name="environment", tupleize_cols=False)
        table = pd.DataFrame([(it.mean, *it.interval(level)) for it in logged], index, COLUMNS)
        label = "Mean reward" if reference is None else "Lead in mean reward"
        return cls(table, new, level=level, value_label=label).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the environments from highest to lowest in `ax`, or by default in a new figure."""
        check_axes(ax)
        table, em = self._sorted(), font_size()
        (low, high), mean = self.forecast.interval(self.level), self.forecast.mean
        crowded = len(table) > MOST_LABELLED
        labels = [] if crowded else [wrap(name, LABEL_WIDTH) for name in table.index]
        # The vertical axis counts points, so that each row has the height that its label needs.
        heights = np.full(len(table), CROWD_HEIGHT * em / len(table))
        if not crowded:
            heights = np.maximum([extent(it, em)[1] + em / 4 for it in labels], ROW_HEIGHT * em)
        rows, total = np.cumsum(heights) - heights / 2, heights.sum() + FORECAST_HEIGHT * em
        last, half = total - FORECAST_HEIGHT * em / 2, em / 2
        size = 40 * em + max(extent(it, em)[0] for it in (*labels, NEW)), total + 8 * em
        if ax is None:
            ax = new_axes(*size)
        else:
            em *= min(size_of(ax)[1] / total, 1)
            warn_if_cramped(em, size)

        ax.axvspan(low, high, color=ORANGE, alpha=0.08, lw=0)
        ax.hlines(rows, table["lower"], table["upper"], color=BLUE, lw=0.7 if crowded else 1.3)
        [dots] = ax.plot(table["estimate"], rows, "o", color=BLUE, ms=em / (4 if crowded else 2))
        [diamond] = ax.fill([low, mean, high, mean], last + half * np.r_[0, 1, 0, -1], color=ORANGE)
        if min(low, table["lower"].min()) < 0 < max(high, table["upper"].max()):
            ax.axvline(0, color=GREY, linewidth=0.8, linestyle="--", zorder=0.9)
        if crowded:
            rows, labels = np.array([rows.mean()]), [f"{len(table)} logged\nenvironments"]
        ax.set_yticks([*rows, last], [*labels, NEW], fontsize=em, **PLAIN)
        form = f"z.{decimals(high - low or abs(mean), 2)}f"
        figures = with_minus(f"{mean:{form}}, from {low:{form}} to {high:{form}}")
        key = [f"estimate, with its {100 * self.level:g}% interval", f"forecast: {figures}"]
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "fontsize": em}
        plain_legend(ax, [dots, diamond], key, **place)
        ax.set_ylim(total, -half)
        ax.set_xlabel(self.value_label, **PLAIN)
        ax.locator_params(axis="x", nbins=6 if len(figures) < 30 else 3)
        plain_numbers(ax.xaxis)
        ax.tick_params(axis="y", length=0)
        ax.spines[["left", "right", "top"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _sorted(self) -> pd.DataFrame:
        check_table("table", self.table, COLUMNS, "that of from_estimator")
        if not isinstance(self.forecast, Forecast):
            raise TypeError(
                f"forecast must be a Forecast; got {type(self.forecast).__name__}. Get one from "
                "SEMRobustEvaluator.forecast."
            )
        table = self.table[COLUMNS].astype(float)
        if (faulty := ~np.isfinite(table).all(axis=1) | (table["lower"] > table["upper"])).any():
            raise ValueError(
                f"The rows {listing(table.index[faulty])} of table need finite figures, with lower "
                "at most upper."
            )
        return table.sort_values("estimate", ascending=False, kind="stable")
