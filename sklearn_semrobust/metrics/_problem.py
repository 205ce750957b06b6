"""Finding the roles, the contexts and a policy's choices in the caller's arguments."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._bounds import SEMBoundEstimator
from .._evaluator import SEMRobustEvaluator
from .._inputs.columns import positions_of
from .._inputs.logs import ROLES, Given, read_logs, read_role
from .._inputs.messages import check_named, listing
from .._inputs.tables import has_names, warn_of_other_order
from .._off_policy.reading import (
    LabelledRounds,
    check_roles_arrived,
    graph_contexts,
    read_rounds,
    require_actions,
    with_logged,
)
from .._options.costs import net_of_costs, read_costs, stated_costs
from .._options.fitted import Decision, decision_of
from .._options.policies import read_policy
from .._options.wrappers import steps_of
from .._state import Floats


@dataclass(frozen=True)
class Problem:
    """Rounds, and the policy's probabilities in them; None for the logging policy."""

    labels: LabelledRounds
    probabilities: Floats | None


def read_problem(
    policy: Any,
    given: Given,
    names: Mapping[str, Hashable],
    contexts: Any,
    costs: object,
    *,
    estimate_propensity: bool,
) -> Problem:
    """Read the logs. `names` and `contexts` are columns of `X`.

    What they leave open comes from a robust policy's bounds, which name the columns that reach it
    at the end of its Pipeline.
    """
    frame, values = given.frame, given.roles
    warn_of_other_order(frame, given.keywords)
    ours, reaching = _robust_policy(policy, given.X, frame)
    inherited = {} if ours is None else dict(ours.seen.roles)
    if estimate_propensity:
        inherited.pop("propensity", None)
    columns = {}
    for role in ROLES:
        if names[role] is None and values[role] is None:
            columns[role] = read_role(reaching, role, inherited.get(role), None)
        else:
            columns[role] = read_role(frame, role, names[role], values[role])
    labelled = {role: getattr(column, "name", None) for role, column in columns.items()}
    # A Series that was taken from X, such as X["arm"], still has its column there.
    taken = [*labelled.values(), *(getattr(v, "name", None) for v in (given.y, *values.values()))]

    source, categorical = frame, list[Hashable]()
    if contexts is not None:
        contexts = list(dict.fromkeys(contexts)) if is_list_like(contexts) else [contexts]
        if both := [name for name in contexts if name in taken]:
            raise ValueError(f"contexts lists {listing(both)}, which has a role. Leave it out.")
    elif ours is not None:
        source, (contexts, categorical) = reaching, graph_contexts(ours.seen.schema)
        contexts = [name for name in contexts if name not in taken]
    else:
        contexts = [name for name in frame.columns if name not in taken]
    source = source.drop(columns=taken, errors="ignore")
    logs = read_logs(replace(given, frame=source, roles=columns), labelled)
    if costs is None and ours is not None:
        costs = stated_costs(ours.seen.schema)
    elif costs is not None and logs.action is not None:
        known = ours.seen.schema.actions if ours is not None else ()
        check_named("costs", read_costs(costs, logs), with_logged(known, logs.action), "action")
    logs = net_of_costs(logs, costs)
    if policy is None:
        return Problem(read_rounds(logs, (), [], []), None)

    logged = require_actions(logs)
    decide: Callable[[pd.DataFrame], Floats]
    if ours is not None:
        check_roles_arrived(ours.seen, logs, weighted=not estimate_propensity)
        actions, decide = ours.seen.schema.actions, ours.probabilities
    else:
        actions = _foreign_actions(policy, logged)

        def decide(rows: pd.DataFrame) -> Floats:
            return read_policy(policy, actions, rows, contexts).probabilities(rows)

    labels = read_rounds(logs, actions, contexts, categorical)
    return Problem(labels, labels.probabilities(decide, reaching, given.weights))


def _robust_policy(
    policy: Any, X: Any, frame: pd.DataFrame
) -> tuple[Decision | None, pd.DataFrame]:
    """This package's learner at the end of `policy`, if any, and the table that reaches it."""
    if isinstance(policy, BaseEstimator):
        check_is_fitted(policy)
    *transformers, last = steps_of(policy)
    if isinstance(last, SEMBoundEstimator | SEMRobustEvaluator):
        raise TypeError(
            f"A {type(last).__name__} predicts rewards, so it is no policy. Pass one that "
            "predicts actions, such as a SEMRobustPolicy, or use this estimator's own score."
        )
    if (decision := decision_of(last)) is None:
        return None, frame
    fitted = getattr(transformers[0], "feature_names_in_", None) if transformers else None
    # Transformers refuse columns that they were not fitted with, such as a role's.
    if fitted is not None and has_names(X) and set(fitted) < set(frame.columns):
        X = frame[list(fitted)]
    for step in transformers:
        X = step.transform(X)
    return decision, decision.like_fit(X)


def _foreign_actions(policy: Any, logged: pd.Series) -> tuple[Any, ...]:
    """The logged actions, sorted, and then any others that a classifier knows."""
    actions = with_logged((), logged)
    classes = pd.Series(np.ravel(getattr(policy, "classes_", [])))
    # Classes that match no logged action at all are a mistake, which reading the policy reports.
    return with_logged(actions, classes) if (positions_of(classes, actions) >= 0).any() else actions
