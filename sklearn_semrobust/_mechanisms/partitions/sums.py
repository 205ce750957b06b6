"""Coding every partition alike, and adding up what the regressions need."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ..._families import family_of
from ..._inputs.columns import MISSING, as_numbers, factorize, positions_of
from ..._inputs.encoding import LevelFilter
from ..._inputs.logs import Logs, read_reward
from ..._inputs.reference_levels import level_totals, reference_level
from ..._inputs.roles import Names, role_columns
from ..._model.predictors import action_counts, environment_sums
from ..._numerics.rows.balance import balance_of, inverse_sums
from ..._numerics.rows.grouping import group_identical, observed_rows
from ..._numerics.rows.merging import grouped
from ..._state import Floats, Ints, Sample, Schema, Variable
from ..cells import mechanism_cells
from ..whole import Sums, Whole
from .passes import Rows, added
from .sampling import SAMPLE_ROWS, Sampled, means_of


def with_all_rows(
    sampled: Sampled | None,
    logs: Logs,
    schema: Schema,
    sample: Sample,
    has_own_term: LevelFilter = lambda variable, level: False,
) -> tuple[Schema, Sample, Whole | None]:
    """The sample's coding, with the units and reference levels that all the rows would give.

    Where rows have rates of their own the sample stands alone: sums of rounds hide their scatter.
    """
    if sampled is None or sampled.complete or logs.own_rates:
        return schema, sample, None
    names = sampled.names
    partitions = sampled.partitions.narrowed(
        [*(it.column for it in schema.variables), *role_columns(names, sampled.given.frame)]
    )
    survey = sampled.survey
    is_relative = not (survey.are_counts and survey.are_rounds)
    kind = survey.are_shares, survey.are_rounds, sampled.given.is_amount
    coder = Coder(schema, names, sampled.weight_scale, *kind, is_relative)
    totals = partitions.add_up(partial(coder.totals, (logs.reward.min(), logs.reward.max())))
    variables = [
        _with_levels(it, own, has_own_term) if it.discrete else _with_units(it, *own)
        for it, own in zip(schema.variables, totals, strict=True)
    ]
    schema = replace(schema, variables=tuple(variables))
    coder, size = replace(coder, schema=schema), len(variables)
    if logs.propensity is not None:
        coder = replace(coder, inverse_sums=partitions.add_up(coder.propensity_sums))
    found = partitions.gather(coder.summary, _joined)
    assert found is not None
    (*sums, gram), tabulated = found
    covariance = gram[1:, 1:] / gram[0, 0] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0] ** 2
    whole = Whole(
        products=sums[:size],
        action_counts=sums[size : 2 * size],
        environment_sums=dict(zip(schema.contexts, sums[2 * size :], strict=True)),
        tabulated=tabulated,
        is_weighted=is_relative or sample.balanced() is not sample,
        context_error=covariance / gram[0, 0],
        add_up=lambda work: partitions.add_up(partial(coder.apply, work)),
    )
    return schema, replace(sample, codes=coder.codes(logs.columns, logs.reward)), whole


@dataclass(frozen=True)
class Coder:
    """It goes to the workers, so it holds no rows."""

    schema: Schema
    names: Names
    weight_scale: float
    are_shares: bool
    are_rounds: bool
    is_amount: bool
    is_relative: bool
    inverse_sums: Sums | None = None

    def codes(self, frame: pd.DataFrame, reward: pd.Series) -> Floats:
        codes = np.empty((len(reward), len(self.schema.variables)), order="F")
        for index, variable in enumerate(self.schema.variables):
            column = reward if index == self.schema.outcome else frame[variable.column]
            codes[:, index] = _coded(variable, column)
        return codes

    def part(self, rows: Rows) -> tuple[Sample, Floats]:
        """The rounds, and their rewards."""
        sample, reward, propensity = self._rounds(rows)
        if self.inverse_sums is not None:
            balance = balance_of(self.schema, sample, propensity, self.inverse_sums)
            sample = replace(sample, balance=balance)
        return sample, reward

    def propensity_sums(self, rows: Rows) -> Sums:
        sample, _, propensity = self._rounds(rows)
        return inverse_sums(self.schema, sample, propensity)

    def _rounds(self, rows: Rows) -> tuple[Sample, Floats, Any]:
        reward, repeats = read_reward(rows.vectors["y"], len(rows)), np.ones(len(rows))
        if (means := means_of(rows, self.names)) is not None:
            repeats = means.trials
            if self.are_rounds:
                places, values, repeats = means.split(
                    are_shares=self.are_shares, is_amount=self.is_amount
                )
                rows, reward = rows.take(places), pd.Series(values)

        def role(name: str, labels: tuple[Hashable, ...]) -> Ints:
            column = rows.role(name, self.names)
            return np.zeros(len(rows), np.intp) if column is None else positions_of(column, labels)

        roles = role("action", self.schema.actions), role("environment", self.schema.environments)
        weights = rows.weights * repeats * self.weight_scale
        each = weights / repeats if self.are_rounds else weights
        sample = Sample(self.codes(rows.frame, reward), *roles, weights)
        propensity = rows.role("propensity", self.names)
        return (
            replace(sample, unit_weights=each) if self.is_relative else sample,
            reward.to_numpy(),
            None if propensity is None else as_numbers(propensity),
        )

    def apply(self, work: Callable[[Sample], Sums], rows: Rows) -> Sums:
        return work(self.part(rows)[0])

    def totals(self, ends: tuple[float, float], rows: Rows) -> Sums:
        """A category's `level_totals`, and a number's weight, sum and sum of squares."""
        (part, reward), found = self.part(rows), []
        for variable, codes in zip(self.schema.variables, part.codes.T, strict=True):
            if variable.discrete:
                given = part.environments, part.weights, reward, ends, len(self.schema.environments)
                found.append(level_totals(codes, len(variable.levels), *given))
                continue
            known = ~np.isnan(codes) & (variable.gap is None or part.codes[:, variable.gap] == 0)
            found.append(np.array([part.weights[known] @ codes[known] ** k for k in range(3)]))
        return tuple(found)

    def summary(self, rows: Rows, number: int) -> tuple[Sums, dict[int, Sample]]:
        schema, part = self.schema, self.part(rows)[0]
        indices = range(len(schema.variables))
        contexts = np.column_stack(
            [np.ones(len(part.weights)), schema.features(part.codes, schema.contexts)]
        )
        sums = (
            *(
                mechanism_cells(schema, part, index, family_of(it), by_environment=True).products
                for index, it in enumerate(schema.variables)
            ),
            *(action_counts(schema, part, index) for index in indices),
            *(environment_sums(schema, part, index) for index in schema.contexts),
            contexts.T * part.weights @ contexts,
        )
        return sums, {
            index: _tabulated(schema, part, index) for index in indices if _is_small(schema, index)
        }


def _coded(variable: Variable, column: pd.Series) -> Floats:
    gaps = column.isna().to_numpy()
    if variable.gaps_of is not None:
        return gaps
    if variable.discrete:
        absent = variable.levels.index(MISSING) if MISSING in variable.levels else np.nan
        return np.where(gaps, absent, positions_of(column, variable.levels))
    if (numbers := as_numbers(column)) is None:
        raise ValueError(f"Column {variable.name!r} holds text in some partitions. Convert it.")
    codes = (numbers - variable.location) / variable.scale
    return codes if variable.gap is None else np.where(gaps, 0, codes)


def _with_units(variable: Variable, weight: float, total: float, squares: float) -> Variable:
    mean = total / weight
    spread = np.sqrt(max(squares / weight - mean**2, 0)) or 1.0
    location, scale = variable.location + variable.scale * mean, variable.scale * spread
    return replace(variable, location=float(location), scale=float(scale), feature_means=(0.0,))


def _with_levels(variable: Variable, totals: Floats, has_own_term: LevelFilter) -> Variable:
    levels, order = variable.levels, list(range(len(variable.levels)))
    if len(levels) > 2:
        labels = pd.Series([None if it == MISSING else it for it in levels], dtype=object)
        order = np.argsort(factorize(labels, variable.name)[0] % len(levels)).tolist()
        first = reference_level(levels, totals, partial(has_own_term, variable.name))
        order = [first, *(code for code in order if code != first)]
    mass = totals[0].sum(axis=0)[order]
    means = tuple(mass[1:] / mass.sum())
    return replace(variable, levels=tuple(levels[code] for code in order), feature_means=means)


def _is_small(schema: Schema, index: int) -> bool:
    """Whether a mechanism's distinct rows are sure to be few. Its fit then takes no more passes."""
    variable = schema.variables[index]
    sizes = [len(schema.variables[it].levels) for it in (index, *variable.parents)]
    cells = max(len(schema.environments), 1) * schema.n_actions**variable.intervened
    return 0 < prod(sizes) * cells <= SAMPLE_ROWS


def _tabulated(schema: Schema, part: Sample, index: int) -> Sample:
    variable, part = schema.variables[index], part.take(observed_rows(schema, part, index))
    part = replace(part if variable.context else part.balanced(), balance=None)
    # Every partition must give the same fields.
    each = np.ones(len(part.weights)) if part.unit_weights is None else part.unit_weights
    read = np.isin(np.arange(len(schema.variables)), [index, *variable.parents])
    actions = part.actions * variable.intervened
    return _merged(
        replace(part, codes=np.where(read, part.codes, 0), actions=actions, unit_weights=each)
    )


def _merged(part: Sample) -> Sample:
    columns = [*part.codes.T[part.codes.any(axis=0)], part.actions, part.environments]
    return grouped(part, *group_identical(columns, len(part.weights)))


def _joined(
    first: tuple[Sums, dict[int, Sample]], second: tuple[Sums, dict[int, Sample]]
) -> tuple[Sums, dict[int, Sample]]:
    def both(index: int) -> Sample:
        one, other = vars(first[1][index]), vars(second[1][index])
        given = [name for name, values in one.items() if values is not None]
        return _merged(Sample(**{name: np.concatenate([one[name], other[name]]) for name in given}))

    return added(first[0], second[0]), {index: both(index) for index in first[1]}
