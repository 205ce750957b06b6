"""Where a forest plot's rows go, and which of them have room for a name. Lengths are in ems."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ._text import extent, spelled, wrap

LABEL_WIDTH = 36
# Beyond this many environments, the rows close up by default, however much room there is.
MOST_NAMED = 120
ROW_HEIGHT, GROUP_GAP, FORECAST_HEIGHT = 1.4, 0.3, 3.2
# What closed rows take in all: the least in small axes, and the usual without groups and with them.
LEAST_CROWD, CROWD, GROUPED_CROWD = 4, 28, 60
Blocks = Sequence[tuple[str | None, list[Any]]]


@dataclass
class Rows:
    """The middles of the environments' rows, of the groups' headings and of the labels."""

    is_named: bool
    sites: list[float] = field(default_factory=list)
    headings: list[float] = field(default_factory=list)
    rules: list[float] = field(default_factory=list)
    labels: dict[float, str] = field(default_factory=dict)
    height: float = 0.0

    def add(self, label: str, least: float = ROW_HEIGHT) -> float:
        text = wrap(label, LABEL_WIDTH)
        height = max(extent(text, 10)[1] / 10 + 0.15, least)
        self.height += height
        self.labels[self.height - height / 2] = text
        return self.height - height / 2

    def add_crowd(self, count: int, height: float) -> None:
        self.sites.extend(self.height + height * (np.arange(count) + 0.5) / max(count, 1))
        self.height += height


def arrange(
    blocks: Blocks, most_named: int, in_time: bool, room: float | None = None, least_zoom: float = 1
) -> Rows:
    """`blocks` has each group's heading and its names, or all the names under no heading.

    All are named, if the text need not shrink below `least_zoom` to fit into the `room`.
    """
    count = sum(len(names) for _, names in blocks)
    stacked = partial(_stacked, blocks, in_time)
    if count <= most_named or count < LEAST_CROWD:
        rows = stacked(None)
        if room is None or room >= least_zoom * rows.height or count < LEAST_CROWD:
            return rows
    if room is None:
        return stacked(CROWD if blocks[0][0] is None else min(GROUPED_CROWD, count / 3))
    return stacked(max(room - stacked(0).height, LEAST_CROWD))


def _stacked(blocks: Blocks, in_time: bool, crowd: float | None) -> Rows:
    """The rows without names share the height `crowd`."""
    rows, count = Rows(crowd is None), sum(len(names) for _, names in blocks)
    top, bottom = ("first", "last") if in_time else ("highest", "lowest")
    for heading, names in blocks:
        if heading is not None:
            rows.headings.append(
                rows.add(heading if crowd is None else f"{heading} ({len(names)})")
            )
        if crowd is None:
            rows.sites.extend(rows.add(spelled(name)) for name in names)
        elif heading is not None:
            rows.add_crowd(len(names), crowd * len(names) / count)
        else:
            rows.sites.append(rows.add(f"{spelled(names[0])} ({top})"))
            rows.labels[rows.height + crowd / 2] = f"{count} logged\nenvironments"
            rows.add_crowd(count - 2, crowd)
            rows.sites.append(rows.add(f"{spelled(names[-1])} ({bottom})"))
        if heading is not None:
            rows.rules.append(rows.height + GROUP_GAP / 2)
            rows.height += GROUP_GAP
    rows.add(
        "new environment,\nin the next period" if in_time else "new environment", FORECAST_HEIGHT
    )
    return rows
