"""Keeping the rows of several Dask tables in step.

Dask optimises each table on its own, so a merge behind two of them runs twice, and gives each its
own order of rows. Here they become operands of one expression, in which that merge runs once.
"""

from collections.abc import Sequence
from typing import Any

import pandas as pd


def paired_parts(tables: Sequence[Any]) -> list[Any]:
    """For each partition, a delayed tuple of every table's part."""
    joint = _joint(tables)
    # Only the columns in use are then read. Full optimisation would also merge partitions.
    simple = joint.simplify()
    # Even within one expression, Dask sometimes copies a step to narrow it.
    chosen = simple if _unshared(simple) <= _unshared(joint) else joint
    return list(chosen.to_delayed(optimize_graph=False))


def stay_paired(tables: Sequence[Any]) -> bool:
    """Whether they have all their sources and shuffles in common, even once optimised."""
    return len(tables) == 1 or not _unshared(_joint(tables).optimize(fuse=False), sources=True)


def _joint(tables: Sequence[Any]) -> Any:
    return tables[0].map_partitions(
        _as_tuple, *tables[1:], meta=pd.DataFrame(), enforce_metadata=False, clear_divisions=True
    )


def _as_tuple(*parts: Any) -> tuple[Any, ...]:
    return parts


def _unshared(joint: Any, *, sources: bool = False) -> int:
    """How many steps that cross partitions, and perhaps `sources`, are not behind every table."""
    from dask.base import tokenize

    def counts(step: Any) -> bool:
        if not step.dependencies():
            return sources
        return all(kind.__name__ != "Blockwise" for kind in type(step).__mro__)

    steps = [
        {tokenize(step) for step in table.walk() if counts(step)}
        for table in joint.expr.dependencies()
    ]
    return len(set.union(*steps) - set.intersection(*steps))
