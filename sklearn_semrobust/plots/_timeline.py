"""A policy's value in each logged period, and the fan of its forecasts ahead."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from .._inputs.environments.times import as_date, as_times, label_of_time, periods_ahead
from .._inputs.messages import check_count, check_number, held_warnings, listing, one_or_several
from .._state import Attributes, Description, Floats, Forecast, Timeline
from ._canvas import BLUE, GREY, ORANGE, check_axes, font_size, new_axes, size_of
from ._sources import Forecaster, checked_forecasts, checked_intervals, interval_table
from ._text import PLAIN, plain_legend, plain_numbers, spelled, wrap

BANDS = (0.5, 0.8, 0.95)
# The opacity of all the bands together.
DARKEST = 0.55
# In steps. The line joins periods that are no further apart, as those around a weekend are.
GAP = 3.5
FEWEST_AHEAD, MOST_AHEAD = 3, 28


class TimelineDisplay:
    """Each logged period's estimate with its interval, and a fan of forecasts for those ahead.

    Parameters
    ----------
    table : pandas.DataFrame
        A row for each logged period, with the columns ``estimate``, ``lower`` and ``upper``. Its
        index has the times, as numbers or dates, and its name labels the horizontal axis.
    forecasts : dict
        The Forecast for each period ahead, by its time.
    level : float, default=0.9
        The level of the intervals in `table`.
    bands : sequence of float, default=(0.5, 0.8, 0.95)
        The levels of the fan's intervals. Each holds one period's value, not the whole path.
    value_label : str, default="Mean reward"
        The label of the vertical axis.
    title : str, default=""
        What the series is of. It heads the legend.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    """

    def __init__(
        self,
        table: pd.DataFrame,
        forecasts: dict[Any, Forecast],
        *,
        level: float = 0.9,
        bands: Any = BANDS,
        value_label: str = "Mean reward",
        title: str = "",
    ) -> None:
        self.table = table
        self.forecasts = forecasts
        self.level = level
        self.bands = bands
        self.value_label = value_label
        self.title = title

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        policy: Any = None,
        *,
        reference: Any = None,
        environment: Any = None,
        horizon: int | None = None,
        level: float = 0.9,
        bands: Any = BANDS,
        ax: Any = None,
    ) -> Self:
        """Forecast a policy in each logged period, given all the logs, and in the next ones.

        Parameters
        ----------
        estimator : SEMRobustEvaluator or SEMRobustPolicy
            Fitted with a `time`, and perhaps frozen or in a search or a Pipeline.
        policy : object, default=None
            In any form that `SEMRobustEvaluator.evaluate` takes. By default the estimator's own:
            an evaluator's `policy`, or the one that was learned.
        reference : object, default=None
            Another policy, or "logging". The plot is then of the difference from it.
        environment : dict, default=None
            Attributes other than the time. Of stores by weeks, ``{"store": "Leeds"}`` follows that
            store. Without a logged store's name, the plot is of a new store in each week, so its
            intervals include how stores differ. A logged series keeps its own past, and any
            further attributes describe its periods ahead.
        horizon : int, default=None
            The number of periods ahead. By default a quarter of those logged, from 3 to 28.
        level : float, default=0.9
            The level of the logged periods' intervals.
        bands : sequence of float, default=(0.5, 0.8, 0.95)
            The levels of the fan's intervals.
        ax : matplotlib.axes.Axes, default=None
            As for `plot`.

        Returns
        -------
        TimelineDisplay
        """
        check_axes(ax)
        check_number("level", level, 0, 1, closed=False)
        _widest_first(bands)
        source = Forecaster.of(estimator, policy, reference)
        series = Series(source, environment)
        ahead = series.ahead(horizon)
        forecasts = dict(zip(ahead, source.forecasts(ahead.values()), strict=True))
        with held_warnings():  # the forecasts have given them
            past = series.past()
            index = pd.Index(list(past), name=series.timeline.name)
            table = interval_table(source.forecasts(past.values()), index, level)
        title = series.title(all(it.logged is not None for it in past.values()))
        return cls(
            table, forecasts, level=level, bands=bands, value_label=source.value_label, title=title
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the periods in `ax`, or by default in a new figure. The legend goes above them."""
        check_axes(ax)
        table, bands, em = checked_intervals(self.table), _widest_first(self.bands), font_size()
        forecasts = checked_forecasts("forecasts", self.forecasts, "period ahead")
        times, is_date, zone = _on_axis([*table.index, *forecasts])
        past, ahead = np.split(times, [len(table)])
        ax = new_axes(72 * em, 36 * em) if ax is None else ax
        width = size_of(ax)[0]

        step = np.median(np.diff(np.unique(times)))
        dot = float(np.clip(0.8 * width * step / np.ptp(times), em / 5, em / 2))
        ax.vlines(past, table["lower"], table["upper"], color=BLUE, lw=dot / 4, alpha=0.6)
        [dots] = ax.plot(past, table["estimate"], "o", color=BLUE, ms=dot, mew=0)
        ax.plot(*_joined(past, table["estimate"].to_numpy(), step), color=BLUE, lw=0.7, alpha=0.5)
        key = {f"estimate, with its {100 * self.level:g}% interval": dots}
        key |= _fan(ax, dict(zip(ahead, forecasts.values(), strict=True)), bands, step)
        if ax.dataLim.y0 < 0 < ax.dataLim.y1:
            ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--", zorder=0.9)
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "alignment": "left"}
        columns = 2 if width > 48 * em else 1
        options = {"ncols": columns, "markerscale": em / 2 / dot, **place}
        legend = plain_legend(ax, list(key.values()), list(key), **options)
        legend.set_title(wrap(self.title, max(int(1.3 * width / em), 20)), {"weight": "bold"})
        legend.get_title().set(**PLAIN)
        name = "Time" if table.index.name is None else table.index.name
        # It keeps clear of the date in the corner.
        ax.set_xlabel(wrap(name, max(int(1.6 * width / em) - 32, 16)), **PLAIN)
        ax.set_ylabel(self.value_label, **PLAIN)
        plain_numbers(ax.xaxis)
        plain_numbers(ax.yaxis)
        if is_date:
            _date_ticks(ax, zone, width / em)
        else:
            digits = len(f"{np.abs(times).max():.0f}") + 4
            bins = int(np.clip(width / em / digits, 2, 8))
            ax.locator_params(axis="x", nbins=bins, integer=not (times % 1).any())
        ax.margins(x=0.02)
        ax.spines[["right", "top"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return self


class Series:
    """The descriptions of the periods `ahead` and of the `past`, by their times, and a `title`."""

    def __init__(self, source: Forecaster, environment: Any) -> None:
        self.source, self.attributes = source, source.fits[0].sem.attributes
        self.timeline = _timeline(self.attributes)
        self.given = _checked(environment, self.timeline, self.attributes)
        self.periods = np.unique(self.timeline.values)

    def ahead(self, horizon: int | None) -> dict[Any, Description]:
        if horizon is None:
            horizon = min(max(len(self.periods) // 4, FEWEST_AHEAD), MOST_AHEAD)
        check_count("horizon", horizon, 1)
        return self._read(self.given, periods_ahead(self.timeline, horizon))

    def past(self) -> dict[Any, Description]:
        """The series' own logged periods, or else a new environment in every one."""
        times = self.timeline.values
        named = {name: it for name, it in self.given.items() if name in self.attributes.keys}
        if len(self.periods) == len(times) and not named:
            return {
                label_of_time(self.timeline, times[it]): Description(logged=int(it))
                for it in times.argsort()
            }
        # The other attributes of a logged series may have changed, so they describe its future.
        for given in named, self.given:
            found = self._read(given, self.periods)
            if logged := {time: it for time, it in found.items() if it.logged is not None}:
                return logged
        return found

    def title(self, is_logged: bool) -> str:
        said = ", ".join(f"{name} = {spelled(it)}" for name, it in self.given.items())
        if is_logged:
            return (
                said
                if set(self.given) & set(self.attributes.keys) or not said
                else f"Ahead: {said}"
            )
        keys = [it for it in self.attributes.keys if it != self.timeline.name]
        subject = f"A new {keys[0] if len(keys) == 1 else 'environment'}"
        if len(keys) == 1 and list(self.given) == keys:
            return f"{subject}: {spelled(self.given[keys[0]])}"
        return f"{subject} with {said}" if said else f"{subject}, in each period"

    def _read(self, given: dict[Any, Any], times: Any) -> dict[Any, Description]:
        labels = [label_of_time(self.timeline, it) for it in times]
        found = self.source.read([{**given, self.timeline.name: it} for it in labels])
        return dict(zip(labels, found, strict=True))


def _timeline(attributes: Attributes) -> Timeline:
    if attributes.time is None:
        raise ValueError(
            "A timeline needs the environments' time. Fit the bounds with time=..., or use "
            "ForestDisplay for environments that have no order."
        )
    return attributes.time


def _checked(environment: Any, timeline: Timeline, attributes: Attributes) -> dict[Any, Any]:
    if environment is None:
        return {}
    if not isinstance(environment, Mapping | pd.Series):
        name = next((it for it in attributes.keys if it != timeline.name), "attribute")
        raise TypeError(
            f"environment must be a dict that picks one series, such as {{{name!r}: ...}}; got "
            f"{environment!r}."
        )
    if timeline.name in environment:
        raise ValueError(
            f"environment names the time {timeline.name!r}, which the plot runs along. Leave it "
            "out, and set horizon for how far to look ahead."
        )
    return dict(environment.items())


def _widest_first(bands: Any) -> list[float]:
    levels = one_or_several(bands)
    for level in levels or [bands]:
        check_number("Each of bands", level, 0, 1, closed=False)
    return sorted(set(levels), reverse=True)


def _on_axis(labels: list[Any]) -> tuple[Floats, bool, Any]:
    """As `as_times`, but with dates in matplotlib's units."""
    from matplotlib.dates import date2num

    times, is_date, zone = as_times(labels)
    if (faulty := np.isnan(times) | pd.Index(times).duplicated()).any():
        raise ValueError(
            "The index of table and the keys of forecasts must be distinct times, either all "
            f"numbers or all dates. Replace {listing(labels[it] for it in np.flatnonzero(faulty))}."
        )
    return np.array([date2num(as_date(it)) for it in labels]) if is_date else times, is_date, zone


def _joined(times: Floats, values: Floats, step: float) -> Floats:
    """The line through the periods, which breaks at gaps."""
    order = times.argsort()
    gaps = np.flatnonzero(np.diff(times[order]) > GAP * step) + 1
    return np.insert(np.array([times[order], values[order]]), gaps, np.nan, axis=1)


def _fan(ax: Any, ahead: dict[float, Forecast], bands: list[float], step: float) -> dict[str, Any]:
    """Returns the legend's entry."""
    edges = sorted(ahead)
    forecasts = [ahead[it] for it in edges]
    if len(edges) == 1:  # it needs a width too
        edges, forecasts = [edges[0] - step / 2, edges[0] + step / 2], 2 * forecasts
    alpha = 1 - (1 - DARKEST) ** (1 / len(bands))
    for level in bands:
        lower, upper = np.transpose([it.interval(level) for it in forecasts])
        band = ax.fill_between(edges, lower, upper, color=ORANGE, alpha=alpha, lw=0)
    [line] = ax.plot(edges, [it.mean for it in forecasts], color=ORANGE, lw=1.5)
    shares = ", ".join(f"{100 * it:g}%" for it in reversed(bands))
    return {f"forecast, with {shares} bands": (band, line)}


def _date_ticks(ax: Any, zone: Any, width: float) -> None:
    """`width` is in ems."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    zone = "UTC" if zone is None else zone  # as matplotlib takes dates without one
    locator = AutoDateLocator(zone, minticks=3, maxticks=int(np.clip(width / 5, 7, 12)))
    ax.xaxis_date(zone)
    ax.xaxis.set_major_locator(locator)
    formatter = ConciseDateFormatter(locator, zone, usetex=False)
    # A day names its month, or it would seem to be of the last one, which the corner shows.
    formatter.formats[2] = formatter.zero_formats[2] = "%d\n%b"
    formatter.offset_formats[2] = "%Y"
    ax.xaxis.set_major_formatter(formatter)
    ax.xaxis.get_offset_text().set(**PLAIN)
