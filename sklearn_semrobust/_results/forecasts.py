"""Forecasting a policy's value from fitted bounds of any kind."""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

from .._inputs.encoding import environment_code
from .._inputs.messages import warn
from .._model.joint import about
from .._sets import set_of
from .._sets.ellipsoid.draws import value_draws, world_draws
from .._sets.predictive import check_options, predictive_sem
from .._state import Forecast, UncertainSEM, forecast_of
from .._value.given import read_comparison
from .._value.objective import Objective
from .cautions import cautions_on_rows
from .checks.answers import mismatches
from .checks.comparison import Answer
from .fit import Fit

# Any percentile but 0 will do: a value is only followed in coefficients whose interval has a width.
OPEN_PERCENTILE = 80
# Kept beside the fit and not in it, so that asking for a forecast changes no estimator.
_PREDICTIVE_OF: WeakKeyDictionary[UncertainSEM, UncertainSEM] = WeakKeyDictionary()


def forecast_policy(
    fit: Fit, policy: object, reference: object, environment: object, seed: int
) -> Forecast:
    sem = _predictive_of(fit)
    if environment is not None:
        sem = about(sem, environment_code(sem.schema, environment, "environment"))
    return _forecasts(fit, [sem], policy, reference, seed)[0]


def forecasts_everywhere(fit: Fit, policy: object, reference: object, seed: int) -> list[Forecast]:
    """In a new environment, and then in each logged one."""
    sem = _predictive_of(fit)
    sems = (about(sem, code) for code in (None, *range(len(sem.schema.environments))))
    return _forecasts(fit, sems, policy, reference, seed)


def _forecasts(
    fit: Fit, sems: Iterable[UncertainSEM], policy: object, reference: object, seed: int
) -> list[Forecast]:
    sem = _predictive_of(fit)
    own, other, cautions = read_comparison(fit.seen, sem, policy, reference)
    outcome = sem.schema.variables[sem.schema.outcome]
    forecasts, on_rows = list[Forecast](), list[Warning]()
    for own_sem in sems:
        objective = Objective.of(own_sem, own, other)
        draws, even = world_draws(objective, seed), value_draws(objective, seed)[0]
        if not forecasts:  # the logged environments' forecasts, for a plot, need no check each
            answer = Answer(
                own, other, float(even.std()), set_of(own_sem).target, even, is_forecast=True
            )
            cautions += mismatches(sem, fit.seen, answer)
        origin = outcome.location if other is None else 0
        forecasts.append(forecast_of(outcome.scale * draws + origin, outcome.scale * even + origin))
        on_rows = on_rows or cautions_on_rows(objective, objective.layout.nominal, "forecast")
    for caution in cautions + on_rows:
        warn(caution)
    return forecasts


def _predictive_of(fit: Fit) -> UncertainSEM:
    if fit.sem not in _PREDICTIVE_OF:
        check_options(fit.options, "A forecast")
        sem = predictive_sem(fit.sem, fit.uncertain, set_of(fit.sem).target)
        _PREDICTIVE_OF[fit.sem] = set_of(sem).at_percentile(OPEN_PERCENTILE)
    return _PREDICTIVE_OF[fit.sem]
