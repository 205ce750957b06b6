"""Class labels as a bandit problem, in which the right label earns 1."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.multiclass import check_classification_targets

from .._state import Floats
from .columns import check_observed, factorize, label_array
from .logs import require_target
from .tables import as_column, as_weights


def as_bandit_logs(
    frame: pd.DataFrame, y: Any, sample_weight: Any
) -> tuple[pd.DataFrame, Floats, Floats, np.ndarray]:
    """Every row once for each label: the rows, rewards, weights and actions."""
    require_target(y)
    labels = as_column(y, "y", len(frame)).rename("y")
    check_observed(labels)
    try:
        check_classification_targets(np.asarray(labels.tolist()))
    except ValueError as error:
        raise ValueError(
            f"{error} If y holds rewards, name the action with SEMBoundEstimator(action=...)."
        ) from None
    codes, classes = factorize(labels, "y")
    rows, tried = np.divmod(np.arange(len(frame) * len(classes)), len(classes))
    weights = as_weights(sample_weight, len(frame))
    return (
        frame.iloc[rows],
        (codes[rows] == tried) * 1.0,
        weights[rows],
        label_array(classes)[tried],
    )
