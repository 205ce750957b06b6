"""Reading the limits on the actions' shares."""

from typing import Any

import numpy as np

from .._inputs.messages import check_named, check_number
from .._state import Floats
from .costs import read_by_action


def read_capacity(given: Any, actions: tuple[Any, ...]) -> Floats | None:
    """Each action's largest share of the rows, or None if none is limited."""
    stated = read_by_action("capacity", given, "{'visit': 0.2}")
    check_named("capacity", stated, actions, "action")
    for action, share in stated.items():
        check_number(
            f"The capacity of {action!r}, a share of the rounds,", share, 0, 1, closed=True
        )
    limits = np.array([stated.get(action, 1) for action in actions], dtype=float)
    if limits.sum() < 1 - 1e-9:
        raise ValueError(
            f"The shares in capacity sum to {limits.sum():g}, but every row needs an action. Raise "
            "them, or leave one action without a limit."
        )
    return limits if (limits < 1).any() else None
