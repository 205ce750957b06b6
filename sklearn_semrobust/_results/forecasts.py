"""Forecasting a policy's value from fitted bounds of any kind."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache
from weakref import WeakKeyDictionary

import numpy as np

from .._inputs.environments.descriptions import read_descriptions
from .._inputs.messages import warn
from .._model.joint import about, is_described
from .._sets import set_of
from .._sets.ellipsoid.draws import N_DRAWS, value_draws, world_draws
from .._sets.predictive import check_options, predictive_sem
from .._state import Attributes, Description, Floats, Forecast, UncertainSEM, forecast_of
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
    """Of the mean over the environments, if several are given."""
    sem = _predictive_of(fit)
    descriptions = [set_of(sem).target]
    if environment is not None:
        descriptions = read_descriptions(sem.schema, sem.attributes, environment, "environment")
    if len(descriptions) == 1:
        return forecasts_of(fit, policy, reference, descriptions, seed)[0]
    alike = defaultdict[object, list[Description]](list)
    for it in (_plain(sem, it) for it in descriptions):
        alike[it.identity].append(it)
    total, distinct = np.zeros(N_DRAWS), [first for first, *_ in alike.values()]
    objectives = _objectives(fit, policy, reference, distinct, seed)
    for (objective, _), same in zip(objectives, alike.values(), strict=True):
        # A logged environment that is named twice counts twice, as does a named new one.
        count = 1 if _is_named(sem.attributes, same[0]) else len(same)
        total += world_draws(objective, seed, count) * len(same)
    return forecast_of(_in_units(objective, total / len(descriptions)))


def forecasts_of(
    fit: Fit, policy: object, reference: object, descriptions: Iterable[Description], seed: int
) -> list[Forecast]:
    return [
        forecast_of(_in_units(it, world_draws(it, seed)), _in_units(it, even()))
        for it, even in _objectives(fit, policy, reference, descriptions, seed)
    ]


def _objectives(
    fit: Fit, policy: object, reference: object, descriptions: Iterable[Description], seed: int
) -> Iterator[tuple[Objective, Callable[[], Floats]]]:
    """The value in each environment, and its even draws. Only the first is set beside the logs."""
    sem, on_rows = _predictive_of(fit), list[Warning]()
    for place, description in enumerate(descriptions):
        own_sem = sem if description is set_of(sem).target else about(sem, _plain(sem, description))
        if not place or description.values:  # a context that is described moves
            own, other, on_policies = read_comparison(
                fit.seen, own_sem if description.values else sem, policy, reference
            )
        objective = Objective.of(own_sem, own, other)
        even = cache(lambda objective=objective: value_draws(objective, seed)[0])
        if not place:
            answer = Answer(own, other, float(even().std()), description.logged, even())
            answer = replace(answer, is_forecast=True, is_described=is_described(sem, description))
            cautions = on_policies + mismatches(sem, fit.seen, answer)
        on_rows = on_rows or cautions_on_rows(objective, objective.layout.nominal, "forecast")
        yield objective, even
    for caution in cautions + on_rows:
        warn(caution)


def _plain(sem: UncertainSEM, description: Description) -> Description:
    """The next period is the same one whether or not it is named."""
    timeline = sem.attributes.time
    is_next = timeline is not None and description.time == timeline.following
    return replace(description, time=None) if is_next else description


def _is_named(attributes: Attributes, description: Description) -> bool:
    """Whether it can be only one environment. Every new one has a period."""
    known = {*description.values, attributes.time and attributes.time.name}
    return description.logged is not None or known >= set(attributes.keys)


def _in_units(objective: Objective, values: Floats) -> Floats:
    outcome = objective.sem.schema.variables[objective.sem.schema.outcome]
    return outcome.scale * values + (outcome.location if objective.reference is None else 0)


def _predictive_of(fit: Fit) -> UncertainSEM:
    if fit.sem not in _PREDICTIVE_OF:
        check_options(fit.options, "A forecast")
        sem = predictive_sem(fit.sem, fit.uncertain, set_of(fit.sem).target)
        _PREDICTIVE_OF[fit.sem] = set_of(sem).at_percentile(OPEN_PERCENTILE)
    return _PREDICTIVE_OF[fit.sem]
