"""Reading a policy for the benchmark's ground truth, apart from the estimators that it judges."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.messages import listing
from ._equations import ACTIONS, CONTEXTS, Values

# From contexts to a matrix of probabilities, rows by actions.
Rule = Callable[[Values], np.ndarray]


def as_rule(policy: Any) -> Rule:
    if policy is None:
        policy = dict.fromkeys(ACTIONS, 1 / len(ACTIONS))
    elif isinstance(policy, str):
        policy = {policy: 1.0}
    if isinstance(policy, Mapping):
        _check_labels(list(policy))
        shares = _checked(np.array([[policy.get(action, 0.0) for action in ACTIONS]], float))
        return lambda contexts: np.repeat(shares, len(contexts["X0"]), axis=0)
    if not (hasattr(policy, "predict") or callable(policy)):
        raise ValueError(
            f"policy must be None, one of {listing(ACTIONS)}, a dict of their probabilities, a "
            f"callable or a fitted estimator; got {policy!r}."
        )

    def rule(contexts: Values) -> np.ndarray:
        frame = pd.DataFrame({name: contexts[name] for name in CONTEXTS})
        choice = _predict(policy, frame) if hasattr(policy, "predict") else policy(frame)
        return _as_probabilities(choice, len(frame))

    return rule


def _predict(estimator: Any, frame: pd.DataFrame) -> Any:
    """Predict from the contexts in the form that the estimator was fitted on."""
    names = getattr(estimator, "feature_names_in_", None)
    if names is None:
        fitted_on_array = hasattr(estimator, "n_features_in_")
        return estimator.predict(frame.to_numpy() if fitted_on_array else frame)
    return estimator.predict(frame[list(names)] if set(names) <= set(CONTEXTS) else frame)


def _as_probabilities(choice: Any, n_rows: int) -> np.ndarray:
    if isinstance(choice, pd.DataFrame) and set(choice.columns) == set(ACTIONS):
        choice = choice[list(ACTIONS)]
    choice = np.asarray(choice)
    if choice.shape == (n_rows, len(ACTIONS)):
        return _checked(choice.astype(float))
    if choice.shape != (n_rows,):
        raise ValueError(
            f"The policy returned shape {choice.shape} for {n_rows} rows. Return one label per "
            f"row, or one column of probabilities for each of {listing(ACTIONS)}."
        )
    chosen = np.column_stack([choice == action for action in ACTIONS])
    _check_labels(choice[~chosen.any(axis=1)].tolist())
    return chosen.astype(float)


def _check_labels(labels: list[Any]) -> None:
    unknown = [label for label in dict.fromkeys(labels) if label not in ACTIONS]
    if unknown:
        raise ValueError(f"The policy chose {listing(unknown)}. Choose among {listing(ACTIONS)}.")


def _checked(probabilities: np.ndarray) -> np.ndarray:
    if not ((probabilities >= -1e-9).all() and np.allclose(probabilities.sum(axis=1), 1)):
        raise ValueError("A policy's probabilities must not be negative, and must add up to 1.")
    return probabilities
