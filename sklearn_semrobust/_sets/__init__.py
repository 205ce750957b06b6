"""The uncertainty sets: each builds itself, minimises a value, and proves what it can."""

from .._inputs.messages import check_option
from .._state import UncertainSEM
from .._value.doubt.joined import JoinedSEM
from .base import UncertaintySet
from .box.set import BoxSet
from .ellipsoid.set import EllipsoidSet
from .hull.set import HullSet
from .union import UnionSet

SETS: dict[str, type[UncertaintySet]] = {"box": BoxSet, "hull": HullSet, "ellipsoid": EllipsoidSet}


def set_named(name: str) -> type[UncertaintySet]:
    check_option("uncertainty_set", name, tuple(SETS))
    return SETS[name]


def set_of(sem: UncertainSEM) -> UncertaintySet:
    """The one place that asks which kind a fit holds."""
    if isinstance(sem, JoinedSEM):
        return UnionSet(sem, set_of)
    if sem.ellipsoid is not None:
        return EllipsoidSet(sem)
    return BoxSet(sem) if sem.hull is None else HullSet(sem)
