"""Fitted bounds, as the layers below the estimators see them."""

from dataclasses import dataclass

from .._mechanisms.uncertain import Uncertain
from .._options.fitted import Seen
from .._sets.base import SetOptions
from .._state import UncertainSEM


@dataclass(frozen=True, eq=False)
class Fit:
    sem: UncertainSEM
    seen: Seen
    options: SetOptions
    uncertain: Uncertain
