"""Which environments a timeline follows: the logged periods, and those ahead."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.environments.times import label_of_time, periods_ahead
from .._inputs.messages import check_count
from .._state import Attributes, Description, Timeline
from ._intervals import Forecaster
from ._text import spelled

FEWEST_AHEAD, MOST_AHEAD = 3, 28


class Series:
    """The descriptions of the periods `ahead` and of the `past`, by their times, and a `title`."""

    def __init__(self, source: Forecaster, environment: Any) -> None:
        self.source, self.attributes = source, source.fit.sem.attributes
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
