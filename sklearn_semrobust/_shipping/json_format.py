"""An exported policy as JSON. Only the classes and types that are named here can come of it."""

import dataclasses
import datetime
import hashlib
import json
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.messages import held_warnings
from .._state import Cost, DecisionRule, Export, Mixture, Schema, Source, TreeNode, Variable
from .acting import Actor
from .preparing import check_steps

FORMAT, VERSION = "sklearn-semrobust policy", 3
CLASSES = {
    it.__name__: it
    for it in (Cost, DecisionRule, Export, Mixture, Schema, Source, TreeNode, Variable)
}
# What JSON lacks, by its tag: the type, and the ways to text and back. Subclasses come first.
TYPES: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, repr, float),
    "decimal": (Decimal, str, Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "timestamp": (datetime.datetime, lambda it: it.isoformat(), pd.Timestamp),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "duration": (datetime.timedelta, lambda it: pd.Timedelta(it).isoformat(), pd.Timedelta),
}
INTERVAL = "interval"


def write_json(export: Export) -> str:
    policy, version = _plain(export), _version_of(export)
    document = {"format": FORMAT, "version": version, "sha256": _digest(policy), "policy": policy}
    return json.dumps(document, allow_nan=False)


def _version_of(export: Export) -> int:
    """The oldest that holds it, so that older releases read what they can."""
    own = 3 if export.sources else 2 if isinstance(export.rule, Mixture) else 1
    return own if export.followed is None else max(own, _version_of(export.followed))


def read_json(text: str | bytes) -> Export:
    if not isinstance(text, str | bytes):
        raise TypeError(f"from_json takes text; got {type(text).__name__}. Read the file first.")
    try:
        document = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"This is no whole JSON document, so it may have been cut off ({error}). Give the "
            "file's text, or export the policy again."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError("This JSON is no exported policy. Give the text that to_json returned.")
    if isinstance(version := document.get("version"), int) and version > VERSION:
        raise ValueError(
            f"This policy has the newer format version {version}, and this release reads up to "
            f"{VERSION}. Upgrade sklearn-semrobust."
        )
    try:
        if version not in range(1, VERSION + 1) or document["sha256"] != _digest(
            document["policy"]
        ):
            raise ValueError("its checksum or version does not match")
        export = _rebuilt(document["policy"])
        for source in export.sources:
            check_steps(source.steps)
        _try_out(Actor(_without_sources(export)))
    # Anyone can compute a checksum, so the content may still be anything.
    except (
        ArithmeticError,
        AssertionError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"This policy was edited or damaged ({error!s:.200}). Export it again."
        ) from None
    return export


def _try_out(actor: Actor) -> None:
    variables, followed = [*actor.schema.variables], actor.followed
    while followed:
        variables, followed = [*followed.schema.variables, *variables], followed.followed
    row = {it.column: it.levels[-1] if it.discrete else it.location for it in variables}
    row |= {actor.schema.names[index]: True for index in actor.schema.eligibility_columns}
    with held_warnings():
        chances = actor.chances(row)
    if chances.shape != (len(actor.schema.actions), 1) or not np.isclose(chances.sum(), 1):
        raise ValueError("its chances are improper")


def _without_sources(export: Export) -> Export:
    followed = export.followed and _without_sources(export.followed)
    return dataclasses.replace(export, sources=(), followed=followed)


def _digest(policy: object) -> str:
    """A tool that reformats JSON may write 1.0 as 1, or reorder the keys."""
    numbers_alike = json.loads(json.dumps(policy), parse_float=_canonical)
    return hashlib.sha256(json.dumps(numbers_alike, sort_keys=True).encode()).hexdigest()


def _canonical(text: str) -> float:
    return int(number) if (number := float(text)).is_integer() else number


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if (
        value is None
        or isinstance(value, int | str)
        or (isinstance(value, float) and math.isfinite(value))
    ):
        return value
    if isinstance(value, tuple):
        return [_plain(it) for it in value]
    if isinstance(value, np.ndarray):
        return {"array": _plain(tuple(value.tolist()))}
    if isinstance(value, pd.Interval):
        return {INTERVAL: _plain((value.left, value.right, value.closed))}
    if type(value) in CLASSES.values():
        fields = ((it, getattr(value, it.name)) for it in dataclasses.fields(value))
        stated = {it.name: _plain(own) for it, own in fields}
        stated = {name: it for name, it in stated.items() if it != _default(type(value), name)}
        return {type(value).__name__: stated}
    for tag, (kind, to_text, _) in TYPES.items():
        if isinstance(value, kind):
            return {tag: to_text(value)}
    raise ValueError(
        f"The name or label {value!r}, a {type(value).__name__}, cannot be written as JSON. "
        "Convert such labels to text before the fit."
    )


def _default(kind: type, name: str) -> Any:
    return _plain(getattr(kind, name)) if hasattr(kind, name) else dataclasses.MISSING


def _rebuilt(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_rebuilt, value))
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return np.array(_rebuilt(content), dtype=float)
    if tag == INTERVAL:
        return pd.Interval(*_rebuilt(content))
    if tag in TYPES:
        return TYPES[tag][2](content)
    return CLASSES[tag](**{name: _rebuilt(it) for name, it in content.items()})
