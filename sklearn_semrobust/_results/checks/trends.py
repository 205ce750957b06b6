"""An objection to taking environments as unordered draws, where their labels show a trend."""

from collections.abc import Hashable, Iterator

import numpy as np
from scipy.stats import linregress

from ..._inputs.environments.times import as_times
from ..._state import Floats, UncertainSEM
from .comparison import Comparison

LEVEL = 0.001
# Numbered sites are often sorted by something. So numbers must be more than dates, and the trend
# must take the last so many standard deviations of the periods' values from their mean.
FEWEST_DATES, FEWEST_NUMBERS, PLAIN_SHIFT = 4, 8, 0.75


def on_trend(it: Comparison) -> Iterator[str]:
    """A t-test of the slope of the periods' model-free values on their times.

    With `time`, only a box or a hull comes here, which a rising trend leaves on the safe side.
    """
    for name, times, is_date in _axes(it.sem):
        told, values, _ = it.by_environment
        periods, codes = np.unique(times[told], return_inverse=True)
        if len(periods) < (FEWEST_DATES if is_date else FEWEST_NUMBERS):
            continue
        means = np.bincount(codes, values) / np.bincount(codes)
        line = linregress((periods - periods[0]) / np.ptp(periods), means)
        last = line.intercept + line.slope
        matters = max(PLAIN_SHIFT * means.std(), it.negligible)
        fall, has_time = means.mean() - last, it.sem.attributes.time is not None
        cause = f"the model takes environments as unordered. For periods, set time={name!r}."
        if has_time:
            cause = "this set spans only the logged periods. Set uncertainty_set='ellipsoid'."
        if line.pvalue < LEVEL and (fall if has_time else abs(fall)) > matters:
            yield (
                f"The policy's {it.subject} trends with {name!r}, from {it.shown(line.intercept)} "
                f"to {it.shown(last)}, but {cause}"
            )


def _axes(sem: UncertainSEM) -> Iterator[tuple[Hashable, Floats, bool]]:
    """The time. Or else the environment's columns of numbers or dates, and its other dates."""
    if (timeline := sem.attributes.time) is not None:
        yield timeline.name, timeline.values, timeline.is_date
        return
    keys, labels = sem.attributes.keys, sem.schema.environments
    for place, name in enumerate(keys):
        times, is_date, _ = as_times([it[place] for it in labels] if len(keys) > 1 else labels)
        if not np.isnan(times).any():
            yield name, times, is_date
    for column in sem.attributes.columns:
        if column.is_date and not np.isnan(column.values).any():
            yield column.name, column.values, True
