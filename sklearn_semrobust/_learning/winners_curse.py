"""Warning of the winner's curse: mean reward given up for an advantage that may be chance."""

import numpy as np

from .._state import Ints
from .._state.summaries import figure
from .._value.objective import Objective

CLEAR = 2.0
# As a share of the rewards' spread. A smaller loss is not worth a warning.
MATERIAL = 0.06


def on_winners_curse(
    base: Objective, chosen: Objective, richest: Objective, forgone: float, advantage: float
) -> list[Warning]:
    """For a policy that gives up `forgone` of the nominal value for a worst-case `advantage`.

    With the residual standard deviation sigma and n[a] rewards for each action, the two policies'
    values differ with the standard error::

        se = sigma * sqrt(sum over a of E[(chosen(a | x) - richest(a | x))²] / n[a])

    It warns if ``forgone >= max(CLEAR * se, MATERIAL * sd(y))``, while
    ``advantage <= CLEAR * se * sqrt(number of environments)``.
    """
    sem = base.sem
    schema, sample = sem.schema, sem.sample
    n_fitted = max(len(sem.fits[index].estimates) for index in base.rewards.order)
    if n_fitted == 1:  # then the intervals come from the user, or move only the contexts
        return []
    rows = np.flatnonzero(~np.isnan(sample.codes[:, schema.outcome]))
    counts = np.bincount(sample.actions[rows], sample.weights[rows], schema.n_actions)
    state = base.state(base.layout.nominal)
    first, second = (
        base.choices_of(it.policy, state.realised.features) for it in (chosen, richest)
    )
    error = _noise(base, rows) * np.sqrt((first - second) ** 2 @ state.weights @ (1 / counts))
    # A worst case rests on about one environment's rows.
    advantage_error = error * np.sqrt(len(np.unique(sample.environments[rows])))
    if (
        forgone < max(CLEAR * error, MATERIAL * sample.codes[rows, schema.outcome].std())
        or advantage > CLEAR * advantage_error
    ):
        return []
    scale = schema.variables[schema.outcome].scale
    loss, gain = (figure(scale * it, scale) for it in (forgone, max(advantage, 0)))
    message = (
        f"The learned policy gives up {loss} of the nominal value for a lead of "
        f"{gain} in the worst case, which is within one environment's noise. "
        "Set uncertainty_set='ellipsoid', whose worst case does not rest on one environment's luck."
    )
    return [UserWarning(message)]


def _noise(base: Objective, rows: Ints) -> float:
    """The rewards' residual standard deviation, given the contexts, environment and action."""
    schema, sample = base.sem.schema, base.sem.sample
    features = schema.features(sample.codes[rows], base.rewards.contexts).T
    rewards = base.rewards.families[schema.outcome].as_reward(sample.codes[rows, schema.outcome])
    parts = base.layout.split(base.layout.resolve(base.layout.nominal))
    actions, weights = sample.actions[rows], sample.weights[rows]
    for action in np.unique(actions)[:, None]:
        own = features[:, actions == action]
        expected = base.rewards.expected(parts, own, None, action) + base.rewards.costs.of(
            own, action
        )
        rewards[actions == action] -= expected[0]
    cell = np.unique(sample.environments[rows] * schema.n_actions + actions, return_inverse=True)[1]
    means = np.bincount(cell, weights * rewards) / np.bincount(cell, weights)
    return float(np.sqrt(np.average((rewards - means[cell]) ** 2, weights=weights)))
