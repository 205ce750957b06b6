"""Results that `memory` keeps on disk, with the warnings that came with them."""

import pickle
from collections.abc import Callable
from importlib import import_module
from typing import TypeAlias, TypeVar

import joblib
from sklearn.utils.validation import check_memory

from .._inputs.messages import held_warnings, warn
from .fingerprints import fingerprint

T = TypeVar("T")
Memory: TypeAlias = str | joblib.Memory | None


class _Unstorable(Exception):
    """Carries a result past the cache."""


def remembered(memory: Memory, key: object, compute: Callable[[], T]) -> T:
    """`key` must hold all that `compute` reads. What cannot be keyed or stored is computed anew."""
    if memory is None:
        return compute()
    store = check_memory(memory)
    if (digest := fingerprint((import_module("sklearn_semrobust"), key))) is None:
        return compute()
    result: T
    try:
        result, cautions = store.cache(_held, ignore=["compute"])(digest, compute)
    except _Unstorable as unstorable:
        result, cautions = unstorable.args
    for caution in cautions:
        warn(caution)
    return result


def _held(digest: str, compute: Callable[[], T]) -> tuple[T, list[Warning]]:
    with held_warnings() as cautions:
        result = compute()
    try:
        # Arrays go to the callback, and are not copied.
        pickle.dumps(result, protocol=5, buffer_callback=lambda buffer: None)
    except Exception as error:  # as for a fitted model that holds a lambda
        raise _Unstorable(result, cautions) from error
    return result, cautions
