"""A policy's value in each logged environment, above the forecast for a new one."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from .._inputs.messages import check_count, check_named, check_number, listing
from .._state import Attribute, Attributes, Description, Forecast
from ._canvas import (
    BLUE,
    GREY,
    ORANGE,
    SMALLEST_FONT,
    check_axes,
    font_size,
    new_axes,
    size_of,
    warn_if_cramped,
)
from ._forest_rows import LABEL_WIDTH, MOST_NAMED, Rows, arrange
from ._sources import Forecaster, checked_forecasts, checked_intervals, interval_table, summary
from ._text import PLAIN, largest_extent, plain_legend, plain_numbers, spelled, wrap

# In ems. A taller plot has its scale at the top too.
TALL = 60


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
    groups : array-like, default=None
        The group of each row of `table`. A Series is matched by its index, and its name is shown.
    group_forecasts : dict, default=None
        For each of the `groups`, the Forecast for a new environment in it.
    chronological : bool, default=False
        Whether `table` is in the order of time, and the forecasts are of the next period. The rows
        then keep their order. `from_estimator` sets it for an estimator with a `time`.
    max_names : int, default=120
        The most environments that are named.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure

    Notes
    -----
    With more than `max_names` environments, or in axes that are too small for the names, the rows
    close up, and only the groups are named, or else the top and the bottom environment.
    """

    # For displays that were pickled without them.
    groups: Any = None
    group_forecasts: Any = None
    chronological: bool = False
    max_names: int = MOST_NAMED

    def __init__(
        self,
        table: pd.DataFrame,
        forecast: Forecast,
        *,
        level: float = 0.9,
        value_label: str = "Mean reward",
        groups: Any = None,
        group_forecasts: Any = None,
        chronological: bool = False,
        max_names: int = MOST_NAMED,
    ) -> None:
        self.table = table
        self.forecast = forecast
        self.level = level
        self.value_label = value_label
        self.groups = groups
        self.group_forecasts = group_forecasts
        self.chronological = chronological
        self.max_names = max_names

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        policy: Any = None,
        *,
        reference: Any = None,
        level: float = 0.9,
        by: Any = "auto",
        max_names: int = MOST_NAMED,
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
        by : name, "auto" or None, default="auto"
            A categorical attribute that groups the environments, such as their country. Beside each
            group's heading is the forecast for a new environment in it. "auto" takes the outer
            column of ``environment=[...]``, and no groups if that is a single column.
        max_names : int, default=120
            The most environments that are named. With more, the rows close up.
        ax : matplotlib.axes.Axes, default=None
            As for `plot`.

        Returns
        -------
        ForestDisplay
        """
        check_axes(ax)
        check_number("level", level, 0, 1, closed=False)
        check_count("max_names", max_names, 0)
        source = Forecaster.of(estimator, policy, reference)
        if not (labels := source.fits[0].sem.schema.environments):
            raise ValueError("A forest plot needs environments. Fit with environment=...")
        index = pd.Index(labels, name="environment", tupleize_cols=False)
        asked, groups = [Description(logged=it) for it in (None, *range(len(labels)))], None
        if (column := _grouping(source.fits[0].sem.attributes, by)) is not None:
            members = [column.levels[int(it)] for it in column.values]
            groups = pd.Series(members, index, dtype=object, name=column.name)
            asked += source.read([{column.name: it} for it in groups.unique()])
        new, *others = source.forecasts(asked)
        logged, grouped = others[: len(labels)], others[len(labels) :]
        table = interval_table(logged, index, level)
        if (timeline := source.fits[0].sem.attributes.time) is not None:
            table = table.iloc[timeline.values.argsort(kind="stable")]
        return cls(
            table,
            new,
            level=level,
            value_label=source.value_label,
            groups=groups,
            group_forecasts=None
            if groups is None
            else dict(zip(groups.unique(), grouped, strict=True)),
            chronological=timeline is not None,
            max_names=max_names,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the environments by estimate or by time in `ax`, or by default in a new figure."""
        check_axes(ax)
        check_count("max_names", self.max_names, 0)
        (tables, forecasts), em = self._sorted(), font_size()
        blocks = [self._block(group, part.index) for group, part in tables.items()]
        rows = arrange(blocks, self.max_names, self.chronological)
        width = largest_extent(list(rows.labels.values()), em)[0]
        size = 40 * em + width, (rows.height + 10) * em
        if ax is None:
            ax = new_axes(*size)
        else:
            room = size_of(ax)[1] / em
            rows = arrange(blocks, self.max_names, self.chronological, room, SMALLEST_FONT / em)
            em *= min(room / rows.height, 1)
            warn_if_cramped(em, size)

        table, (low, high) = pd.concat(tables.values()), self.forecast.interval(self.level)
        ax.axvspan(low, high, color=ORANGE, alpha=0.08, lw=0)
        line, dot = (1.3, em / 2) if rows.is_named else (0.7, em / 4)
        ax.hlines(rows.sites, table["lower"], table["upper"], color=BLUE, lw=line)
        [dots] = ax.plot(table["estimate"], rows.sites, "o", color=BLUE, ms=dot)
        key = {f"estimate, with its {100 * self.level:g}% interval": dots}
        name = getattr(self.groups, "name", None)
        subject = "next period" if self.chronological else "a new environment"
        of_group = wrap(f"{subject}, by {'group' if name is None else name}", LABEL_WIDTH)
        for forecast, row in zip(forecasts, rows.headings, strict=bool(forecasts)):
            key[of_group] = self._diamond(ax, forecast, row, ORANGE + "44")
        figures = summary(self.forecast, self.level)
        key[f"forecast: {figures}"] = self._diamond(ax, self.forecast, max(rows.labels), ORANGE)
        if ax.dataLim.x0 < 0 < ax.dataLim.x1:
            ax.axvline(0, color=GREY, linewidth=0.8, linestyle="--", zorder=0.9)
        is_tall = rows.height > TALL
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "fontsize": em}
        pad = 2 * font_size() / em if is_tall else 0.5
        plain_legend(ax, list(key.values()), list(key), borderaxespad=pad, **place)
        _label_rows(ax, rows, em)
        ax.set_xlabel(self.value_label, **PLAIN)
        ax.locator_params(axis="x", nbins=6 if len(figures) < 30 else 3)
        if is_tall:
            ax.tick_params(axis="x", top=True, labeltop=True)
            ax.grid(True, axis="x", color=GREY, alpha=0.2)
        plain_numbers(ax.xaxis)
        ax.spines[["left", "right"]].set_visible(False)
        ax.spines["top"].set_visible(is_tall)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _diamond(self, ax: Any, forecast: Forecast, row: float, fill: str) -> Any:
        (low, high), mean = forecast.interval(self.level), forecast.mean
        heights = row + 0.45 * np.r_[0, 1, 0, -1]
        return ax.fill([low, mean, high, mean], heights, fc=fill, ec=ORANGE, lw=0.8)[0]

    def _block(self, group: Any, names: pd.Index) -> tuple[str | None, list[Any]]:
        if self.groups is None:
            return None, list(names)
        name = getattr(self.groups, "name", None)
        prefix = "" if name is None or isinstance(group, str) else f"{name} = "
        return prefix + spelled(group), [_without(group, it) for it in names]

    def _sorted(self) -> tuple[dict[Any, pd.DataFrame], list[Forecast]]:
        """Each group's rows, and the groups' forecasts if there are any, from the highest down."""
        table = checked_intervals(self.table)
        if not isinstance(self.forecast, Forecast):
            raise TypeError(
                f"forecast must be a Forecast; got {type(self.forecast).__name__}. Get one from "
                "SEMRobustEvaluator.forecast."
            )
        codes, groups = pd.factorize(self._members())
        if not self.chronological:
            rank = np.argsort(-table["estimate"].to_numpy(), kind="stable")
            table, codes = table.iloc[rank], codes[rank]
        tables = {group: table[codes == code] for code, group in enumerate(groups)}
        if self.group_forecasts is None:
            return dict(sorted(tables.items(), key=lambda it: -it[1]["estimate"].mean())), []
        forecasts = checked_forecasts("group_forecasts", self.group_forecasts, "group")
        if self.groups is None or set(forecasts) != set(tables):
            raise ValueError(
                f"group_forecasts is of {listing(forecasts)}. Give groups with the same labels."
            )
        order = sorted(tables, key=lambda it: -forecasts[it].mean)
        return {it: tables[it] for it in order}, [forecasts[it] for it in order]

    def _members(self) -> pd.Series:
        members = pd.Series([0] * len(self.table) if self.groups is None else self.groups)
        if isinstance(self.groups, pd.Series) and not members.index.equals(self.table.index):
            members = members.reindex(self.table.index)
        if len(members) != len(self.table) or members.isna().any():
            raise ValueError(
                f"groups needs a label for each of the {len(self.table)} rows of table. If it is a "
                "Series, give it the index of table."
            )
        return members


def _grouping(attributes: Attributes, by: Any) -> Attribute | None:
    columns = {it.name: it for it in attributes.columns if it.levels}
    if isinstance(by, str) and by == "auto":
        own = (columns[it] for it in attributes.keys if it in columns)
        return next((it for it in own if 1 < len(it.levels) < len(it.values)), None)
    if by is None:
        return None
    if not isinstance(by, Hashable):
        raise TypeError(
            f"by must name one column of X; got {type(by).__name__}. For groups of your own, use "
            "ForestDisplay(display.table, display.forecast, groups=...)."
        )
    if not columns:
        raise ValueError(
            f"by names {by!r}, but the environments have no categorical attribute. Fit with a "
            "column that is constant within each, in categorical= if it holds numbers."
        )
    if any(it.name == by and not it.levels for it in attributes.columns):
        raise ValueError(
            f"by names {by!r}, which holds numbers or dates, not groups. Fit with it in "
            "categorical=, or with a column that bins it."
        )
    check_named("by", [by], list(columns), "categorical attribute of the environments")
    return columns[by]


def _without(group: Any, name: Any) -> Any:
    """A name need not repeat its heading."""
    if not isinstance(name, tuple) or len(name) < 2 or group not in name:
        return name
    return name[: name.index(group)] + name[name.index(group) + 1 :]


def _label_rows(ax: Any, rows: Rows, em: float) -> None:
    ax.set_yticks(list(rows.labels), list(rows.labels.values()), fontsize=em, **PLAIN)
    for row, label in zip(rows.labels, ax.get_yticklabels(), strict=True):
        if row in rows.headings:
            label.set_fontweight("bold")
    for rule in rows.rules:
        ax.axhline(rule, color=GREY, linewidth=0.5, alpha=0.5)
    ax.set_ylim(rows.height, -0.5)
    ax.tick_params(axis="y", length=0)
