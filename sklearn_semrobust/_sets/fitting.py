"""From coded rows to a set of any kind, with its warnings, and perhaps from a cache."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from importlib import import_module

import joblib
import numpy as np
from sklearn.utils.validation import check_memory

from .._inputs.logs import Given
from .._inputs.markers import is_marker
from .._inputs.messages import held_warnings, warn
from .._mechanisms.fitting import Task
from .._mechanisms.misfit import warn_of_misfit
from .._mechanisms.uncertain import Uncertain, varying_variables
from .._mechanisms.weak_data import warn_of_weak_data
from .._state import UncertainSEM
from .base import Stated, UncertaintySet

Fitted = tuple[UncertainSEM, list[int]]


def fit_set(
    kind: type[UncertaintySet],
    task: Task,
    stated: Stated,
    uncertain: Uncertain,
    given: Given,
    added: Collection[Hashable],
    memory: str | joblib.Memory | None,
) -> Fitted:
    """The set, and the variables that vary. `added` is as in `varying_variables`."""

    def fit(stated: Stated) -> Fitted:
        shifted = varying_variables(uncertain, task.schema, task.sample, given, added, task.whole)
        varying = kind.varying(shifted, uncertain.is_tested, task.schema)
        sem = kind.fit(replace(task, varying=varying), stated)
        stable = not (varying or uncertain.is_tested)
        warn_of_weak_data(sem, task.pooling, stable=stable, holds_error=kind.holds_error)
        warn_of_misfit(sem)
        return sem, varying

    if memory is None:
        return fit(stated)
    usual = replace(stated, percentile=kind.default_percentile)
    # A selector may read any column, and else only the markers are read beside the coded rows.
    read = [it for it in given.frame if hasattr(uncertain.uncertain, "fit") or is_marker(it)]
    key = (
        import_module("sklearn_semrobust").__version__,
        kind.__name__,
        replace(task, n_jobs=None, whole=None),
        task.whole and task.whole.products,
        usual,
        uncertain.uncertain,
        added,
        given.frame[read] if read else None,
    )
    recall = check_memory(memory).cache(_without_rows, ignore=["fit"])
    (sem, varying), cautions = recall(joblib.hash(key), lambda: fit(usual))
    for caution in cautions:
        warn(caution)
    return kind(replace(sem, sample=task.sample)).at_percentile(stated.percentile), varying


def _without_rows(key: str, fit: Callable[[], Fitted]) -> tuple[Fitted, list[Warning]]:
    with held_warnings() as cautions:
        sem, varying = fit()
    return (replace(sem, sample=sem.sample.take(np.arange(0))), varying), cautions
