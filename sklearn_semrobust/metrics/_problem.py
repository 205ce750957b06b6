"""Finding the roles, the contexts and a policy's choices in the caller's arguments."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._bounds import SEMBoundEstimator
from .._evaluator import SEMRobustEvaluator
from .._inputs.columns import as_numbers, positions_of
from .._inputs.encoding import graph_contexts
from .._inputs.logs import FitArguments, read_logs, read_reward, warn_of_lone_means
from .._inputs.messages import check_named, listing
from .._inputs.roles import ROLES, read_role
from .._inputs.tables import has_names, warn_of_other_order
from .._off_policy.features import Coding
from .._off_policy.reading import (
    LabelledRounds,
    check_roles_arrived,
    read_rounds,
    require_actions,
    with_logged,
)
from .._options.costs import is_paid, net_of_costs, read_costs, stated_costs
from .._options.fitted import Decision, decision_of
from .._options.policies import read_policy
from .._options.wrappers import steps_of
from .._state import Floats, Ints


@dataclass(frozen=True)
class Problem:
    """Rounds, and each policy's probabilities in them; None for the logging policy.

    `rows` are the rounds' places in `X`, and `codings` made their features.
    """

    labels: LabelledRounds
    probabilities: list[Floats | None]
    rows: Ints
    codings: tuple[Coding, ...] = ()


def read_problem(
    policies: Sequence[Any],
    given: FitArguments,
    names: Mapping[str, Hashable],
    contexts: Any,
    costs: object,
    *,
    estimate_propensity: bool,
    codings: tuple[Coding, ...] = (),
    for_errors: bool = False,
) -> Problem:
    """Read the logs. `names` and `contexts` are columns of `X`.

    What they leave open comes from the first robust policy's bounds, which name the columns that
    reach it at the end of its Pipeline.
    """
    frame, values = given.frame, given.roles
    warn_of_other_order(frame, given.keywords)
    found = [_robust_policy(policy, given.X, frame) for policy in policies]
    ours, reaching = next((it for it in found if it[0] is not None), (None, frame))
    inherited = {} if ours is None else dict(ours.seen.roles)
    if estimate_propensity:
        inherited.pop("propensity", None)
    columns = {}
    for role in ROLES:
        if names.get(role) is None and values.get(role) is None:
            columns[role] = read_role(reaching, role, inherited.get(role), None)
        else:
            columns[role] = read_role(frame, role, names.get(role), values[role])
            inherited.pop(role, None)
    # A role that came as values has its own name, which a context may share.
    named = {role: name for role, name in (*names.items(), *inherited.items()) if name is not None}
    taken = list(named.values())
    # A Series that was taken from X, such as X["arm"], still has its column there.
    reward = read_reward(given.y, len(frame))
    for role, vector in (*values.items(), ("y", given.y)):
        name, own = getattr(vector, "name", role), reward if role == "y" else columns[role]
        if vector is not None and name in frame.columns and _same_values(frame[name], own):
            taken.append(name)
    source, categorical, listed = frame, list[Hashable](), contexts is not None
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
    logs = read_logs(replace(given, frame=source, roles=columns), named)
    if for_errors:
        warn_of_lone_means(logs)
    if costs is None and ours is not None:
        costs = stated_costs(ours.seen)
    elif costs is not None and logs.action is not None:
        known = ours.seen.schema.actions if ours is not None else ()
        check_named("costs", read_costs(costs, logs), with_logged(known, logs.action), "action")
    logs, priced = net_of_costs(logs, costs), read_costs(costs, logs)
    paid = [it for it in priced.values() if is_paid(it, priced, logs.columns, logs.action)]
    contexts = [name for name in contexts if listed or name not in paid]
    rows = logs.rows[logs.reward.notna()]
    if all(policy is None for policy in policies):
        return Problem(read_rounds(logs, (), [], []), [None] * len(policies), rows)

    logged = require_actions(logs)
    if ours is not None:
        arrived = [role for role, column in columns.items() if column is not None]
        check_roles_arrived(ours.seen, arrived, weighted=not estimate_propensity)
    own_actions = [
        _foreign_actions(policy, logged) if decision is None else decision.seen.schema.actions
        for policy, (decision, _) in zip(policies, found, strict=True)
    ]
    # Under any name, y itself would explain every reward.
    adjusted = [
        name
        for name in contexts
        if listed or not (name in source and _same_values(source[name], reward))
    ]
    actions = list(dict.fromkeys(action for own in own_actions for action in own))
    used, chances = list(codings), list[Floats | None]()
    labels = read_rounds(logs, actions, adjusted, categorical, used)
    for policy, (decision, table), own in zip(policies, found, own_actions, strict=True):
        if policy is None:
            chances.append(None)
            continue
        readable = contexts if listed or ours is None else [it for it in contexts if it in frame]
        ask = decision.probabilities if decision else partial(_ask, policy, own, readable)
        chances.append(labels.probabilities(ask, own, table, logs))
    return Problem(labels, chances, rows, tuple(used))


def with_own_roles(policies: Sequence[Any], names: Mapping[str, Hashable]) -> dict[str, Hashable]:
    """The roles' columns, with those of the first robust policy where `names` has none."""
    ours = next(filter(None, (decision_of(steps_of(policy)[-1]) for policy in policies)), None)
    return dict(ours.seen.roles if ours else {}) | {
        r: it for r, it in names.items() if it is not None
    }


def _ask(
    policy: object, actions: Sequence[Hashable], contexts: list[Hashable], rows: pd.DataFrame
) -> Floats:
    return read_policy(policy, actions, rows, contexts).probabilities(rows)


def _same_values(column: pd.Series, values: pd.Series) -> bool:
    if (numbers := as_numbers(values)) is None or (own := as_numbers(column)) is None:
        return numbers is None and column.astype(object).equals(values.astype(object))
    return np.array_equal(own, numbers, equal_nan=True)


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
