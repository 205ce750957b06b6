"""Reading the environment that a user asks about: a label, or what is known of it."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._numerics.rows.clusters import is_constant_within
from ..._state import Attribute, Attributes, Description, Floats, Schema
from ..columns import MISSING
from ..encoding import environment_code
from ..messages import as_text, listing, suggestion, warn
from ..tables import as_frame, has_names
from .times import as_days, as_times, date_of, label_of_time, on_axis

# A number is far out if it is beyond the logged range by this share of it.
FAR = 0.5
# Labels that have this share of their letters in common may be one label, mistyped.
SLIP = 0.8
# One column may seem to determine another with at most this chance.
ACCIDENT = 0.05
# Times that are closer, in steps, are the same period.
SAME_TIME = 1e-4


def read_description(
    schema: Schema, attributes: Attributes, given: Any, parameter: str
) -> Description:
    """`given` is a label, or a dict or Series of attributes."""
    return _Reader(schema, attributes, parameter).read(given)


def read_target(schema: Schema, attributes: Attributes, given: Any) -> Description:
    """`given` is a label, which may have no rows yet, or a dict or Series of attributes."""
    reader, keys = _Reader(schema, attributes, "target"), attributes.keys
    is_label = isinstance(given, Hashable) and schema.environments and len(keys) == 1
    is_tuple = isinstance(given, tuple) and len(given) == len(keys) > 1
    if (is_label or is_tuple) and reader.environments.is_new(given):
        return (
            reader.described(dict(zip(keys, given, strict=True))) if is_tuple else reader.new(given)
        )
    return reader.read(given)


def read_descriptions(
    schema: Schema, attributes: Attributes, given: Any, parameter: str
) -> list[Description]:
    """`given` may also be a list of those, or a table with a row for each environment."""
    reader = _Reader(schema, attributes, parameter)
    if has_names(given) and not isinstance(given, pd.Series):
        empty = hasattr(given, "__len__") and not len(given)
        frame = pd.DataFrame() if empty else as_frame(given)
        several = frame.to_dict("records") or [{}] * len(frame)
    elif isinstance(given, pd.Series):
        # A table's column holds labels, and its row attributes.
        is_column = given.index.dtype.kind in "iu" and not given.index.isin(reader.names).all()
        several = given.tolist() if is_column else [given]
    elif isinstance(given, str | bytes | tuple | Mapping) or not isinstance(given, Iterable):
        several = [given]
    else:
        several = list(given)
    if not several:
        raise ValueError(
            f"{parameter} is empty. Describe at least one environment, or leave {parameter} out "
            "for a new one."
        )
    return [reader.read(it) for it in several]


class _Labels:
    """Finds a label as `positions_of` does, and a date however it is written."""

    def __init__(self, labels: Sequence[Any]) -> None:
        self.labels = labels
        self.positions = {label: position for position, label in enumerate(labels)}

    @cached_property
    def dates(self) -> tuple[dict[float, int], Any]:
        days, is_date, zone = as_times(self.labels) if self.labels else ((), False, None)
        return {day: position for position, day in enumerate(days) if is_date}, zone

    @cached_property
    def spellings(self) -> dict[Any, Any]:
        return {_spelling(label): label for label in self.labels}

    def find(self, label: Any) -> int | None:
        if label in self.positions or as_days(label) is None:
            return self.positions.get(label)
        positions, zone = self.dates
        days = as_days(label, zone)
        return None if days is None else positions.get(days)

    def is_new(self, label: Any) -> bool:
        """And no slip, which is very like a label that has no such neighbour of its own."""
        if self.find(label) is not None or _spelling(label) in self.spellings:
            return False
        texts = [it for it in self.labels if isinstance(it, str)]
        close = get_close_matches(label, texts, 1, SLIP) if isinstance(label, str) else []
        return not close or len(get_close_matches(close[0], texts, 2, SLIP)) > 1


def _spelling(label: Any) -> str | float:
    text = "".join(as_text(label).split()).casefold()
    try:
        return float(text)
    except ValueError:
        return text


def _is_gap(value: Any) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


class _Reader:
    """It keeps what many descriptions share, and warns once of each column."""

    def __init__(self, schema: Schema, attributes: Attributes, parameter: str) -> None:
        self.schema, self.parameter = schema, parameter
        self.keys, self.time = attributes.keys, attributes.time
        self.columns = {it.name: it for it in attributes.columns}
        self.constants = attributes.constants
        self.timed = [] if self.time is None else [self.time.name]
        self.names = list(dict.fromkeys([*self.keys, *self.timed, *self.columns]))
        self.environments = _Labels(schema.environments)
        self.labels = {it.name: _Labels(it.levels) for it in attributes.columns if it.levels}
        if len(self.keys) == 1 and self.keys[0] not in self.timed:
            self.labels[self.keys[0]] = self.environments
        self.warned: set[Hashable] = set()
        self.determined: dict[Hashable, list[Attribute]] = {}

    def read(self, given: Any) -> Description:
        if isinstance(given, Mapping | pd.Series):
            return self.described(dict(given.items()))
        if not isinstance(given, Hashable):
            raise TypeError(
                f"{self.parameter} must be the label of one environment, or a dict of its "
                f"attributes; got {given!r}."
            )
        if (code := self.environments.find(given)) is not None:
            return Description(logged=code)
        if len(self.keys) > 1:
            return self.of_tuple(given)
        time = self.time
        if time and self.labels_are_times and on_axis(given, time.is_date) is not None:
            return self.described({time.name: given})
        return Description(logged=environment_code(self.schema, given, self.parameter))

    def new(self, label: Any) -> Description:
        is_time = self.time is not None and self.labels_are_times
        return self.read(label) if is_time else Description()

    @cached_property
    def labels_are_times(self) -> bool:
        """As metadata, the same values come under two names."""
        if self.time is None or len(self.keys) != 1:
            return False
        return np.array_equal(as_times(self.schema.environments)[0], self.time.values)

    def of_tuple(self, given: Any) -> Description:
        if not isinstance(given, tuple) or len(given) != len(self.keys):
            known = (
                it for it in self.keys if it in self.labels and given in self.labels[it].labels
            )
            raise ValueError(
                f"{self.parameter}={given!r} is no environment of the logs, where each is a tuple "
                f"of {listing(self.keys)}. To give only some of these, pass a dict, such as "
                f"{{{next(known, self.keys[0])!r}: {given!r}}}."
            )
        parts = dict(zip(self.keys, given, strict=True))
        if all(self.labels[it].find(parts[it]) is not None for it in parts if it in self.labels):
            found = self.described(parts)
            if found.logged is not None or found.time is not None:
                return found
        raise ValueError(
            f"{self.parameter}={given!r} is no environment of the logs. For a new one, pass "
            f"{parts!r}. {suggestion(given, self.schema.environments)}"
        )

    def described(self, given: dict[Hashable, Any]) -> Description:
        if given and not self.schema.environments:
            environment_code(self.schema, given, self.parameter)  # which raises
        for name in given:
            self.check_name(name)
        given = {name: value for name, value in given.items() if not _is_gap(value)}
        for name in given.keys() & self.constants.keys():
            self.check_constant(name, given.pop(name))
        time = None
        if self.time is not None and self.time.name in given:
            value = given.pop(self.time.name)
            time = self.number(self.time.name, value, self.time.is_date, self.time.zone)
        values = {name: self.value(name, value) for name, value in given.items()}
        whole = self.filled(values, time)
        if (code := self.named(whole, time)) is not None:
            self.check_agreement(code, values, time)
            return Description(logged=code)
        for name, value in values.items():
            if name not in self.warned and (doubt := self.doubt(name, value)):
                self.warned.add(name)
                warn(doubt)
        return Description(whole, time)

    def check_name(self, name: Hashable) -> None:
        if name in self.names or name in self.constants:
            return
        variable = next((it for it in self.schema.variables if it.name == name), None)
        if name == self.schema.action_name or (variable and not variable.context):
            reason = "it is not known before the action"
        elif variable:
            reason = "that column varies within environments"
        else:
            reason = "those are the columns of X that never vary within an environment"
        raise ValueError(
            f"{self.parameter} names {name!r}, which is no attribute of the environments: "
            f"{reason}. Leave it out. {suggestion(name, self.names)}"
        )

    def check_constant(self, name: Hashable, value: Any) -> None:
        logged = self.constants[name]
        is_same = isinstance(value, Hashable) and _Labels([logged]).find(value) is not None
        if not (is_same or name in self.warned):
            self.warned.add(name)
            warn(
                f"In {self.parameter}, {name!r} is {value!r}, but it is {logged!r} in all the "
                "logs, so they cannot show what it changes. The answer is for an environment like "
                f"theirs, and may be too narrow. Add logs in which {name!r} differs."
            )

    def number(self, name: Hashable, value: Any, is_date: bool, zone: Any = None) -> float:
        if (number := on_axis(value, is_date, zone)) is None:
            kind = "a date, such as '2027-01-31' or a Timestamp" if is_date else "a finite number"
            raise (ValueError if isinstance(value, str | float) else TypeError)(
                f"In {self.parameter}, {name!r} must be {kind}, as in the logs; got {value!r}."
            )
        return number

    def value(self, name: Hashable, value: Any) -> Any:
        if name not in self.labels:
            return self.number(name, value, self.columns[name].is_date)
        if not isinstance(value, Hashable):
            raise TypeError(
                f"In {self.parameter}, {name!r} must be one label; got {value!r}. For several "
                "environments, pass a list of dicts or a DataFrame."
            )
        if (position := self.labels[name].find(value)) is not None:
            return self.labels[name].labels[position]
        return value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value

    def doubt(self, name: Hashable, value: Any) -> str | None:
        """What is odd about a new environment's value, if anything."""
        if (labels := self.labels.get(name)) is not None:
            if value in labels.positions or _spelling(value) not in labels.spellings:
                return None
            return (
                f"In {self.parameter}, {name!r} is {value!r}, which counts as new, though the logs "
                f"have {labels.spellings[_spelling(value)]!r}. Write it so if you mean that one."
            )
        column = self.columns[name]
        low, high = np.nanmin(column.values), np.nanmax(column.values)
        if max(low - value, value - high) <= FAR * (high - low):
            return None
        shown = [_shown(column, it) for it in (value, low, high)]
        return (
            f"In {self.parameter}, {name!r} is {shown[0]}, far outside the logged environments' "
            f"{shown[1]} to {shown[2]}. The answer extends a straight line to it, and is wide. "
            f"Check the units, or leave {name!r} out."
        )

    def matches(self, name: Hashable, value: Any) -> np.ndarray:
        """Which logged environments have this value."""
        if self.time is not None and name == self.time.name:
            return np.abs(self.time.values - value) <= SAME_TIME * self.time.step
        if name not in self.labels:
            values = self.columns[name].values
            return np.isclose(values, value, rtol=1e-6, atol=0)  # it may have been a float32
        return self.codes(name) == self.labels[name].positions.get(value, -1)

    def codes(self, name: Hashable) -> Floats:
        if self.time is not None and name == self.time.name:
            return self.time.values
        column = self.columns.get(name)
        return np.arange(len(self.schema.environments)) if column is None else column.values

    def with_time(self, values: dict[Hashable, Any], time: float | None) -> dict[Hashable, Any]:
        return values if time is None else {**values, self.timed[0]: time}

    def named(self, values: dict[Hashable, Any], time: float | None) -> int | None:
        """The logged environment that the keys name, if any."""
        known = self.with_time(values, time)
        keys = [it for it in self.keys if it in known]
        if not keys and time is not None and self.labels_are_times:
            keys = self.timed
        elif not keys or (len(keys) < len(self.keys) and not self.suffices(keys[-1])):
            return None
        found = np.logical_and.reduce([self.matches(it, known[it]) for it in keys])
        return int(found.argmax()) if found.any() else None

    def suffices(self, key: Hashable) -> bool:
        """Hospitals that are numbered across countries need no country to name them."""
        if key != self.keys[-1] or set(self.keys) & set(self.timed):
            return False
        return len(self.columns[key].levels) == len(self.schema.environments)

    def check_agreement(self, code: int, values: dict[Hashable, Any], time: float | None) -> None:
        for name, value in self.with_time(values, time).items():
            if self.matches(name, value)[code]:
                continue
            logged = self.codes(name)[code]
            if self.time is not None and name == self.time.name:
                shown = str(label_of_time(self.time, logged))
            elif name in self.labels:
                shown = repr(self.labels[name].labels[int(logged)])
            else:
                shown = _shown(self.columns[name], logged)
            raise ValueError(
                f"{self.parameter} names the logged environment "
                f"{self.schema.environments[code]!r}, but contradicts the logs, where its {name!r} "
                f"is {shown}. Leave {name!r} out, or leave out {listing(self.keys)} to describe a "
                "new environment."
            )

    def filled(self, values: dict[Hashable, Any], time: float | None) -> dict[Hashable, Any]:
        """With what the groups and the period imply. The smallest group has the last word."""
        groups = [
            (name, found)
            for name, value in self.with_time(values, time).items()
            if (name in self.timed or (name in self.labels and value != MISSING))
            and (found := self.matches(name, value)).any()
        ]
        implied = {}
        for name, found in sorted(groups, key=lambda it: (-it[1].sum(), str(it[0]))):
            if name not in self.determined:
                self.determined[name] = _determined(self.codes(name), self.columns.values())
            for column in self.determined[name]:
                if not np.isnan(value := float(column.values[found.argmax()])):
                    implied[column.name] = column.levels[int(value)] if column.levels else value
        return implied | values


def _determined(codes: Floats, columns: Iterable[Attribute]) -> list[Attribute]:
    """The columns that are constant within each group, and not for want of environments."""
    group, size = pd.factorize(codes)[0], len(codes)
    counts, found = np.bincount(group), []
    for column in columns:
        own = pd.factorize(column.values, use_na_sentinel=False)[0]
        if len(counts) < size and is_constant_within(own, group):
            alike = np.bincount(own)
            chance = (alike @ (alike - 1) / (size * (size - 1))) ** (size - len(counts))
            if chance <= ACCIDENT or (counts == 1).sum() < size / 2:
                found.append(column)
    return found


def _shown(column: Attribute, value: float) -> str:
    if np.isnan(value):
        return "missing"
    return str(date_of(value)).removesuffix(" 00:00:00") if column.is_date else f"{value:g}"
