"""Separating the roles, the weights and the reward from the other columns."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.rows.clusters import combined, is_constant_within
from .._numerics.rows.dispersion import are_overdispersed, cells_of
from .._state import Floats, Ints
from .columns import as_numbers, check_observed, combinations, factorize
from .markers import is_marker
from .messages import warn
from .roles import (
    SHARING,
    Names,
    check_own_columns,
    environment_role,
    read_role,
    read_role_table,
    role_columns,
)
from .rounds.counts import Means, are_counts, as_counts, as_relative, warn_if_rates
from .rounds.propensities import check_propensities
from .tables import (
    as_column,
    as_frame,
    as_weights,
    has_names,
    is_partitioned,
    rows_of,
    warn_of_other_order,
)

# Beyond so many more rows, identical ones share a cluster, which errs toward wide errors.
MOST_COPIES = 1_000_000
# A table of studies may have a few more rows than cells, as for two doses of one drug.
LONE_ROWS = 1.25


@dataclass(frozen=True)
class Logs:
    """Logged rows of positive weight, with each role apart and named after its column.

    `rows` are their places in the frame. The weights and `clusters` are as in a `Sample`. With
    `own_rates` the user named no clusters, and they are the frame's rows. Where several
    `environment_columns` define the `environment`, its labels are tuples of their values.
    `are_rounds` says that rows of `trials` have come apart into their rounds.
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
    are_rounds: bool = False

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

    `roles` has the values that came as metadata, or None. `is_amount` says that no round's reward
    is negative.
    """

    X: Any
    frame: pd.DataFrame
    y: Any
    sample_weight: Any
    roles: Mapping[str, Any]
    is_amount: bool = False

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
    check_own_columns(names, frame.columns)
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
    if (means := _read_means(given, names)) is not None and means.are_rounds:
        logs = replace(logs, are_rounds=True)
        logs = _with_own_rates(logs, given, means) if cluster is None else logs
    if action is not None and propensity is not None and logs.propensity is not None:
        # Whatever got its action as a whole is one draw, however many rows it has.
        drawn_whole = not logs.names_clusters and acts_by_environment(logs)
        draws = pd.factorize(logs.environment)[0] if drawn_whole else logs.clusters
        check_propensities(
            propensity.name, logs.propensity, logs.action, logs.weights, draws, logs.unit_weights
        )
    return logs


def _read_means(given: FitArguments, names: Names) -> Means | None:
    """Those of the rows of positive weight, if they have trials."""
    frame = given.frame
    columns = [
        read_role(frame, it, names.get(it), given.roles.get(it)) for it in ("trials", "y_std")
    ]
    if all(it is None for it in columns):
        return None
    rows = np.flatnonzero(given.weights > 0)
    trials, y_std = (it if it is None else it.iloc[rows] for it in columns)
    return Means.of(read_reward(given.y, len(frame)).to_numpy()[rows], trials, y_std)


def _with_own_rates(logs: Logs, given: FitArguments, means: Means) -> Logs:
    """Make each row a cluster, if the rows scatter more than their rounds explain."""
    rows, first, row = np.unique(logs.rows, return_index=True, return_inverse=True)
    weights, known = given.weights[rows], ~np.isnan(means.values)
    copies = weights.round() if are_counts(weights) else np.ones(len(rows))
    roles = [it.iloc[first[known]] for it in (logs.environment, logs.action) if it is not None]
    cell = cells_of(roles, logs.columns.iloc[first[known]])
    rewards, shares = logs.reward.to_numpy(), logs.weights / np.bincount(row, logs.weights)[row]
    own = np.bincount(row, shares * rewards)
    variances = np.bincount(row, shares * (rewards - own[row]) ** 2)
    if not are_overdispersed(
        own[known], variances[known], means.trials[known], copies[known], cell
    ):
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

    A row that counts as its rounds comes once for each group of equal ones.
    """
    weights, reward = given.weights, read_reward(given.y, len(given.frame))
    rows, means = np.flatnonzero(weights > 0), _read_means(given, names)
    values, weights, once = reward.to_numpy()[rows], weights[rows], np.ones(len(rows))
    are_shares = means is not None and bool(means.are_shares().all())
    if means is not None and not are_shares:
        means.check_not_of_binary_rounds()
        means.check_deviations(is_amount=given.is_amount)
    if means is None:
        warn_if_rates(values, weights)
        counts = as_counts(weights, once)
    elif means.are_rounds:
        places, values, repeats = means.split(are_shares=are_shares, is_amount=given.is_amount)
        rows, counts = rows[places], as_counts(weights[places], repeats)
    else:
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


def warn_of_lone_means(logs: Logs) -> None:
    """One row in each cell cannot tell the noise of its rounds from a shift."""
    if logs.are_rounds or logs.environment is None:
        return
    known = logs.reward.notna().to_numpy()
    codes = [pd.factorize(it)[0][known] for it in (logs.environment, logs.action) if it is not None]
    if known.sum() > LONE_ROWS * np.prod([it.max() + 1.0 for it in codes]):
        return
    n_cells = reduce(combined, codes, 0 * codes[0]).max() + 1
    if known.sum() <= LONE_ROWS * n_cells and not logs.reward[known].isin([0, 1]).all():
        cell = "environment" if logs.action is None else "environment and action"
        warn(
            f"There is about one row for each {cell}, so noise cannot be told from differences "
            "between the environments, and errors and chances may be far off. If y holds means, "
            "give the number of each one's rounds as trials=..., and their standard deviation as "
            "y_std=..."
        )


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
