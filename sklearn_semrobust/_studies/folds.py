"""Splitting logs into folds that hold out whole environments."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from .._inputs.columns import factorize
from .._inputs.environments.times import as_times
from .._inputs.logs import FitArguments, read_logs
from .._inputs.messages import check_count, held_warnings, listing
from .._inputs.roles import ROLES
from .._state import Bools, Floats, Ints

MOST_FOLDS = 10
# One environment, or one period, shows nothing of how they differ.
FEWEST_FITTED = 2


@dataclass(frozen=True)
class Environments:
    """Their labels, in the order of any time, and each row's code, or -1 if it has no weight.

    `places` are their times if they are `timed`, or else labels that are numbers or dates, or NaN.
    """

    index: pd.Index
    codes: Ints
    places: Floats
    timed: bool

    @classmethod
    def of(cls, given: FitArguments, names: Mapping[str, Any]) -> Self:
        # The other roles' columns may come out of a Pipeline.
        unread = {role: None for role in ROLES if role not in ("environment", "time")}
        with held_warnings():  # the fits give them
            logs = read_logs(replace(given, roles={**given.roles, **unread}), {**names, **unread})
        if logs.environment is None:
            raise ValueError(
                "A backtest holds out environments, and none were given. Name their column with "
                "environment=... or time=... on the SEMBoundEstimator, or pass their values."
            )
        own, labels = factorize(logs.environment, logs.environment.name)
        places = as_times(labels)[0]
        if logs.time is not None:
            places = as_times(logs.time.iloc[np.unique(own, return_index=True)[1]].tolist())[0]
        order = (
            np.argsort(places, kind="stable") if logs.time is not None else np.arange(len(labels))
        )
        codes = np.full(len(given.frame), -1)
        codes[logs.rows] = order.argsort()[own]
        ordered, keys = [labels[it] for it in order], logs.environment_names
        index = pd.Index(ordered, name=keys[0], tupleize_cols=False)
        if len(keys) > 1:
            index = pd.MultiIndex.from_tuples(ordered, names=keys)
        return cls(index, codes, places[order], logs.time is not None)

    def labels(self, chosen: Bools | Ints) -> list[Hashable]:
        return self.index[chosen].tolist()

    def rows(self, chosen: Bools) -> Ints:
        return np.flatnonzero(np.append(chosen, False)[self.codes])


@dataclass(frozen=True)
class Fold:
    """The environments that are `fitted` on, and those that are `held` out."""

    fitted: Bools
    held: Bools


def read_folds(cv: Any, environments: Environments, given: FitArguments) -> list[Fold]:
    if cv is None or isinstance(cv, Integral):
        return _rolling(cv, environments.places) if environments.timed else _dealt(cv, environments)
    if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise TypeError(
            f"cv must be a number of folds, a splitter or a list of splits; got {cv!r}."
        )
    if hasattr(cv, "split"):
        cv = cv.split(given.frame, given.y, **groups_for(cv, environments.codes))
    folds = [Fold(_whole(environments, train), _whole(environments, test)) for train, test in cv]
    if not any(it.held.any() for it in folds):
        raise ValueError("cv holds out no rows. Give a splitter, or a list of (train, test) rows.")
    if not all(it.fitted.any() for it in folds):
        raise ValueError("cv leaves no rows to fit on. To test a fit as it is, freeze it.")
    for fold in folds:
        if (both := fold.fitted & fold.held).any():
            raise _splits(environments, both)
    if (again := np.sum([it.held for it in folds], axis=0) > 1).any():
        raise ValueError(
            f"cv holds out the environments {listing(environments.labels(again))} more than once, "
            "which would count them twice. Use a number of folds, GroupKFold or LeaveOneGroupOut."
        )
    return [it for it in folds if it.held.any()]


def groups_for(cv: Any, codes: Ints) -> dict[str, Ints]:
    """The environments as `groups`, unless the splitter would only warn that it ignores them."""
    if not hasattr(cv, "get_metadata_routing"):
        return {"groups": codes} if hasattr(cv, "split") else {}
    return {"groups": codes} if cv.get_metadata_routing().consumes("split", ["groups"]) else {}


def _dealt(cv: Any, environments: Environments) -> list[Fold]:
    """In turn, so that each fold spans the labels."""
    size = len(environments.index)
    count = _count(cv, min(size, MOST_FOLDS), 2, size, "environments")
    fold = np.arange(size) % count
    if size - (fold == 0).sum() < FEWEST_FITTED:
        raise _too_few(count, size, "environments")
    return [Fold(fold != it, fold == it) for it in range(count)]


def _rolling(cv: Any, times: Floats) -> list[Fold]:
    """Blocks of the later half of the periods, or of more if there are more folds."""
    periods, period = np.unique(times, return_inverse=True)
    size = len(periods)
    count = _count(cv, min(size // 2, MOST_FOLDS), 1, size, "periods")
    if (first := size - max(size // 2, count)) < FEWEST_FITTED:
        raise _too_few(count, size, "periods")
    blocks = np.array_split(np.arange(first, size), count)
    return [Fold(period < it[0], np.isin(period, it)) for it in blocks]


def _count(cv: Any, usual: int, least: int, size: int, kind: str) -> int:
    count = max(usual, least) if cv is None else cv
    check_count("cv", count, least)
    if count > size:
        raise _too_few(count, size, kind)
    return int(count)


def _too_few(count: int, size: int, kind: str) -> ValueError:
    return ValueError(
        f"{size} {kind} cannot make {count} folds, each of which holds some out and fits on at "
        f"least {FEWEST_FITTED}. Change cv, or add {kind}."
    )


def _whole(environments: Environments, rows: Any) -> Bools:
    chosen, size = np.zeros(len(environments.codes), dtype=bool), len(environments.index)
    chosen[rows] = True
    inside, outside = (
        np.bincount(environments.codes[it] + 1, minlength=size + 1)[1:] > 0
        for it in (chosen, ~chosen)
    )
    if (inside & outside).any():
        raise _splits(environments, inside & outside)
    return inside


def _splits(environments: Environments, split: Bools) -> ValueError:
    return ValueError(
        f"cv splits the environments {listing(environments.labels(split))}, but a forecast must "
        "not have seen the one that tests it. Use a number of folds, or a splitter of groups such "
        "as GroupKFold, which gets the environments as its groups."
    )
