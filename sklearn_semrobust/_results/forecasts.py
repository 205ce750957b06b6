"""Forecasting a policy's value from fitted bounds of any kind."""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

from .._inputs.encoding import environment_code
from .._inputs.messages import warn
from .._law.ellipsoid import about
from .._sets import set_of
from .._sets.ellipsoid.draws import value_draws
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
_LAW_OF: WeakKeyDictionary[UncertainSEM, UncertainSEM] = WeakKeyDictionary()


def forecast_policy(
    fit: Fit, policy: object, reference: object, environment: object, seed: int
) -> Forecast:
    sem = _law_of(fit)
    if environment is not None:
        sem = about(sem, environment_code(sem.schema, environment, "environment"))
    return _forecasts(fit, [sem], policy, reference, seed)[0]


def forecasts_everywhere(fit: Fit, policy: object, reference: object, seed: int) -> list[Forecast]:
    """In a new environment, and then in each logged one."""
    sem = _law_of(fit)
    laws = (about(sem, code) for code in (None, *range(len(sem.schema.environments))))
    return _forecasts(fit, laws, policy, reference, seed)


def _forecasts(
    fit: Fit, laws: Iterable[UncertainSEM], policy: object, reference: object, seed: int
) -> list[Forecast]:
    sem = _law_of(fit)
    own, other, cautions = read_comparison(fit.seen, sem, policy, reference)
    outcome = sem.schema.variables[sem.schema.outcome]
    forecasts, on_rows = list[Forecast](), list[Warning]()
    for law in laws:
        objective = Objective.of(law, own, other)
        draws = value_draws(objective, seed)[0]
        if not forecasts:  # the logged environments' forecasts, for a plot, need no check each
            answer = Answer(
                own, other, float(draws.std()), set_of(law).target, draws, is_forecast=True
            )
            cautions += mismatches(sem, fit.seen, answer)
        origin = outcome.location if other is None else 0
        forecasts.append(forecast_of(outcome.scale * draws + origin))
        on_rows = on_rows or cautions_on_rows(objective, objective.layout.nominal, "forecast")
    for caution in cautions + on_rows:
        warn(caution)
    return forecasts


def _law_of(fit: Fit) -> UncertainSEM:
    if fit.sem not in _LAW_OF:
        law = set_of(fit.sem).law(fit.options, fit.uncertain)
        _LAW_OF[fit.sem] = set_of(law).at_percentile(OPEN_PERCENTILE)
    return _LAW_OF[fit.sem]
