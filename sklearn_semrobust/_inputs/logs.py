"""Separating the roles, the weights and the reward from the other columns."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.rows.clusters import combined, is_constant_within
from .._numerics.rows.dispersion import are_overdispersed, cells_of
from .._state import Floats, Ints
from .columns import as_numbers, check_observed, combinations, factorize
from .counts import Means, are_counts, as_counts, as_relative, warn_if_rates
from .markers import is_marker
from .messages import listing, suggestion, warn
from .propensities import check_propensities
from .tables import (
    as_column,
    as_columns,
    as_frame,
    as_weights,
    has_names,
    index_hint,
    is_partitioned,
    is_table,
    rows_of,
    warn_of_other_order,
)

ROLES = ("action", "environment", "propensity", "cluster", "trials", "y_std", "time")
# These may be several columns, each combination of which is a label.
GROUPINGS = ("environment", "cluster")
# A column may have several of these roles: whole environments can be clusters, or periods.
SHARING = (*GROUPINGS, "time")
# Beyond so many more rows, identical ones share a cluster, which errs toward wide errors.
MOST_COPIES = 1_000_000


# Each role's column, or its list of columns, or None.
Names = Mapping[str, Any]


@dataclass(frozen=True)
class Logs:
    """Logged rows of positive weight, with each role apart and named after its column.

    `rows` are their places in the frame. The weights and `clusters` are as in a `Sample`. With
    `own_rates` the user named no clusters, and they are the frame's rows. Where several
    `environment_columns` define the `environment`, its labels are tuples of their values.
    """

    columns: pd.DataFrame
    reward: pd.Series
    weights: Floats
    action: pd.Series | None
    environment: pd.Series | None
    propensity: Floats | None
    rows: Ints
    clusters: Ints | None
    unit_weights: Floats | None
    own_rates: bool = False
    time: pd.Series | None = None
    environment_columns: pd.DataFrame | None = None

    @property
    def names_clusters(self) -> bool:
        return self.clusters is not None and not self.own_rates

    @property
    def environment_names(self) -> list[Hashable]:
        """The columns that define an environment."""
        if self.environment_columns is not None:
            return list(self.environment_columns.columns)
        return [] if self.environment is None else [self.environment.name]


@dataclass(frozen=True)
class FitArguments:
    """The arguments of `fit` or `score` as they came, and `X` as a `frame`.

    `roles` has the values that came as metadata, or None.
    """

    X: Any
    frame: pd.DataFrame
    y: Any
    sample_weight: Any
    roles: Mapping[str, Any]

    @classmethod
    def of(cls, X: Any, y: Any, sample_weight: Any, roles: Mapping[str, Any]) -> "FitArguments":
        """A Dask DataFrame gets a `frame` with its columns and no rows."""
        lazy = is_partitioned(X) and has_names(X)
        return cls(
            X, pd.DataFrame(columns=X.columns) if lazy else as_frame(X), y, sample_weight, roles
        )

    @property
    def keywords(self) -> dict[str, Any]:
        metadata = {role: self.roles[role] for role in self.as_metadata}
        return {"y": self.y, "sample_weight": self.sample_weight, **metadata}

    @property
    def as_metadata(self) -> list[str]:
        return [role for role, values in self.roles.items() if values is not None]

    @property
    def weights(self) -> Floats:
        return as_weights(self.sample_weight, len(self.frame))


def roles(*values: Any) -> dict[str, Any]:
    """Key names, or values, that are in the order of `ROLES`. The last may be left out."""
    return dict(zip_longest(ROLES, values))


def columns_named(name: Any, columns: Collection[Hashable]) -> list[Hashable]:
    """The columns that a role's parameter names. A tuple may be one of the `columns`."""
    if isinstance(name, list) or (isinstance(name, tuple) and name not in list(columns)):
        return list(name)
    return [name] if isinstance(name, Hashable) and name is not None else []


def role_columns(names: Names, columns: Collection[Hashable]) -> list[Hashable]:
    return [it for name in names.values() for it in columns_named(name, columns)]


def read_role(frame: pd.DataFrame, role: str, name: Any, given: Any) -> pd.Series | None:
    """A role's values, from metadata if `given`, and else from the columns that `name` names."""
    table = read_role_table(frame, role, name, given)
    return None if table is None else combinations(table)


def read_role_table(frame: pd.DataFrame, role: str, name: Any, given: Any) -> pd.DataFrame | None:
    """As `read_role`, with the columns apart."""
    names = columns_named(name, frame.columns)
    if given is not None and isinstance(name, tuple) and not is_table(given):
        names = [name]
    if name is not None and not _are_names(names, role, len(frame), frame.columns):
        several = ", or a list of different names" if role in GROUPINGS else ""
        raise TypeError(
            f"The parameter {role} takes a column's name{several}. Pass values as "
            f"fit(X, y, {role}=...)."
        )
    if given is not None:
        table = _as_metadata(given, role, names, len(frame))
        for it, values in table.items():
            if it in frame.columns and (names or table.shape[1] > 1):
                _check_agreement(frame[it], values, role)
        return table
    for it in names:
        if it not in frame.columns:
            raise ValueError(
                f"The {role} column {it!r} is not in X. Add it, or pass its values as "
                f"{role}=... {index_hint(frame, it) or suggestion(it, frame.columns)}"
            )
    return pd.DataFrame(frame[names]) if names else None


def _are_names(names: list[Hashable], role: str, n_rows: int, columns: pd.Index) -> bool:
    if not all(isinstance(it, Hashable) for it in names) or len(set(names)) < max(len(names), 1):
        return False
    are_values = len(names) == n_rows and not any(it in columns for it in names)
    return len(names) == 1 or (role in GROUPINGS and not are_values)


def _as_metadata(given: Any, role: str, names: list[Hashable], n_rows: int) -> pd.DataFrame:
    if role in GROUPINGS and is_table(given):
        table = as_columns(given, role, n_rows)
    else:
        table = as_column(given, role, n_rows).to_frame(role)
    if not names:
        return table
    if len(names) != table.shape[1]:
        raise ValueError(
            f"The parameter {role} names {listing(names)}, but the {role} that came as metadata "
            f"has {table.shape[1]} columns. Give one column for each name."
        )
    if set(names) == set(table.columns):
        return table[names]
    return table.set_axis(pd.Index(names, tupleize_cols=False), axis=1)


def environment_role(names: Names, values: Mapping[str, Any]) -> str:
    """The role that tells the environments apart. Where none is named, each time is one."""
    unset = names.get("environment") is None and values.get("environment") is None
    return "time" if unset else "environment"


def _check_own_columns(names: Names, columns: pd.Index) -> None:
    used = role_columns({role: it for role, it in names.items() if role not in SHARING}, columns)
    shared = role_columns({role: names.get(role) for role in SHARING}, columns)
    if any(it in shared or used.count(it) > 1 for it in used):
        named = {role: name for role, name in names.items() if name is not None}
        raise ValueError(f"Each role needs a column of its own; got {named}.")


def _check_agreement(column: pd.Series, values: pd.Series, role: str) -> None:
    """A transformer may have rescaled the column, but it must still split the rows alike."""
    if not np.array_equal(pd.factorize(column)[0], pd.factorize(values)[0]):
        raise ValueError(
            f"The {role} is given both as column {column.name!r} and as metadata, and the two "
            "disagree. Give only one."
        )


def read_logs(given: FitArguments, names: Names) -> Logs:
    """Check and split the rows. `names` has the roles' columns."""
    frame, values = given.frame, given.roles
    defining = environment_role(names, values)
    keys = read_role_table(frame, defining, names.get(defining), values.get(defining))
    several = keys if keys is not None and keys.shape[1] > 1 else None
    used = [*role_columns(names, frame.columns), *(() if several is None else several.columns)]
    warn_of_other_order(frame, given.keywords)
    rows, reward, weights, unit_weights = read_weighted_rewards(given, names)

    # The time or the cluster may name a column that came with the environment's metadata.
    known = frame
    if keys is not None and values.get(defining) is not None:
        known = pd.concat([frame, keys.loc[:, ~keys.columns.isin(frame.columns)]], axis=1)

    def read(role: str) -> pd.Series | None:
        column = read_role(
            known if role in SHARING else frame, role, names.get(role), values.get(role)
        )
        return None if column is None else rows_of(column, rows)

    action, propensity, cluster, time = map(read, ("action", "propensity", "cluster", "time"))
    _check_own_columns(names, frame.columns)
    if time is not None and several is not None and names.get("time") is None:
        own_name = getattr(values["time"], "name", None)
        time = time.rename(own_name) if own_name in several.columns else time
    keys = None if keys is None else rows_of(keys, rows)
    observed = reward.notna().to_numpy()
    if not observed.any():
        raise ValueError("Input y contains NaN in every row. Some rewards must be observed.")
    if action is not None:
        check_observed(action, observed)
        _warn_if_standardised(action)
    for _, column in () if keys is None else keys.items():
        check_observed(column)
    others = [name for name in frame.columns if name not in used and not is_marker(name)]
    logs = Logs(
        columns=rows_of(frame[others], rows),
        reward=reward,
        weights=weights,
        action=action,
        environment=None if keys is None else combinations(keys),
        propensity=None if propensity is None else _read_propensity(propensity, observed),
        rows=rows,
        clusters=None if cluster is None else read_clusters(cluster, weights, unit_weights),
        unit_weights=unit_weights,
        time=time,
        environment_columns=None if several is None else keys,
    )
    if cluster is None:
        logs = _with_own_rates(logs, given, names.get("trials"))
    if action is not None and propensity is not None and logs.propensity is not None:
        # Whatever got its action as a whole is one draw, however many rows it has.
        drawn_whole = not logs.names_clusters and acts_by_environment(logs)
        draws = pd.factorize(logs.environment)[0] if drawn_whole else logs.clusters
        check_propensities(
            propensity.name, logs.propensity, logs.action, logs.weights, draws, logs.unit_weights
        )
    return logs


def _with_own_rates(logs: Logs, given: FitArguments, trials: Hashable) -> Logs:
    """Make each row a cluster, if it holds 0/1 rounds and the rows scatter more than these do."""
    if (column := read_role(given.frame, "trials", trials, given.roles.get("trials"))) is None:
        return logs
    rows, first, row = np.unique(logs.rows, return_index=True, return_inverse=True)
    means = Means.of(read_reward(given.y, len(given.frame)).to_numpy()[rows], column.iloc[rows])
    if not means.are_shares().all():
        return logs
    weights, known = given.weights[rows], ~np.isnan(means.values)
    copies = weights.round() if are_counts(weights) else np.ones(len(rows))
    first, hits = first[known], (means.values * means.trials).round()
    roles = [it.iloc[first] for it in (logs.environment, logs.action) if it is not None]
    cell = cells_of(roles, logs.columns.iloc[first])
    if not are_overdispersed(hits[known], means.trials[known], copies[known], cell):
        return logs
    if not 0 < (copies - 1).sum() <= MOST_COPIES:
        return replace(logs, clusters=row, own_rates=True)
    # A whole weight stands for so many rows, and so for as many clusters.
    place = np.repeat(np.arange(len(row)), copies[row].astype(np.intp))
    copy = np.arange(len(place)) - np.searchsorted(place, place)
    tables: dict[str, Any] = {
        name: rows_of(it, place)
        for name, it in vars(logs).items()
        if isinstance(it, pd.Series | pd.DataFrame)
    }
    return replace(
        logs,
        **tables,
        weights=(logs.weights / copies[row])[place],
        propensity=None if logs.propensity is None else logs.propensity[place],
        rows=logs.rows[place],
        clusters=combined(row[place], copy),
        unit_weights=None,
        own_rates=True,
    )


def read_weighted_rewards(
    given: FitArguments, names: Names
) -> tuple[Ints, pd.Series, Floats, Floats | None]:
    """The rows that count, their rewards, and their weights as a `Sample` has them.

    A row of 0/1 rounds comes twice, for those that earned 1 and those that earned 0.
    """
    weights, reward = given.weights, read_reward(given.y, len(given.frame))
    rows, trials = np.flatnonzero(weights > 0), names.get("trials")
    values, weights, once = reward.to_numpy()[rows], weights[rows], np.ones(len(rows))
    if (column := read_role(given.frame, "trials", trials, given.roles.get("trials"))) is None:
        warn_if_rates(values, weights)
        counts = as_counts(weights, once)
    elif (means := Means.of(values, column.iloc[rows])).are_shares().all():
        places, values, repeats = means.split()
        rows, counts = rows[places], as_counts(weights[places], repeats)
    else:
        means.check_not_of_binary_rounds()
        copies = weights.round() if are_counts(weights) else once
        counts = as_relative(means.trials * (weights / copies), copies)
    return rows, pd.Series(values, name=reward.name), *counts


def acts_by_environment(logs: Logs) -> bool:
    """Whether there are several actions, but never two in one environment."""
    if logs.action is None or logs.environment is None:
        return False
    actions, environments = (factorize(it, it.name)[0] for it in (logs.action, logs.environment))
    actions, environments = actions[actions >= 0], environments[actions >= 0]
    return bool(np.ptp(actions)) and is_constant_within(actions, environments)


def read_clusters(column: pd.Series, weights: Floats, unit_weights: Floats | None) -> Ints | None:
    codes, labels = factorize(column, column.name)
    if gaps := np.count_nonzero(column.isna().to_numpy() | (codes < 0)):
        raise ValueError(
            f"The cluster {column.name!r} is missing in {gaps} rows. Fill it in, and give a row "
            "that belongs to no cluster a label of its own."
        )
    if len(labels) < 2:
        raise ValueError(
            f"The cluster {column.name!r} is {labels[0]!r} in every row, and no error can be "
            "estimated from one cluster. Name a finer unit, such as the person, or leave it out."
        )
    rounds = weights if unit_weights is None else weights / unit_weights
    return codes if len(labels) < len(codes) or rounds.max() > 1.5 else None


def _warn_if_standardised(action: pd.Series) -> None:
    numbers = as_numbers(action) if action.dtype.kind == "f" else None
    if numbers is None or not np.nanmax(np.abs(numbers)) <= len(numbers):
        return
    if abs(np.nanmean(numbers)) < 1e-6 and abs(np.nanstd(numbers) - 1) < 1e-6:
        warn(
            f"The action {action.name!r} has mean 0 and variance 1, as if a scaler had changed "
            "it, and a policy would return these scaled labels. Keep the column from the scaler, "
            "or pass the labels as action=..."
        )


def require_target(y: Any) -> None:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")


def read_reward(y: Any, n_rows: int) -> pd.Series:
    require_target(y)
    column = as_column(y, "y", n_rows)
    numbers = as_numbers(column.rename("y"))
    if numbers is None:
        raise ValueError(
            "Unknown label type: y must hold numeric rewards, higher being better, but it holds "
            "text or other objects. Map it to numbers, as in y == 'yes'."
        )
    if np.isinf(numbers).any():
        raise ValueError(
            f"Input y contains infinity in {np.isinf(numbers).sum()} rows. Rewards must be "
            "finite, or NaN where they were not observed."
        )
    return pd.Series(numbers, name=column.name)


def _read_propensity(column: pd.Series, observed: np.ndarray) -> Floats:
    numbers = as_numbers(column)
    valid = np.zeros(len(column), bool) if numbers is None else (numbers > 0) & (numbers <= 1)
    if numbers is None or not valid[observed].all():
        raise ValueError(
            f"The propensity {column.name!r} is not a number in (0, 1] in "
            f"{(~valid & observed).sum()} rows. Give the probability of each logged action, "
            "unscaled, or leave the propensity out to have it estimated."
        )
    return numbers


def warn_of_scattered_gaps(logs: Logs) -> None:
    gaps = logs.reward.isna().to_numpy()
    if gaps.any() and logs.environment is not None:
        gaps = gaps & logs.environment.isin(logs.environment[~gaps].unique()).to_numpy()
    if gaps.any():
        warn(
            f"y is missing in {gaps.sum()} rows of environments that do have rewards. The other "
            "rows stand for them, which is biased if whether a reward is missing depends on its "
            "value. Drop the rows, or filter this warning, to accept that."
        )
