"""What any of this package's estimators and learners show of their fit."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from .._state import Floats, Schema


@dataclass(frozen=True, eq=False)
class Seen:
    """What an estimator was fitted on: the `policy_view`, and each role's column.

    The roles in `as_metadata` came apart from `X`. The costs that were `paid` are off the rewards.
    """

    schema: Schema
    table: pd.DataFrame
    contexts: list[Hashable]
    roles: Mapping[str, Hashable]
    as_metadata: Collection[str]
    paid: Mapping[Hashable, Hashable] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Decision:
    """A learned policy, which `reads` some columns of the frames that `like_fit` makes."""

    seen: Seen
    reads: list[Hashable]
    like_fit: Callable[[object], pd.DataFrame]
    probabilities: Callable[[pd.DataFrame], Floats]
    draws_lots: bool = False


class GivesChances:
    """A policy whose `predict` may draw lots, so that its `predict_proba` is what counts."""


class Decider:
    """A learner, which is asked for its chances where another policy is asked to `predict`."""

    def _decision(self) -> Decision:
        raise NotImplementedError


def decision_of(estimator: object) -> Decision | None:
    return estimator._decision() if isinstance(estimator, Decider) else None
