"""The expected rewards of a table's rows, under one SEM or over the whole set."""

import numpy as np
import pandas as pd

from .._inputs.columns import known_positions
from .._inputs.encoding import context_features
from .._inputs.roles import read_role
from .._options.fitted import Seen
from .._sets import set_of
from .._state import Floats, Ints, UncertainSEM
from .._value.layout import Layout
from .._value.rewards import RewardModel

NOT_SEEN = "The action {name!r} is missing or was not seen in fit in {n_rows} rows: {unknown}."


def taken_actions(
    seen: Seen, frame: pd.DataFrame, given: object, rows: Ints | slice = slice(None)
) -> Ints:
    """The code of each row's action: the `given` one, or that in the column that was `seen`."""
    actions = seen.schema.actions
    if not actions:
        if given is not None:
            raise ValueError("An action was given, but this estimator was fitted without one.")
        return np.zeros(len(frame), dtype=np.intp)[rows]
    column = read_role(frame, "action", seen.roles["action"], given)
    if column is None:
        raise ValueError("Each row's action is needed. Pass it as action=..., as in fit.")
    return known_positions(column.iloc[rows], actions, NOT_SEEN)


def expected_rewards(
    sem: UncertainSEM, frame: pd.DataFrame, chances: Floats, model: Floats
) -> Floats:
    """Each row's expected reward under one SEM, given its probability of each action."""
    rewards = RewardModel(sem, fine=True)
    features = context_features(sem.schema, frame, rewards.contexts)
    parts, total = Layout(sem).split(model), np.zeros(len(frame))
    for code, chance in enumerate(chances.T):
        rows = chance > 0
        expected = rewards.expected(parts, features[:, rows], None, np.array([code]))
        total[rows] += chance[rows] * expected[0]
    return sem.schema.as_reward(total)


def rewards_of_taken(
    sem: UncertainSEM, frame: pd.DataFrame, taken: Ints, model: Floats | None = None
) -> Floats:
    """`expected_rewards` of one action in each row, by default under the nominal SEM."""
    chances = taken[:, None] == np.arange(sem.schema.n_actions)
    return expected_rewards(sem, frame, chances, Layout(sem).nominal if model is None else model)


def ranges_of_taken(sem: UncertainSEM, frame: pd.DataFrame, taken: Ints) -> Floats:
    """The range of `rewards_of_taken` over the set, as rows by (lower, upper)."""
    rewards = RewardModel(sem, fine=True)
    features = context_features(sem.schema, frame, rewards.contexts)
    result = np.empty((len(frame), 2))
    for code in np.unique(taken):
        rows = taken == code
        result[rows] = set_of(sem).row_ranges(rewards, features[:, rows], np.array([code]))
    return sem.schema.as_reward(result)
