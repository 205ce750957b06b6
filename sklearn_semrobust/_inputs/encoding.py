"""Building the schema and the numeric sample from checked logs."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._state import Floats, Ints, Sample, Schema, Variable
from .columns import (
    MAX_LEVELS,
    MISSING,
    check_observed,
    factorize,
    gaps_in,
    is_numeric,
    new_features,
    positions_of,
    read_levels,
    warn_of_similar_labels,
)
from .gaps import Coded, add_indicators, with_gap_level
from .logs import Logs, warn_of_lone_means
from .messages import check_named, listing, one_or_several, suggestion
from .reference_levels import level_totals, reference_level
from .structure import Structure

MAX_ACTIONS = 1000
# More rows than this would add no precision, and would break the pooling's algebra.
MOST_COUNTED = 1e9
LevelFilter = Callable[[Hashable, Any], bool]


def encode(
    logs: Logs,
    structure: Structure,
    categorical: Any,
    has_own_term: LevelFilter = lambda variable, level: False,
    discrete: Mapping[Hashable, bool] | None = None,
) -> tuple[Schema, Sample]:
    """Code the graph's variables. A level that `has_own_term` is not made the reference.

    `discrete` says it of the variables that have been given a family.
    """
    import networkx as nx

    graph, action = structure.graph.copy(), structure.action
    declared = dict.fromkeys(_read_categorical(categorical, logs, structure), True)
    for name, is_discrete in (discrete or {}).items():
        if declared.setdefault(name, is_discrete) != is_discrete:
            raise ValueError(f"`categorical` lists {name!r}, but its family is numeric. Drop one.")
    after_action = structure.after_action
    observed = logs.reward.notna().to_numpy()

    # A site that has not acted yet has contexts only.
    _check_all_observed(
        logs, {name: observed & (name in after_action) for name in sorted(graph, key=str)}
    )

    def read(name: Hashable) -> Coded:
        if name != structure.outcome:
            return read_levels(logs.columns[name], declared=declared.get(name))
        # A 0/1 reward without a single event, or a single miss, still has an uncertain rate.
        if declared.get(name, True) and logs.reward.min() == logs.reward.max() in (0, 1):
            return logs.reward.to_numpy(), (0.0, 1.0)
        return read_levels(logs.reward.rename(name), declared=declared.get(name))

    contexts = [name for name in graph if name != action and name not in after_action]
    gappy = {it: with_gap_level(*read(it)) for it in contexts if gaps_in(logs.columns[it]).any()}
    indicators = add_indicators(graph, gappy, logs.columns.columns)
    shown = {indicator: name for name, indicator in reversed(indicators.items())}
    # Ties are broken by name, so that the order of the columns and edges does not matter.
    names = [node for node in nx.lexicographical_topological_sort(graph, key=str) if node != action]
    position = {name: index for index, name in enumerate(names)}

    def parents_of(node: Hashable) -> tuple[int, ...]:
        return tuple(sorted(position[p] for p in graph.predecessors(node) if p != action))

    variables, codes = [], np.empty((len(observed), len(names)), order="F")
    for index, name in enumerate(names):
        values, levels = gappy[name] if name in gappy else read(name)
        if len(levels) > 2:
            values, levels = _reference_first(values, levels, logs, partial(has_own_term, name))
        location, scale = _units(values, levels, logs.weights, name == structure.outcome)
        codes[:, index] = values if levels else (values - location) / scale
        if name in indicators:
            codes[np.isnan(values), index] = 0
        variable = Variable(
            name=name,
            parents=parents_of(name),
            intervened=action is not None and graph.has_edge(action, name),
            context=name not in after_action,
            levels=levels,
            location=location,
            scale=scale,
            feature_means=_feature_means(codes[:, index], len(levels), logs.weights),
            gap=position[indicators[name]] if name in indicators else None,
            gaps_of=shown.get(name),
        )
        variables.append(variable)

    action_codes, actions = _role_codes(logs.action, "action", logs.weights)
    _check_actions(action_codes, actions, observed, action)
    environment_codes, environments = _role_codes(logs.environment, "environment", logs.weights)
    schema = Schema(
        variables=tuple(variables),
        outcome=position[structure.outcome],
        action_name=action,
        actions=actions,
        logging_parents=() if action is None else parents_of(action),
        environments=environments,
    )
    warn_of_lone_means(logs)
    weights = logs.weights
    if logs.unit_weights is None and weights.sum() > MOST_COUNTED:
        weights = np.ceil(weights * (MOST_COUNTED / weights.sum()))
    return schema, Sample(
        codes, action_codes, environment_codes, weights, logs.clusters, logs.unit_weights
    )


def require_contexts(names: Iterable[Hashable], frame: pd.DataFrame) -> None:
    if missing := [name for name in names if name not in frame.columns]:
        raise ValueError(
            f"X lacks the context columns {listing(missing)}. Add them. "
            f"For {missing[0]!r}: {suggestion(missing[0], frame.columns)}"
        )


def variable_index(schema: Schema, name: Hashable, parameter: str) -> int:
    check_named(parameter, [name], schema.names, "variable of the graph")
    return schema.names.index(name)


def context_features(schema: Schema, frame: pd.DataFrame, indices: list[int]) -> Floats:
    """The features of the given contexts on new rows, as features by rows."""
    variables = [schema.variables[index] for index in indices]
    require_contexts([it.name if it.name in frame else it.column for it in variables], frame)
    for index in set(indices).intersection(schema.cost_columns):
        check_observed(frame[schema.names[index]])
    blocks = [
        new_features(it, frame[it.name]).T if it.name in frame else gaps_in(frame[it.column])[None]
        for it in variables
    ]
    return np.vstack([np.empty((0, len(frame))), *blocks])


def _check_all_observed(logs: Logs, required: dict[Hashable, Any]) -> None:
    """Name every faulty column at once, so that cleaning a table takes one round."""
    faults = {}
    for name in (name for name in required if name in logs.columns):
        try:
            check_observed(logs.columns[name], required[name])
        except ValueError as error:
            faults[name] = error
    if faults:
        first, *others = faults
        more = (
            f" There are gaps or infinities in {listing(others)} too. Only the graph's columns are "
            "read, and without a graph every column is."
        )
        raise ValueError(f"{faults[first]}{more if others else ''}")


def _read_categorical(categorical: Any, logs: Logs, structure: Structure) -> list[Hashable]:
    if categorical is None:
        return []
    names = one_or_several(categorical)
    roles = [role.name for role in (logs.action, logs.time) if role is not None]
    known = [*logs.columns.columns, structure.outcome, *roles, *logs.environment_names]
    check_named("`categorical`", names, known, "column")
    return names


def _reference_first(
    codes: Floats, levels: tuple[Any, ...], logs: Logs, has_own_term: Callable[[Any], bool]
) -> tuple[Floats, tuple[Any, ...]]:
    sites = 0 if logs.environment is None else pd.factorize(logs.environment)[0]
    ends = logs.reward.min(), logs.reward.max()
    totals = level_totals(codes, len(levels), sites, logs.weights, logs.reward.to_numpy(), ends)
    first = reference_level(levels, totals, has_own_term)
    moved = np.where(codes == first, 0, codes + (codes < first))
    return moved, (levels[first], *levels[:first], *levels[first + 1 :])


def _units(
    values: Floats, levels: tuple[Any, ...], weights: Floats, is_outcome: bool
) -> tuple[float, float]:
    if levels:
        if is_numeric(levels) and (len(levels) == 2 or is_outcome):
            return float(min(levels)), float(max(levels)) - float(min(levels)) or 1.0
        return 0.0, 1.0
    known = ~np.isnan(values)
    values, weights = values[known], weights[known]
    span = float(np.ptp(values))
    if span == 0:
        return float(values[0]), 1.0
    location = float(np.average(values, weights=weights))
    # Dividing by the span first keeps the squares of huge and tiny units in range.
    variance = np.average(((values - location) / span) ** 2, weights=weights)
    return location, span * float(np.sqrt(variance))


def _feature_means(codes: Floats, n_levels: int, weights: Floats) -> tuple[float, ...]:
    if (unknown := np.isnan(codes)).any():
        codes, weights = codes[~unknown], weights[~unknown]
    if not n_levels:
        return (weights @ codes / weights.sum(),)
    return tuple(np.bincount(codes.astype(np.intp), weights, n_levels)[1:] / weights.sum())


def _role_codes(
    column: pd.Series | None, role: str, weights: Floats
) -> tuple[Ints, tuple[Any, ...]]:
    if column is None:
        return np.zeros(len(weights), dtype=np.intp), ()
    codes, labels = factorize(column, column.name)
    if len(labels) > max(MAX_LEVELS, len(weights) / 2, weights.sum() / 2):
        raise ValueError(
            f"The {role} {column.name!r} takes {len(labels)} values in {len(weights)} rows, like "
            f"an identifier or a measurement. Beyond {MAX_LEVELS} values, the limit is one for "
            "every two rows. Group it, as days into months or doses into bands."
        )
    warn_of_similar_labels(labels, column.name)
    return codes, labels


def _check_actions(
    codes: Ints, actions: tuple[Any, ...], observed: np.ndarray, name: Hashable
) -> None:
    if len(actions) > MAX_ACTIONS:
        raise ValueError(
            f"The action {name!r} takes {len(actions)} values, and the limit is {MAX_ACTIONS}. "
            "Group it into a few choices."
        )
    counts = np.bincount(codes[observed], minlength=len(actions))
    unrewarded = [label for label, count in zip(actions, counts, strict=False) if count == 0]
    if unrewarded:
        raise ValueError(
            f"No reward was observed for {listing(unrewarded)} of the action {name!r}. Remove "
            "those rows, or set their action to missing."
        )


def environment_code(schema: Schema, label: Any, parameter: str) -> int:
    if not schema.environments:
        raise ValueError(
            f"{parameter}={label!r} names an environment, but the logs have none. Name their "
            "column with SEMBoundEstimator(environment=...)."
        )
    if not isinstance(label, Hashable):
        raise TypeError(f"{parameter} must be the label of one environment; got {label!r}.")
    code = int(positions_of(pd.Series([label], dtype=object), schema.environments)[0])
    if code < 0:
        raise ValueError(
            f"{parameter}={label!r} is no environment of the logs. Add its rows, with y as NaN if "
            f"only their contexts are known, or leave {parameter} out for a new environment. "
            f"{suggestion(label, schema.environments)}"
        )
    return code


def graph_contexts(schema: Schema) -> tuple[list[Hashable], list[Hashable]]:
    """The contexts in the graph, and those of them that are categories."""
    variables = [it for it in schema.variables if it.context and it.gaps_of is None]
    return [v.name for v in variables], [
        v.name for v in variables if len({*v.levels} - {MISSING}) > 2
    ]
