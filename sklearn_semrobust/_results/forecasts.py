"""Forecasting a policy's value from fitted bounds of any kind."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from .._inputs.environments.descriptions import read_descriptions
from .._inputs.messages import listing, warn_once
from .._model.joint import about, is_described
from .._options.policies import ReadPolicy
from .._sets import set_of
from .._sets.ellipsoid.draws import N_DRAWS, value_draws, world_draws
from .._sets.predictive import check_options, check_size, model_problem, predictive_sem
from .._state import (
    Attributes,
    Description,
    Floats,
    Forecast,
    UncertainSEM,
    forecast_of,
    mixed_forecast,
)
from .._value.given import on_frames, read_comparison
from .._value.objective import Objective, Policy
from .._value.sampling import sampling_draws
from .._value.subgroups import among, selected_rows
from .._value.variables import check_known, with_outcome
from .cautions import cautions_on_rows
from .checks.answers import mismatches
from .checks.comparison import Answer
from .fit import Fit, Fits, for_each

# Any percentile but 0 will do: a value is only followed in coefficients whose interval has a width.
OPEN_PERCENTILE = 80
# Kept beside the fit and not in it, so that asking for a forecast changes no estimator.
_PREDICTIVE_OF: WeakKeyDictionary[UncertainSEM, UncertainSEM] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Question:
    """A policy and its reference as the user gave them, and the rows that are asked about."""

    policy: object
    reference: object = None
    where: ReadPolicy | None = None


def forecast_policy(
    fits: Fits, question: Question, environment: object, variable: Hashable, seed: int
) -> Forecast:
    """Of the mean over the environments, if several are given. The graphs are mixed equally."""
    each = for_each(fits, lambda fit: _forecast(fit, question, environment, variable, seed))
    return mixed_forecast(each)


def forecasts_in(
    fits: Fits, question: Question, descriptions: Sequence[Description], seed: int
) -> list[Forecast]:
    each = for_each(fits, lambda fit: Forecasts(fit, seed).of(question, descriptions))
    return list(map(mixed_forecast, zip(*each, strict=True)))


def _forecast(
    fit: Fit, question: Question, environment: object, variable: Hashable, seed: int
) -> Forecast:
    forecasts = Forecasts(fit, seed, variable)
    sem, descriptions = forecasts.sem, [forecasts.target]
    if environment is not None:
        descriptions = read_descriptions(sem.schema, sem.attributes, environment, "environment")
    if len(descriptions) == 1:
        return forecasts.of(question, descriptions)[0]
    alike = defaultdict[object, list[Description]](list)
    for it in (_plain(sem, it) for it in descriptions):
        alike[it.identity].append(it)
    total, distinct = np.zeros(N_DRAWS), [first for first, *_ in alike.values()]
    for value, same in zip(forecasts.values(question, distinct), alike.values(), strict=True):
        # A logged environment that is named twice counts twice, as does a named new one.
        count = 1 if _is_named(sem.attributes, same[0]) else len(same)
        total += value.draws(count) * len(same)
    return forecast_of(total / len(descriptions))


@dataclass(frozen=True)
class UncertainValue:
    """The value that a question asks for, in one environment, and the `cautions` on reading it."""

    objective: Objective
    answer: Answer
    seed: int
    cautions: list[Warning]

    def forecast(self) -> Forecast:
        return forecast_of(self.draws(), self._in_units(self.even))

    def draws(self, count: int = 1) -> Floats:
        """In the user's units, of the mean over a `count` of such environments."""
        if count == 1:
            return self._in_units(self.worlds)
        return self._in_units(world_draws(self.objective, self.seed, count) + self._error)

    def on_rows(self) -> list[Warning]:
        return cautions_on_rows(self.objective, self.objective.layout.nominal, "forecast")

    @cached_property
    def worlds(self) -> Floats:
        return world_draws(self.objective, self.seed) + self._error

    @cached_property
    def even(self) -> Floats:
        return value_draws(self.objective, self.seed)[0] + self._error

    @cached_property
    def _error(self) -> Floats:
        return sampling_draws(self.objective, self.answer.selected, N_DRAWS, self.seed)

    def _in_units(self, values: Floats) -> Floats:
        schema = self.objective.sem.schema
        if self.objective.reference is None:
            return schema.as_reward(values)
        return schema.variables[schema.outcome].scale * values


class Forecasts:
    """It keeps what many forecasts of one `variable`, or of the reward, have in common."""

    def __init__(self, fit: Fit, seed: int, variable: Hashable = None) -> None:
        self.seen, self.seed, self.variable = fit.seen, seed, variable
        self._model = _predictive_of(fit)
        self.sem, self.target = self._of_variable(self._model), set_of(self._model).target
        self._about, self._read = lru_cache(1)(self._sem_about), cache(self._read_in)

    def of(self, question: Question, descriptions: Iterable[Description]) -> list[Forecast]:
        return [value.forecast() for value in self.values(question, descriptions)]

    def values(
        self, question: Question, descriptions: Iterable[Description]
    ) -> Iterator[UncertainValue]:
        """In each environment, and then the warnings. Only the first is set beside the logs."""
        cautions, on_rows = list[Warning](), list[Warning]()
        for place, description in enumerate(descriptions):
            value = self.value(question, description)
            cautions = cautions if place else value.cautions + self.mismatches(value)
            on_rows = on_rows or value.on_rows()
            yield value
        warn_once(cautions + on_rows)

    def value(self, question: Question, description: Description) -> UncertainValue:
        # Which contexts move depends on what is said of a new environment.
        new = description if description.logged is None else self.target
        answer, subgroup, cautions = self._read(question, new)
        objective = among(self._about(description), answer.policy, answer.reference, subgroup)
        described = is_described(self.sem, description)
        answer = replace(answer, environment=description.logged, is_described=described)
        return UncertainValue(objective, answer, self.seed, cautions)

    def mismatches(
        self, value: UncertainValue, looks: int = 1, *, even: bool = True
    ) -> list[Warning]:
        """Where the `even` draws are of no other use, the worlds will do."""
        draws = value.even if even else value.worlds
        answer = replace(value.answer, spread=float(draws.std()), draws=draws)
        return mismatches(self.sem, self.seen, replace(answer, looks=looks))

    def _sem_about(self, description: Description) -> UncertainSEM:
        if description is self.target:
            return self.sem
        return self._of_variable(about(self._model, _plain(self._model, description)))

    def _read_in(
        self, question: Question, description: Description
    ) -> tuple[Answer, Policy | None, list[Warning]]:
        sem = self.sem if description is self.target else self._about(description)
        own, other, cautions = read_comparison(self.seen, sem, question.policy, question.reference)
        subgroup, selected = None, None
        if question.where is not None:
            subgroup, more = on_frames(self.seen, sem, question.where, "`where`")
            selected, cautions = selected_rows(sem, subgroup), cautions + more
        check_known(sem, selected)
        return Answer(own, other, 0.0, is_forecast=True, selected=selected), subgroup, cautions

    def _of_variable(self, sem: UncertainSEM) -> UncertainSEM:
        if self.variable is None:
            return sem
        result = with_outcome(sem, self.variable, "variable")
        if self.seen.paid and result.schema.outcome == sem.schema.outcome:
            raise ValueError(
                f"variable={self.variable!r} asks for the reward before costs, but what was paid, "
                f"{listing(self.seen.paid.values())}, was taken off it before the fit. Leave "
                "`variable` out, or fit without `costs`."
            )
        return result


def lack_of_forecast(fit: Fit) -> ValueError | None:
    """Without pooling, or with too many coefficients, there is no multilevel model."""
    try:
        check_options(fit.options, "A forecast")
        check_size(model_problem(fit.sem, fit.uncertain))
    except ValueError as error:
        return error
    return None


def _plain(sem: UncertainSEM, description: Description) -> Description:
    """The next period is the same one whether or not it is named."""
    timeline = sem.attributes.time
    is_next = timeline is not None and description.time == timeline.following
    return replace(description, time=None) if is_next else description


def _is_named(attributes: Attributes, description: Description) -> bool:
    """Whether it can be only one environment. Every new one has a period."""
    known = {*description.values, attributes.time and attributes.time.name}
    return description.logged is not None or known >= set(attributes.keys)


def _predictive_of(fit: Fit) -> UncertainSEM:
    if fit.sem not in _PREDICTIVE_OF:
        check_options(fit.options, "A forecast")
        sem = predictive_sem(fit.sem, fit.uncertain, fit.options, set_of(fit.sem).target)
        _PREDICTIVE_OF[fit.sem] = set_of(sem).at_percentile(OPEN_PERCENTILE)
    return _PREDICTIVE_OF[fit.sem]
