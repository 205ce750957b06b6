"""Times as numbers, and the periods that follow the logged ones."""

import datetime as dt
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._state import Floats, Timeline
from ..columns import factorize

ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d(:\d\d){0,2}(\.\d+)?(Z|[+-]\d\d(:?\d\d)?)?)?)?")
ISO_WEEK = re.compile(r"\d{4}-W\d\d(-\d)?")
DAY = np.timedelta64(1, "D")
EPOCH = np.datetime64("1970-01-01", "us")
DAYS_IN_MONTH = 365.2425 / 12
# Over so many days, a weekday that never occurs is taken to be closed.
SEVERAL_WEEKS = 11


def as_date(value: Any) -> pd.Timestamp | None:
    """A date of any type, or None. Text must be ISO 8601, since the rest has several readings."""
    with suppress(ValueError):  # such as a 13th month
        if isinstance(value, pd.Period):
            return value.start_time
        if isinstance(value, str) and ISO_WEEK.fullmatch(value.strip()):
            return pd.Timestamp(dt.date.fromisoformat(value.strip()))
        if isinstance(value, str) and ISO_DATE.fullmatch(value.strip()):
            return pd.Timestamp(value.strip())
        if isinstance(value, dt.date | np.datetime64) and not pd.isna(value):
            return pd.Timestamp(value)
    return None


def as_days(value: Any, zone: Any = None) -> float | None:
    """Days since 1970 on the wall clock of `zone`, or else on the date's own."""
    if (date := as_date(value)) is None:
        return None
    if date.tz is not None:
        date = (date if zone is None else date.tz_convert(zone)).tz_localize(None)
    return float((date.to_datetime64().astype(EPOCH.dtype) - EPOCH) / DAY)


def as_number(value: Any) -> float | None:
    """A finite number, or None. A duration counts in days."""
    if isinstance(value, dt.timedelta | np.timedelta64):
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return None
    return float(value) if np.isfinite(float(value)) else None


def on_axis(value: Any, is_date: bool, zone: Any = None) -> float | None:
    return as_days(value, zone) if is_date else as_number(value)


def as_times(labels: Sequence[Any]) -> tuple[Floats, bool, Any]:
    """The labels as numbers, whether they are dates, and their zone.

    The first label decides between numbers and dates. Those of another kind give NaN.
    """
    is_date = as_date(labels[0]) is not None
    zones = {str(it.tz): it.tz for it in map(as_date, labels) if it is not None}
    zone = next(iter(zones.values())) if len(zones) == 1 else None
    return np.array([on_axis(it, is_date, zone) for it in labels], dtype=float), is_date, zone


def read_timeline(times: pd.Series) -> Timeline:
    """`times` has each environment's time, without gaps."""
    codes, labels = factorize(times, times.name)
    values, is_date, zone = as_times(labels)
    if np.isnan(values).any():
        raise ValueError(_unreadable(times.name, labels[np.isnan(values).argmax()]))
    if not np.ptp(values):
        raise ValueError(
            f"The time {times.name!r} is {labels[0]!r} in every row, and one period shows no "
            "drift. Add the logs of other periods, or leave time out."
        )
    step, following = _continued(np.unique(values), is_date, 1)
    return Timeline(times.name, values[codes], step, float(following[0]), is_date, zone)


def _unreadable(name: Hashable, label: Any) -> str:
    if isinstance(label, str):
        return (
            f"The time {name!r} holds text such as {label!r}, which is no unambiguous date. "
            "Convert it with pandas.to_datetime(..., format=...) or pandas.to_numeric, or write "
            "it as in '2027-01-31'."
        )
    return (
        f"The time {name!r} must hold either finite numbers or dates, but holds {label!r}. "
        "Replace such values, or convert it with pandas.to_numeric or pandas.to_datetime."
    )


def periods_ahead(timeline: Timeline, count: int) -> Floats:
    """The first periods after the logs."""
    return _continued(np.unique(timeline.values), timeline.is_date, count)[1]


def label_of_time(timeline: Timeline, value: float) -> Any:
    """A Timestamp in the logs' zone, or a number, which is an int if it is whole."""
    if not timeline.is_date:
        return int(value) if float(value).is_integer() else float(value)
    date = date_of(value)
    return date.tz_localize(timeline.zone, ambiguous=True, nonexistent="shift_forward")


def date_of(days: float) -> pd.Timestamp:
    # A float of days is not exact to the microsecond.
    return pd.Timestamp(EPOCH + np.timedelta64(round(days * 86_400_000), "ms"))


def _continued(periods: Floats, is_date: bool, count: int) -> tuple[float, Floats]:
    """The usual step of these sorted periods, and the next ones."""
    gaps = np.diff(periods)
    step = _usual(gaps)
    if is_date and step >= 28 and (monthly := _by_months(periods, count)) is not None:
        return monthly
    is_even = np.allclose(gaps, step)
    if not is_date or is_even or step >= 7 or np.ptp(periods) < SEVERAL_WEEKS:
        return step, periods[-1] + step * np.arange(1, count + 1)
    weekdays, ahead = set(np.floor(periods) % 7), [periods[-1]]
    for _ in range(count):
        ahead.append(ahead[-1] + step)
        while np.floor(ahead[-1] + 1e-8) % 7 not in weekdays:
            ahead[-1] += 1
    return step, np.array(ahead[1:])


def _usual(gaps: Floats) -> float:
    """A gap that occurs, and the shorter of two, since periods go missing but are not added."""
    return float(np.quantile(gaps, 0.5, method="lower"))


def _by_months(periods: Floats, count: int) -> tuple[float, Floats] | None:
    """As `_continued`, if all fall on the same day of their months, or on the last."""
    dates = pd.DatetimeIndex([date_of(it) for it in periods])
    day = 31 if dates.is_month_end.all() else int(dates.day.max())
    gaps = np.diff(12 * dates.year + dates.month)
    if not gaps.all() or (dates.day != np.minimum(day, dates.days_in_month)).any():
        return None
    months = int(_usual(gaps))
    ahead = [dates[-1] + pd.DateOffset(months=months * (it + 1), day=day) for it in range(count)]
    return months * DAYS_IN_MONTH, np.array([as_days(it) for it in ahead])
