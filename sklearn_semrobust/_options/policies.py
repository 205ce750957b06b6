"""Reading a policy in any of the forms that users give it.

The rules for users are in doc/api_inputs.rst.
"""

import re
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._inputs.columns import as_numbers, known_positions, positions_of
from .._inputs.logs import FitArguments, Logs
from .._inputs.markers import is_marker
from .._inputs.messages import listing
from .._inputs.structure import Structure
from .._inputs.tables import as_column, as_frame, has_names, rows_of
from .._state import Floats
from .fitted import GivesChances, Seen, decision_of
from .wrappers import only_select, steps_of

PROBE_ROWS = 500
LOGGING = "logging"
NOT_FITTED = (
    "The policy, a %(name)s, is not fitted yet. Fit it first. A search clones the values in its "
    "grid, so wrap a fitted policy in sklearn.frozen.FrozenEstimator there."
)
UNKNOWN_ACTIONS = "The policy gives unknown actions: {unknown}. Use the logged labels."
# Both leave room for single precision, whose rounding also varies with the size of the batch.
PROBABILITY_TOLERANCE = 1e-5
BATCH_TOLERANCE = 1e-3
Decide = Callable[[pd.DataFrame], Any]


@dataclass(frozen=True)
class ReadPolicy:
    """`probabilities` turns a frame of the `columns` into a matrix of rows by actions."""

    columns: list[Hashable]
    probabilities: Callable[[pd.DataFrame], Floats]


def policy_view(
    given: FitArguments, logs: Logs, *structures: Structure
) -> tuple[pd.DataFrame, list[Hashable]]:
    """The logged table, with one row for each row of the sample, and the names of its contexts."""
    table = given.frame[[name for name in given.frame.columns if not is_marker(name)]]
    table = rows_of(table, logs.rows)
    after_action = {name for it in structures for name in it.after_action}
    return table, [name for name in logs.columns if name not in after_action]


def read_seen(policy: object, seen: Seen) -> ReadPolicy:
    return read_policy(policy, seen.schema.actions, seen.table, seen.contexts)


def read_policy(
    policy: Any, actions: Sequence[Any], table: pd.DataFrame, contexts: list[Hashable]
) -> ReadPolicy:
    """Check a policy on the logged `table`, of whose columns it may read only the `contexts`."""
    if not actions:
        raise ValueError(
            "A policy needs actions to choose from, but none were given in fit. Set action=... on "
            "the SEMBoundEstimator, or evaluate policy=None."
        )
    if isinstance(policy, type):
        raise TypeError(f"The policy is the class {policy.__name__}. Give a fitted instance of it.")
    if not (hasattr(policy, "predict") or callable(policy)):
        chances = _fixed_probabilities(policy, actions)
        return ReadPolicy([], lambda frame: np.broadcast_to(chances, (len(frame), len(chances))))
    probe = table.iloc[:: len(table) // PROBE_ROWS + 1].reset_index(drop=True)
    hidden = [name for name in table.columns if name not in contexts]
    columns, decide = contexts, policy
    if hasattr(policy, "predict"):
        columns, decide = _read_estimator(policy, probe, contexts)
    dtypes = table[columns].dtypes.items()
    floats = {name: dtype for name, dtype in dtypes if dtype.kind == "f" and dtype != np.float64}

    def probabilities(frame: pd.DataFrame) -> Floats:
        if absent := [name for name in columns if name not in frame.columns]:
            raise _needs_absent(absent)
        frame = frame[columns].reset_index(drop=True)
        for name, dtype in floats.items():
            if frame[name].dtype == np.float64:  # as a context is once it has been moved
                frame[name] = frame[name].astype(dtype)
        try:
            decisions = decide(frame)
        except Exception as error:
            if named := [name for name in hidden if _misses(error, name)]:
                raise _reads_hidden(named) from error
            error.add_note(f"The policy was given a pandas frame of {listing(columns)}.")
            raise
        return _as_probabilities(decisions, actions, len(frame))

    _check_row_by_row(probabilities, probe)
    return ReadPolicy(columns, probabilities)


def _misses(error: Exception, name: Hashable) -> bool:
    """Whether pandas or scikit-learn failed for want of this column."""
    if isinstance(error, KeyError | AttributeError | NameError):
        return bool(re.search(rf"(?<![\w.]){re.escape(repr(name))}(?![\w.])", str(error)))
    return f"- {name}" in str(error).partition("yet now missing:")[2].splitlines()


def _fixed_probabilities(policy: Any, actions: Sequence[Any]) -> Floats:
    if not isinstance(policy, Mapping | pd.Series):
        if not isinstance(policy, Hashable):
            raise TypeError(
                "A policy is None, an action, a dict of action probabilities, a callable or a "
                f"fitted estimator; got {type(policy).__name__}."
            )
        policy = {policy: 1.0}
    return _as_probabilities(dict(policy), actions, 1)[0]


def _as_probabilities(decisions: Any, actions: Sequence[Any], n_rows: int) -> Floats:
    if isinstance(decisions, Mapping):
        decisions = pd.DataFrame(dict(decisions), index=range(n_rows))
    elif has_names(decisions):
        decisions = _without_idle_names(as_frame(decisions), actions)
    if isinstance(decisions, pd.DataFrame):
        codes = known_positions(decisions.columns.to_series(), actions, UNKNOWN_ACTIONS)
        matrix = np.zeros((len(decisions), len(actions)))
        for code, (_, column) in zip(codes, decisions.items(), strict=True):
            chances = as_numbers(column)
            matrix[:, code] = np.nan if chances is None else chances
    elif np.ndim(decisions) == 0:
        return _as_probabilities([decisions] * n_rows, actions, n_rows)
    elif np.ndim(decisions) == 1:
        labels = as_column(decisions, "The policy's answer", len(decisions))
        matrix = np.eye(len(actions))[known_positions(labels, actions, UNKNOWN_ACTIONS)]
    elif np.shape(decisions)[1:] == (1,) and len(actions) > 1:
        return _as_probabilities(np.asarray(decisions)[:, 0], actions, n_rows)
    else:
        matrix = np.asarray(decisions)
    if matrix.shape != (n_rows, len(actions)) or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"The policy returned shape {np.shape(decisions)} for {n_rows} rows. Return one label "
            f"per row, or one column of probabilities for each of {listing(actions)}."
        )
    totals = matrix.sum(axis=1, keepdims=True, dtype=float)
    proper = (matrix >= 0).all(axis=1) & (np.abs(totals[:, 0] - 1) <= PROBABILITY_TOLERANCE)
    if not proper.all():
        raise ValueError(
            f"The policy's probabilities are improper in {(~proper).sum()} rows, such as "
            f"{matrix[~proper][0].tolist()}. They must not be negative, and must sum to 1."
        )
    return matrix / totals


def _without_idle_names(frame: pd.DataFrame, actions: Sequence[Any]) -> Any:
    """A frame's values, if it is a column of labels or its columns are merely numbered."""
    named = positions_of(frame.columns.to_series(), actions) >= 0
    numbered = isinstance(frame.columns, pd.RangeIndex)
    if frame.shape[1] == 1 and len(actions) > 1 and (numbered or not named[0]):
        return frame.iloc[:, 0]
    if numbered and frame.shape[1] == len(actions) and not named.all():
        return frame.set_axis(list(actions), axis=1)
    return frame


def _reads_hidden(names: list[Hashable]) -> ValueError:
    return ValueError(
        f"The policy reads {listing(names)}, but a policy may read only contexts: no descendant "
        "of the action, which is not known when it acts, and no role. Build it without these."
    )


def _needs_absent(names: list[Hashable]) -> ValueError:
    return ValueError(f"The policy needs the columns {listing(names)}, which X lacks. Add them.")


def _check_row_by_row(probabilities: Callable[[pd.DataFrame], Floats], probe: pd.DataFrame) -> None:
    """Rows are merged and moved before the policy sees them, which must not change its answers."""
    together = probabilities(probe)
    # Rows that were treated alike form the batch that differs most from the whole.
    choices = together.argmax(axis=1)
    ranked = np.lexsort((together[:, choices[0]], choices != choices[0]))[::-1]
    for part in np.array_split(ranked, 2) if len(probe) > 3 else [ranked]:
        if not np.allclose(probabilities(probe.iloc[part]), together[part], atol=BATCH_TOLERANCE):
            raise ValueError(
                "The policy's choice for a row is random, or depends on the other rows given with "
                "it. Return probabilities instead of drawing labels, fix any threshold in "
                "advance, and keep the rows in their order."
            )


def _read_estimator(
    policy: Any, probe: pd.DataFrame, contexts: list[Hashable]
) -> tuple[list[Hashable], Decide]:
    if isinstance(policy, BaseEstimator) and hasattr(policy, "fit"):
        check_is_fitted(policy, msg=NOT_FITTED)
    steps = steps_of(policy)
    ours = decision_of(steps[-1])
    # A ShiftSelector leaves the columns as they are, so the policy behind it can be asked directly.
    direct = ours is not None and only_select(steps[:-1])
    names = ours.reads if ours and direct else getattr(steps[0], "feature_names_in_", None)
    predict = steps[-1].predict if direct else policy.predict
    if (ours and ours.draws_lots) or isinstance(steps[-1], GivesChances):
        predict = _chances_by_action(steps[-1] if direct else policy, steps[-1].classes_)
    if names is None:
        names, predict = _read_by_position(predict, steps[0], list(probe.columns), contexts)
    columns = [name for name in names if name in contexts]
    others = [name for name in names if name not in contexts]
    if not others:
        return columns, predict
    # A ColumnTransformer does not ask for the columns that it drops.
    with suppress(KeyError, ValueError):
        if columns:
            predict(probe[columns])
            return columns, predict
    if absent := [name for name in others if name not in probe.columns]:
        raise _needs_absent(absent)
    if direct or not ours:
        raise _reads_hidden(others)
    return columns, _with_placeholders(predict, probe[list(names)], others)


def _chances_by_action(policy: Any, actions: Any) -> Decide:
    return lambda frame: pd.DataFrame(policy.predict_proba(frame), columns=actions)


def _read_by_position(
    predict: Decide, first_step: Any, columns: list[Hashable], contexts: list[Hashable]
) -> tuple[list[Hashable], Decide]:
    """An estimator without feature names was fitted on the contexts or on all of X."""
    width = getattr(first_step, "n_features_in_", None)
    if width is None:
        return contexts, predict
    if width not in (len(contexts), len(columns)):
        raise ValueError(
            f"The policy was fitted on {width} unnamed columns, but there are {len(contexts)} "
            f"contexts: {listing(contexts)}. Fit it on a data frame, or pass a function that "
            "picks its columns."
        )
    names = contexts if width == len(contexts) else columns
    if not any(isinstance(name, str) for name in names):
        return names, predict
    return names, lambda frame: predict(frame[names].to_numpy())


def _with_placeholders(predict: Decide, probe: pd.DataFrame, others: list[Hashable]) -> Decide:
    """Serve a Pipeline whose transformers insist on columns that its last step ignores."""
    fullest = probe[others].notna().sum(axis=1).argmax()

    def decide(frame: pd.DataFrame) -> Any:
        filler = probe[others].iloc[np.full(len(frame), fullest)].set_axis(frame.index)
        return predict(pd.concat([frame, filler], axis=1)[probe.columns])

    if not np.array_equal(decide(probe.drop(columns=others)), predict(probe)):
        raise _reads_hidden(others)
    return decide


def is_logging(reference: object, actions: Collection[Hashable]) -> bool:
    named = isinstance(reference, str) and reference == LOGGING
    if named and LOGGING in actions:
        raise ValueError(
            f"reference={LOGGING!r} means the logging policy, but an action has that name too. "
            f"Give the action as {{{LOGGING!r}: 1}}, or rename it."
        )
    return named
