"""What a policy earns in each environment of held-out logs, for the estimators' scores."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.metrics import mean_pinball_loss

from .._inputs.encoding import graph_contexts
from .._inputs.logs import FitArguments, Logs, read_logs
from .._options.costs import net_of_costs, stated_costs
from .._options.fitted import Seen
from .._options.memory import Memory, remembered
from .._options.policies import read_seen
from .._state import Floats
from .diagnostics import warn_if_lowest_is_noise, warn_of_poor_support
from .estimators import Weighting, values_of
from .propensities import propensities_of
from .reading import LabelledRounds, check_roles_arrived, read_rounds, require_actions


def held_out_values(
    seen: Seen,
    probabilities: Callable[[pd.DataFrame], Floats] | None,
    given: FitArguments,
    *,
    for_lowest: bool = True,
    memory: Memory = None,
) -> Floats:
    """The self-normalised value in each environment that has rewards, in the order of its label.

    `probabilities` gives rows by the `seen` actions, and None means the logging policy.
    """
    logs, labels = read_held_out(seen, given, weighted=probabilities is not None)
    rounds = labels.rounds
    if probabilities is None:
        return rounds.total(rounds.reward) / rounds.total()
    chances = labels.probabilities(probabilities, seen.schema.actions, given.frame, logs)
    propensities = remembered(memory, rounds, lambda: propensities_of(rounds))
    weighting = Weighting.of(rounds, propensities, chances)
    values = values_of(weighting, "snipw")[:-1]
    warn_of_poor_support(weighting, labels)
    if for_lowest:
        warn_if_lowest_is_noise(values, weighting.effective_rows[:-1], labels)
    return values


def read_held_out(
    seen: Seen, given: FitArguments, *, weighted: bool
) -> tuple[Logs, LabelledRounds]:
    """New logs as the fit would read them, net of costs. They may be `weighted` for a policy."""
    names, costs = seen.roles, stated_costs(seen)
    if not (weighted or costs):  # plain means need neither
        unread = dict.fromkeys(("action", "propensity"))
        names, given = {**names, **unread}, replace(given, roles={**given.roles, **unread})
    named = [role for role, name in names.items() if name is not None]
    logs = read_logs(given, names)
    if weighted or costs:
        require_actions(logs)
    logs = net_of_costs(logs, costs)
    check_roles_arrived(seen, [*named, *given.as_metadata], weighted=weighted)
    contexts, categorical = graph_contexts(seen.schema)
    if not weighted or logs.propensity is not None:
        # Only the stand-in for an unmatched environment reads them, and it can do with fewer.
        contexts = [name for name in contexts if name in given.frame.columns and weighted]
    return logs, read_rounds(logs, seen.schema.actions, contexts, categorical)


def bound_score(
    bound: float,
    risk: float,
    policy: object,
    seen: Seen,
    given: FitArguments,
    memory: Memory = None,
) -> float:
    """Minus the pinball loss: highest for a bound that lies above a share `risk` of the values."""
    ask = None if policy is None else read_seen(policy, seen).probabilities
    values = held_out_values(seen, ask, given, for_lowest=False, memory=memory)
    return -float(mean_pinball_loss(values, np.full(len(values), bound), alpha=risk))
