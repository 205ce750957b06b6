"""A tree beside the best single action."""

import numpy as np
from scipy.special import ndtri

from .._state import Floats
from .._state.summaries import figure
from .._value.objective import Objective, Policy, constant_policy
from .checks.comparison import Answer
from .checks.logged import logged_value
from .fit import Fit
from .forecasts import Forecasts, UncertainValue

LEVEL = 0.9


def beside_single_action(fit: Fit, policy: Policy, limits: Floats | None, seed: int) -> str:
    """Its gain over the action with the best nominal value, of those that everyone may get."""
    schema, each = fit.sem.schema, np.eye(fit.sem.schema.n_actions)
    free = [
        action
        for action in range(schema.n_actions)
        if not schema.is_restricted(action) and (limits is None or limits[action] >= 1)
    ]
    base = Objective.blank(fit.sem, policy, None)
    state = base.state(base.layout.nominal)
    values = base.expected(state) @ state.weights
    if not free:
        return ""
    best = max(free, key=values.__getitem__)
    if base.choices_of(policy, state.realised.features)[best].min() == 1:
        return ""
    single, scale = constant_policy(each[best]), schema.variables[schema.outcome].scale
    try:
        sem = Forecasts(fit, seed).sem
    except ValueError:  # without pooling, or with too many coefficients, there is no forecast
        found = logged_value(fit.sem, fit.seen, policy, single, fit.sem.sample.weights > 0)
        if found is None:
            return ""
        where, mean = "in the logs", found[0]
        ends = tuple(mean + found[1] * ndtri((1 + LEVEL) / 2) * np.array([-1, 1]))
    else:
        answer = Answer(policy, single, 0.0)
        forecast = UncertainValue(Objective.of(sem, policy, single), answer, seed, []).forecast()
        where, mean, ends = "forecast", forecast.mean, forecast.interval(LEVEL)
    shown = [figure(float(f"{it:.3g}"), scale) for it in (mean, *ends)]
    return (
        f"Gain over {schema.actions[best]!r} for all, {where}: {shown[0]} "
        f"({LEVEL:.0%} from {shown[1]} to {shown[2]})"
    )
