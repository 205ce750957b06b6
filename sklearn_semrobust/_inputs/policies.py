"""Reading a policy in any of the forms that users give it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._state import Floats
from .columns import positions_of
from .messages import listing, suggestion

PROBE_ROWS = 500
PROBABILITY_TOLERANCE = 1e-6
Decide = Callable[[pd.DataFrame], Any]


@dataclass(frozen=True)
class ReadPolicy:
    """`probabilities` turns a frame of the `columns` into a matrix of rows by actions."""

    columns: list[Hashable]
    probabilities: Callable[[pd.DataFrame], Floats]


def read_policy(
    policy: Any, actions: Sequence[Any], table: pd.DataFrame, contexts: list[Hashable]
) -> ReadPolicy:
    """Check a policy on the logged `table`, of whose columns it may read only the `contexts`."""
    if not actions:
        raise ValueError(
            "A policy needs actions to choose from, but none were given in fit. Set action=... on "
            "the SEMBoundEstimator, or evaluate policy=None."
        )
    if not (hasattr(policy, "predict") or callable(policy)):
        chances = _fixed_probabilities(policy, actions)
        return ReadPolicy([], lambda frame: np.broadcast_to(chances, (len(frame), len(chances))))
    probe = table.iloc[:: len(table) // PROBE_ROWS + 1].reset_index(drop=True)
    hidden = [name for name in table.columns if name not in contexts]
    columns, decide = contexts, policy
    if hasattr(policy, "predict"):
        columns, decide = _read_estimator(policy, probe, contexts)

    def probabilities(frame: pd.DataFrame) -> Floats:
        try:
            decisions = decide(frame[columns].reset_index(drop=True))
        except (KeyError, AttributeError) as error:
            if named := [name for name in hidden if repr(name) in str(error)]:
                raise _reads_hidden(named) from error
            raise
        return _as_probabilities(decisions, actions, len(frame))

    _check_row_by_row(probabilities, probe)
    return ReadPolicy(columns, probabilities)


def _fixed_probabilities(policy: Any, actions: Sequence[Any]) -> Floats:
    if not isinstance(policy, Mapping | pd.Series):
        if not isinstance(policy, Hashable):
            raise TypeError(
                "A policy is None, an action, a dict of action probabilities, a callable or a "
                f"fitted estimator; got {type(policy).__name__}."
            )
        policy = {policy: 1.0}
    return _as_probabilities(pd.DataFrame([dict(policy)]), actions, 1)[0]


def _as_probabilities(decisions: Any, actions: Sequence[Any], n_rows: int) -> Floats:
    if isinstance(decisions, pd.DataFrame) and decisions.shape[1] == 1 and len(actions) > 1:
        is_action = positions_of(decisions.columns.to_series(), actions)[0] >= 0
        decisions = decisions if is_action else decisions.iloc[:, 0]
    if isinstance(decisions, pd.DataFrame):
        matrix = np.zeros((len(decisions), len(actions)))
        matrix[:, _action_codes(decisions.columns.to_series(), actions)] = decisions.to_numpy(float)
    elif np.ndim(decisions) == 0:
        return _as_probabilities([decisions] * n_rows, actions, n_rows)
    elif np.ndim(decisions) == 1:
        matrix = np.eye(len(actions))[_action_codes(pd.Series(decisions), actions)]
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


def _action_codes(labels: pd.Series, actions: Sequence[Any]) -> np.ndarray:
    codes = positions_of(labels, actions)
    if (codes < 0).any():
        unknown = labels[codes < 0].drop_duplicates().tolist()
        raise ValueError(
            f"The policy gives unknown actions: {listing(unknown)}. Use the logged labels. "
            f"{suggestion(unknown[0], actions)}"
        )
    return codes


def _reads_hidden(names: list[Hashable]) -> ValueError:
    return ValueError(
        f"The policy reads {listing(names)}, but a policy may read only contexts: no descendant "
        "of the action, which is not known when it acts, and no role. Build it without these."
    )


def _check_row_by_row(probabilities: Callable[[pd.DataFrame], Floats], probe: pd.DataFrame) -> None:
    """Rows are merged and moved before the policy sees them, which must not change its answers."""
    together = probabilities(probe)
    alike = np.flatnonzero(together.argmax(axis=1) == together[0].argmax())
    part = alike if len(alike) < len(probe) else alike[: len(alike) // 2 + 1]
    if not np.allclose(probabilities(probe.iloc[part]), together[part], atol=1e-4):
        raise ValueError(
            "The policy's choice for a row is random, or depends on the other rows given with it. "
            "Return probabilities instead of drawing labels, and fix any threshold in advance."
        )


def _read_estimator(
    policy: Any, probe: pd.DataFrame, contexts: list[Hashable]
) -> tuple[list[Hashable], Decide]:
    if isinstance(policy, BaseEstimator):
        check_is_fitted(policy)
    steps = _steps(policy)
    ours = hasattr(steps[-1], "_contexts_read")
    # A ShiftSelector leaves the columns as they are, so the policy behind it can be asked directly.
    direct = ours and all(hasattr(step, "shifted_") for step in steps[:-1])
    names = steps[-1]._contexts_read if direct else getattr(policy, "feature_names_in_", None)
    if names is None:
        positional = getattr(policy, "n_features_in_", None) == len(contexts)
        if positional and all(isinstance(name, str) for name in contexts):
            return contexts, lambda frame: policy.predict(frame.to_numpy())
        return contexts, policy.predict
    columns = [name for name in names if name in contexts]
    others = [name for name in names if name not in contexts]
    predict = steps[-1].predict if direct else policy.predict
    if not others:
        return columns, predict
    try:
        predict(probe[columns])
    except (KeyError, ValueError) as error:
        if absent := [name for name in others if name not in probe.columns]:
            raise ValueError(
                f"The policy needs the columns {listing(absent)}, which X lacks. Add them."
            ) from error
        if direct or not ours:
            raise _reads_hidden(others) from error
        return columns, _with_placeholders(predict, probe[list(names)], others)
    return columns, predict


def _with_placeholders(predict: Decide, probe: pd.DataFrame, others: list[Hashable]) -> Decide:
    """Serve a Pipeline whose transformers insist on columns that its last step ignores."""
    fullest = probe[others].notna().sum(axis=1).argmax()

    def decide(frame: pd.DataFrame) -> Any:
        filler = probe[others].iloc[np.full(len(frame), fullest)].set_axis(frame.index)
        return predict(pd.concat([frame, filler], axis=1)[probe.columns])

    if not np.array_equal(decide(probe.drop(columns=others)), predict(probe)):
        raise _reads_hidden(others)
    return decide


def _steps(estimator: Any) -> list[Any]:
    """The estimators that a row passes through, with searches and wrappers opened."""
    if isinstance(estimator, FrozenEstimator):
        return _steps(estimator.estimator)
    if hasattr(estimator, "best_estimator_"):
        return _steps(estimator.best_estimator_)
    if isinstance(estimator, Pipeline):
        active = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        return [inner for step in active for inner in _steps(step)]
    return [estimator]
