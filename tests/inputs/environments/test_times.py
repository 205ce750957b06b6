"""Times of every type, and the calendar's next periods."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from described_logs import attributes_of, rows_for
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_semrobust._inputs.environments.times import label_of_time, periods_ahead

MONDAYS = pd.date_range("2027-03-15", periods=4, freq="7D")  # Europe's clocks change among them
FIRST = (dt.date(2027, 3, 15) - dt.date(1970, 1, 1)).days


def timeline_of(times):
    return attributes_of(rows_for({"when": times}), "when", "when")[1].time


@pytest.mark.parametrize(
    "times",
    [
        MONDAYS,
        MONDAYS.as_unit("s"),
        MONDAYS.tz_localize("Europe/London"),
        MONDAYS.date,
        MONDAYS.to_period("W"),
        MONDAYS.strftime("%Y-%m-%d"),
        MONDAYS.strftime("%G-W%V"),
        [it.isoformat() for it in MONDAYS.tz_localize("Europe/Paris")],
        pd.Categorical(MONDAYS),
        "date32[pyarrow]",
        "timestamp[us][pyarrow]",
    ],
)
def test_dates_of_any_type_are_days_on_the_wall_clock(times):
    if isinstance(times, str):
        pytest.importorskip("pyarrow")
        times = pd.Series(MONDAYS).astype(times)
    found = timeline_of(times)
    assert_array_equal(found.values, FIRST + 7 * np.arange(4))
    assert (found.step, found.following, found.is_date) == (7, FIRST + 28, True)
    assert label_of_time(found, found.following) == pd.Timestamp("2027-04-12", tz=found.zone)


@pytest.mark.parametrize("times", [[1, 3, 5, 11], pd.to_timedelta([1, 3, 5, 11], unit="D")])
def test_numbers_go_on_by_the_usual_gap(times):
    found = timeline_of(times)
    assert (found.step, found.following, found.is_date) == (2, 13, False)
    assert repr(label_of_time(found, 13.0)) == "13"


@pytest.mark.parametrize(
    "frequency", ["MS", "ME", "QS", "QE", "YS", "YE", "B", "D", "3D", "h", "W"]
)
@pytest.mark.parametrize("count", [13, 15, 26])
def test_the_next_periods_are_the_calendars(frequency, count):
    dates = pd.date_range("2027-01-04", periods=count + 8, freq=frequency)
    found = timeline_of(dates[:count])
    assert [label_of_time(found, it) for it in periods_ahead(found, 8)] == list(dates[count:])
    assert label_of_time(found, found.following) == dates[count]


def test_months_may_be_text_and_have_gaps():
    found = timeline_of(["2026-09", "2026-10", "2026-12", "2027-01"])
    assert label_of_time(found, found.following) == pd.Timestamp("2027-02-01")
    assert_allclose(found.step, 30.44, atol=0.01)


def test_one_working_week_does_not_show_that_weekends_are_closed():
    found = timeline_of(pd.bdate_range("2027-01-04", periods=5))
    assert label_of_time(found, found.following).day_name() == "Saturday"


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2027", "01/03/2027"], "holds text such as '01/02/2027'.*to_datetime"),
        (["week 3", "week 4"], "holds text such as 'week 3'.*to_numeric"),
        (["2011-12", "2012-13"], "holds text such as '2012-13'"),
        ([1, np.inf], "must hold either finite numbers or dates, but holds inf"),
        ([True, False], "must hold either"),
        ([1, None], "is missing in 4 rows. Fill"),
        ([3, 3], "is 3 in every row.*leave time out"),
    ],
)
def test_a_faulty_time_is_refused(times, message):
    with pytest.raises(ValueError, match=f"The time 'when' {message}"):
        attributes_of(rows_for({"site": ["a", "b"], "when": times}), time="when")


def test_a_time_may_not_vary_within_an_environment():
    X = rows_for({"site": list("abb"), "when": [1, 1, 2]})
    with pytest.raises(ValueError, match=r"'when' varies within .* 'b'.*=\['site', 'when'\]"):
        attributes_of(X, time="when")
