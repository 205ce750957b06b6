"""Class labels as a bandit problem, in which the right label earns 1."""

import numpy as np
from sklearn.utils.multiclass import check_classification_targets

from .columns import check_observed, factorize, label_array
from .logs import FitArguments, require_target
from .tables import as_column, as_frame


def as_bandit_logs(given: FitArguments) -> FitArguments:
    """Every row once for each label, as its action."""
    frame, y = given.frame, given.y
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
    table, rewards = frame.iloc[rows], (codes[rows] == tried) * 1.0
    return FitArguments(
        table,
        as_frame(table),
        rewards,
        given.weights[rows],
        {"action": label_array(classes)[tried]},
    )
