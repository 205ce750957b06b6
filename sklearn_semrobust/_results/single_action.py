"""A tree beside the best single action."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from .._numerics.solvers import Settings
from .._sets.ellipsoid.draws import value_draws
from .._state import Floats, Forecast, forecast_of, mixed_forecast
from .._state.summaries import figure
from .._value.doubt.mixture import parts_of
from .._value.objective import Objective, Policy, constant_policy
from .checks.logged import logged_in_all, logged_value
from .fit import Fit, Fits
from .forecasts import Forecasts, lack_of_forecast

LEVEL = 0.9


def beside_single_action(
    fits: Fits, chosen: Objective, limits: Floats | None, settings: Settings
) -> str:
    """Its gain over the action with the best nominal value, of those that everyone may get."""
    schema, each = chosen.sem.schema, np.eye(chosen.sem.schema.n_actions)
    free = [
        action
        for action in range(schema.n_actions)
        if not schema.is_restricted(action) and (limits is None or limits[action] >= 1)
    ]
    base = replace(chosen, actions=np.arange(schema.n_actions))
    state = base.state(base.layout.nominal)
    values = base.expected(state) @ state.weights
    if not free:
        return ""
    best = max(free, key=values.__getitem__)
    if base.choices_of(chosen.policy, state.realised.features)[best].min() == 1:
        return ""
    single, scale = constant_policy(each[best]), schema.variables[schema.outcome].scale
    pairs = [(fit, it.policy) for fit, it in zip(fits, parts_of(chosen), strict=True)]
    if any(map(lack_of_forecast, fits)) or settings.seconds_left < 0:
        found = logged_in_all(
            [logged_value(it.sem, it.seen, own, single, it.sem.weights > 0) for it, own in pairs]
        )
        if found is None:
            return ""
        where, mean = "in the logs", found[0]
        ends = tuple(mean + found[1] * ndtri((1 + LEVEL) / 2) * np.array([-1, 1]))
    else:
        forecast = mixed_forecast([_gain(fit, policy, single, settings) for fit, policy in pairs])
        where, mean, ends = "forecast", forecast.mean, forecast.interval(LEVEL)
    shown = [figure(float(f"{it:.3g}"), scale) for it in (mean, *ends)]
    return (
        f"Gain over {schema.actions[best]!r} for all, {where}: {shown[0]} "
        f"({LEVEL:.0%} from {shown[1]} to {shown[2]})"
    )


def _gain(fit: Fit, policy: Policy, single: Policy, settings: Settings) -> Forecast:
    objective, schema = (
        Objective.of(Forecasts(fit, settings.seed).sem, policy, single),
        fit.sem.schema,
    )
    values = value_draws(objective, settings.seed, settings.deadline)[0]
    return forecast_of(schema.variables[schema.outcome].scale * values)
