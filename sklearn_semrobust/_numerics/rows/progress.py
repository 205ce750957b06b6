"""Showing how far a long fit has come."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
_SHOWN = ContextVar("progress", default=False)


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    """The estimators that a fit runs inside itself show theirs too."""
    token = _SHOWN.set(shown or _SHOWN.get())
    try:
        yield
    finally:
        _SHOWN.reset(token)


def tracked(items: Collection[Item], stage: str) -> Iterator[Item]:
    if not _SHOWN.get():
        return iter(items)
    from tqdm.auto import tqdm

    return iter(tqdm(items, desc=stage, leave=False))
