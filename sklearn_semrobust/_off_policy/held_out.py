"""What a policy earns in each environment of held-out logs, for the estimators' scores."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import mean_pinball_loss

from .._inputs.logs import read_logs
from .._inputs.tables import as_weights
from .._options.costs import net_of_costs, stated_costs
from .._state import Floats
from .diagnostics import warn_if_lowest_is_noise, warn_of_poor_support
from .estimators import Weighting, values_of
from .propensities import Propensities, estimate_propensities
from .reading import check_roles_arrived, graph_contexts, read_rounds, require_actions


def held_out_values(
    bounds: Any,
    probabilities: Callable[[pd.DataFrame], Floats] | None,
    frame: pd.DataFrame,
    y: Any,
    sample_weight: Any,
    metadata: dict[str, Any],
    *,
    for_lowest: bool = True,
) -> Floats:
    """The self-normalised value in each environment that has rewards, in the order of its label.

    `probabilities` gives rows by `bounds.actions_`, and None means the logging policy. The fitted
    `bounds` supply only the costs, and the names of the roles, the actions and the contexts.
    """
    names, schema = bounds._role_names(), bounds._sem.schema
    costs = stated_costs(schema)
    if probabilities is None and not costs:  # plain means need neither
        names = {"environment": names["environment"]}
        metadata = {"environment": metadata.get("environment")}
    logs = read_logs(frame, y, sample_weight, names, metadata)
    if probabilities is not None or costs:
        require_actions(logs)
    logs = net_of_costs(logs, costs)
    check_roles_arrived(schema, bounds._metadata_roles, logs, weighted=probabilities is not None)
    contexts, categorical = graph_contexts(schema)
    if probabilities is None or logs.propensity is not None:
        # Only the stand-in for an unmatched environment reads them, and it can do with fewer.
        contexts = [name for name in contexts if name in frame.columns and probabilities]
    labels = read_rounds(logs, schema.actions, contexts, categorical)
    rounds = labels.rounds
    if probabilities is None:
        return rounds.total(rounds.reward) / rounds.total()
    chances = labels.probabilities(probabilities, frame, as_weights(sample_weight, len(frame)))
    given = rounds.propensity
    propensities = estimate_propensities(rounds) if given is None else Propensities(given)
    weighting = Weighting.of(rounds, propensities, chances)
    values = values_of(weighting, "snipw")[:-1]
    warn_of_poor_support(weighting, labels)
    if for_lowest:
        warn_if_lowest_is_noise(values, weighting.effective_rows[:-1], labels)
    return values


def bound_score(bound: float, values: Floats, risk: float) -> float:
    """Minus the pinball loss: highest for a bound that lies above a share `risk` of the values."""
    return -float(mean_pinball_loss(values, np.full(len(values), bound), alpha=risk))
