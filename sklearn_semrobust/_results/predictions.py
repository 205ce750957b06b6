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
from .confounding import allowed_confounding
from .fit import Fit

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
    sem: UncertainSEM,
    frame: pd.DataFrame,
    chances: Floats,
    model: Floats,
    bias: Floats | None = None,
) -> Floats:
    """Each row's expected reward under one SEM and bias, given its probability of each action."""
    rewards = RewardModel(sem, fine=True)
    features = context_features(sem.schema, frame, rewards.contexts)
    if bias is not None:
        rewards.costs = rewards.costs.less(bias)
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


def ranges_of_taken(fit: Fit, frame: pd.DataFrame, taken: Ints) -> Floats:
    """The range of `rewards_of_taken` over the set and any bias, as rows by (lower, upper)."""
    sem, confounding = fit.sem, allowed_confounding(fit)
    rewards = RewardModel(sem, fine=True)
    features = context_features(sem.schema, frame, rewards.contexts)
    result = np.empty((len(frame), 2))
    for code in np.unique(taken):
        rows = taken == code
        result[rows] = set_of(sem).row_ranges(rewards, features[:, rows], np.array([code]))
        if confounding is not None:
            cost = rewards.costs.of(features[:, rows], np.array([code])).T
            wider = result[rows] + np.outer(confounding.reach(code, features[:, rows]), [-1, 1])
            low, high = rewards.families[sem.schema.outcome].reward_limits
            result[rows] = np.clip(wider, low - cost, high - cost)
    return sem.schema.as_reward(result)
