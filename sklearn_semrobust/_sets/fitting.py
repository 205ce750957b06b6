"""From coded rows to a set of any kind, with its warnings, and perhaps from a cache."""

from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np

from .._inputs.logs import Given
from .._inputs.markers import is_marker
from .._mechanisms.fitting import Task
from .._mechanisms.misfit import warn_of_misfit
from .._mechanisms.uncertain import Uncertain, varying_variables
from .._mechanisms.weak_data import warn_of_weak_data
from .._options.memory import Memory, remembered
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
    memory: Memory,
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
        kind.__name__,
        replace(task, n_jobs=None, whole=None),
        task.whole and task.whole.products,
        usual,
        uncertain.uncertain,
        added,
        given.frame[read] if read else None,
    )

    def without_rows() -> Fitted:
        sem, varying = fit(usual)
        return replace(sem, sample=sem.sample.take(np.arange(0))), varying

    sem, varying = remembered(memory, key, without_rows)
    return kind(replace(sem, sample=task.sample)).at_percentile(stated.percentile), varying
