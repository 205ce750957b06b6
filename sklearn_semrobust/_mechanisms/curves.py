"""Evaluating a mechanism that scikit-learn models bend."""

from .._state import Floats, UncertainSEM


def bend(
    sem: UncertainSEM, index: int, source: int, action: int, parents: Floats, linear: Floats
) -> Floats:
    """A variable's coded mean or log-odds, as outputs by rows, as in the environment `source`.

    `source` is -1 for the nominal mechanism, and `action` 0 unless it intervenes. `parents` are
    coded features by rows, not centred, and `linear` is what the coefficients make of them.
    """
    return linear
