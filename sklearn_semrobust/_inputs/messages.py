"""Warnings, pieces of error messages, and checks of parameter values."""

import difflib
import inspect
import os
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

MOST_LISTED = 8
PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


_HELD: ContextVar[list[Warning] | None] = ContextVar("held warnings", default=None)


class ModelMismatchWarning(UserWarning):
    """The logs contradict the model, by enough to matter for this answer.

    The message gives the model's figure and the logs', the likely cause by column or edge, and
    the remedy. The answer itself is unchanged, and should not be relied on.
    """

    __module__ = "sklearn_semrobust"


def as_text(label: Any) -> str:
    """A label as a file spells it. An accent may be one character or two, and looks the same."""
    return unicodedata.normalize("NFC", str(label))


def listing(items: Iterable[Any]) -> str:
    """The first few items, for a message."""
    items = list(items)
    shown = ", ".join(repr(item) for item in items[:MOST_LISTED])
    return shown + (f" and {len(items) - MOST_LISTED} more" if len(items) > MOST_LISTED else "")


def likewise(others: Iterable[Any]) -> str:
    """A closing sentence that lets one warning stand for several variables."""
    return f" The same goes for {shown}." if (shown := listing(others)) else ""


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known names, or else lists them."""
    by_text = {str(item).casefold(): item for item in known}
    close = difflib.get_close_matches(str(name).casefold(), by_text, n=3)
    if close:
        return f"Did you mean {' or '.join(repr(by_text[text]) for text in close)}?"
    return f"The choices are: {listing(by_text.values()) or 'none'}."


def one_or_several(given: Any) -> list[Any]:
    """A parameter that takes an item or a collection of them, as a list. Text is one item."""
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)


def check_option(name: str, value: Any, options: tuple[str | None, ...]) -> None:
    if not (value is None or isinstance(value, str)) or value not in options:
        raise ValueError(f"{name} must be one of {listing(options)}; got {value!r}.")


def check_named(parameter: str, names: Iterable[Any], known: Collection[Any], kind: str) -> None:
    for name in names:
        if name not in known:
            raise ValueError(
                f"{parameter} names {name!r}, which is no {kind}. {suggestion(name, known)}"
            )


def check_flags(error: type[Exception] = ValueError, /, **flags: Any) -> None:
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise error(f"{name} must be True or False; got {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")


def check_number(name: str, value: Any, low: float, high: float, *, closed: bool) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not (low <= value <= high if closed else low < value < high):
        span = f"from {low:g} to {high:g}" if closed else f"above {low:g} and below {high:g}"
        raise ValueError(f"{name} must be a number {span}; got {value!r}.")


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn at the line from which the user called, however deep the cause lies."""
    if (held := _HELD.get()) is not None:
        return held.append(message if isinstance(message, Warning) else category(message))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def kind_of(caution: Warning) -> str:
    """Warnings of one kind differ in their figures alone, and mismatches in all but their cause."""
    text = str(caution)
    if isinstance(caution, ModelMismatchWarning):  # the first sentence says what is contradicted
        text = text.partition(". ")[2] or text
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "", text)


def warn_once(cautions: Iterable[Warning]) -> None:
    """Give the last warning of each kind."""
    for caution in {kind_of(it): it for it in cautions}.values():
        warn(caution)


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Collect our own warnings in this thread. Python's filters belong to all threads."""
    held: list[Warning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)
