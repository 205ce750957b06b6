"""Forecasting a policy's value from fitted bounds of any kind."""

from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary

from .._inputs.environments import environment_code
from .._law.ellipsoid import about
from .._law.sem import fit_ellipsoid
from .._mechanisms.sem import at_percentile
from .._options.parameters import check_law_options
from .._sets.ellipsoid.draws import value_draws
from .._sklearn.uncertain import with_unproved_stability
from .._state import Forecast, UncertainSEM, forecast_of
from .._value.given import read_comparison
from .._value.objective import Objective
from .cautions import cautions_on_rows

# Any percentile but 0 will do: a value is only followed in coefficients whose interval has a width.
OPEN_PERCENTILE = 80
# Kept beside the fit and not in it, so that asking for a forecast changes no estimator.
_LAW_OF: WeakKeyDictionary[UncertainSEM, UncertainSEM] = WeakKeyDictionary()


def forecast_policy(
    bounds: Any, policy: Any, reference: Any, environment: Any, seed: int
) -> tuple[Forecast, list[Warning]]:
    """The forecast, and the warnings that are due."""
    sem = law_of(bounds)
    if environment is not None:
        sem = about(sem, environment_code(sem.schema, environment, "environment"))
    (forecast,), cautions = _forecasts(bounds, sem, [sem], policy, reference, seed)
    return forecast, cautions


def forecasts_everywhere(
    bounds: Any, policy: Any, reference: Any, seed: int
) -> tuple[list[Forecast], list[Warning]]:
    """In a new environment, and then in each logged one."""
    sem = law_of(bounds)
    laws = (about(sem, code) for code in (None, *range(len(sem.schema.environments))))
    return _forecasts(bounds, sem, laws, policy, reference, seed)


def _forecasts(
    bounds: Any,
    sem: UncertainSEM,
    laws: Iterable[UncertainSEM],
    policy: Any,
    reference: Any,
    seed: int,
) -> tuple[list[Forecast], list[Warning]]:
    own, other, cautions = read_comparison(bounds, sem, policy, reference)
    outcome, forecasts, on_rows = sem.schema.variables[sem.schema.outcome], [], list[Warning]()
    for law in laws:
        objective = Objective.of(law, own, other)
        draws = outcome.scale * value_draws(objective, seed)[0]
        forecasts.append(forecast_of(draws + (outcome.location if other is None else 0)))
        on_rows = on_rows or cautions_on_rows(objective, objective.layout.nominal, "forecast")
    return forecasts, cautions + on_rows


def law_of(bounds: Any) -> UncertainSEM:
    """The fitted `bounds` as an ellipsoid. A box or a hull gets one when it is first asked."""
    sem = bounds._sem
    if sem not in _LAW_OF:
        law = sem
        if sem.ellipsoid is None:
            check_law_options(bounds, "A forecast")
            varying = [index for index, fit in enumerate(sem.fits) if len(fit.estimates) > 1]
            law = fit_ellipsoid(
                sem.schema,
                sem.sample,
                with_unproved_stability(varying, bounds.uncertain, sem.schema),
                [fit.center for fit in sem.fits],
                percentile=OPEN_PERCENTILE,
                target=None,
                n_jobs=bounds.n_jobs,
            )
        _LAW_OF[sem] = at_percentile(law, OPEN_PERCENTILE)
    return _LAW_OF[sem]
