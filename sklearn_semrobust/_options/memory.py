"""Results that `memory` keeps on disk, with the warnings that came with them."""

from collections.abc import Callable
from importlib import import_module
from typing import TypeAlias, TypeVar

import joblib
from sklearn.utils.validation import check_memory

from .._inputs.messages import held_warnings, warn

T = TypeVar("T")
Memory: TypeAlias = str | joblib.Memory | None


def remembered(memory: Memory, key: object, compute: Callable[[], T]) -> T:
    """`key` must hold all that `compute` reads."""
    if memory is None:
        return compute()
    digest = joblib.hash((import_module("sklearn_semrobust").__version__, key))
    result: T
    result, cautions = check_memory(memory).cache(_held, ignore=["compute"])(digest, compute)
    for caution in cautions:
        warn(caution)
    return result


def _held(digest: str, compute: Callable[[], T]) -> tuple[T, list[Warning]]:
    with held_warnings() as cautions:
        return compute(), cautions
