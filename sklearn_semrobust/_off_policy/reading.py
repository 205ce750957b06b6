"""From labelled logs to rounds."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._inputs.columns import factorize, positions_of, warn_of_similar_labels
from .._inputs.encoding import require_contexts
from .._inputs.logs import Logs, acts_by_environment, warn_of_scattered_gaps
from .._inputs.messages import warn
from .._inputs.tables import rows_of
from .._options.fitted import Seen
from .._state import Bools, Floats
from .confounding import warn_of_confounding_gaps
from .features import Coding, nuisance_codings, nuisance_features
from .rounds import Rounds

ROUTING_REMEDY = (
    "A search passes metadata to scoring only under "
    "sklearn.config_context(enable_metadata_routing=True)."
)
CONSEQUENCES = {
    "propensity": "it is estimated",
    "cluster": "the rows count as independent",
    "trials": "each row counts as one round",
    "y_std": "each row counts as one unit",
}


@dataclass(frozen=True)
class LabelledRounds:
    """`rounds` are the `observed` rows of the logs. With no environment, there are no labels."""

    rounds: Rounds
    observed: Bools
    actions: tuple[Hashable, ...]
    environments: tuple[Hashable, ...]

    def probabilities(
        self,
        policy: Callable[[pd.DataFrame], Floats],
        actions: Sequence[Hashable],
        frame: pd.DataFrame,
        logs: Logs,
    ) -> Floats:
        """Ask a policy about these rounds. Any but its own `actions` get zero."""
        known = policy(rows_of(frame, logs.rows[self.observed]))
        result = np.zeros((len(known), len(self.actions)))
        result[:, [self.actions.index(action) for action in actions]] = known
        return result


def check_roles_arrived(seen: Seen, arrived: Collection[str], *, weighted: bool) -> None:
    """Roles that came to `fit` as metadata must not go missing unnoticed."""
    is_named = seen.roles.get("environment") is not None or "environment" in seen.as_metadata
    defining = "environment" if is_named else "time"
    if seen.schema.environments and defining not in arrived:
        raise ValueError(
            f"The {defining} was given to fit as metadata, but none came with these logs. Pass "
            f"{defining}=..., or make it a column. {ROUTING_REMEDY}"
        )
    for role, effect in CONSEQUENCES.items():
        if role in seen.as_metadata and role not in arrived and (weighted or role != "propensity"):
            warn(
                f"The {role} was given to fit as metadata, but none came with these logs, so "
                f"{effect}. Pass {role}=..., or make it a column. {ROUTING_REMEDY}"
            )


def require_actions(logs: Logs) -> pd.Series:
    if logs.action is None:
        raise ValueError(
            "A policy is valued from the logged actions, and none were given. Name their column "
            f"with action=..., or pass their values as action=... {ROUTING_REMEDY}"
        )
    return logs.action


def read_rounds(
    logs: Logs,
    actions: Sequence[Hashable],
    contexts: Sequence[Hashable],
    categorical: Collection[Hashable],
    codings: list[Coding] | None = None,
) -> LabelledRounds:
    """Code the rows with a reward. Logged actions beyond `actions` are numbered after them.

    The contexts' `codings` are used if there are any, and else those that are found are put there.
    """
    require_contexts(contexts, logs.columns)
    observed = logs.reward.notna().to_numpy()
    rows = slice(None) if observed.all() else observed
    weights = logs.weights[rows]
    action = environment = np.zeros(len(weights), dtype=np.intp)
    environments: tuple[Hashable, ...] = ()
    if logs.action is not None:
        actions = with_logged(actions, logs.action[rows])
        warn_of_similar_labels(actions, logs.action.name)
        action = positions_of(logs.action[rows], actions)
    if logs.environment is not None:
        environment, environments = factorize(logs.environment[rows], logs.environment.name)
    warn_of_scattered_gaps(logs)
    if not logs.names_clusters and logs.environment is not None and acts_by_environment(logs):
        warn(
            f"The action is constant within every environment of {logs.environment.name!r}, so "
            "errors that count rows are far too small. If whole environments got their action at "
            f"random, name them as cluster={logs.environment.name!r} too."
        )
    table, codings = logs.columns[list(contexts)][rows], [] if codings is None else codings
    codings[:] = codings or nuisance_codings(table, categorical, weights)
    rounds = Rounds(
        features=nuisance_features(table, tuple(codings)),
        action=action,
        environment=environment,
        reward=logs.reward.to_numpy()[rows],
        weights=weights,
        propensity=None if logs.propensity is None else logs.propensity[rows],
        n_actions=max(len(actions), 1),
        n_environments=max(len(environments), 1),
        clusters=None if logs.clusters is None else logs.clusters[rows],
        unit_weights=None if logs.unit_weights is None else logs.unit_weights[rows],
        own_rates=logs.own_rates,
    )
    if logs.propensity is None:
        owners = [coding.name for coding in codings for _ in coding.units]
        gaps = {name: column.isna().to_numpy() for name, column in table.items() if column.hasnans}
        warn_of_confounding_gaps(rounds, owners, gaps, actions)
    return LabelledRounds(rounds, observed, tuple(actions), environments)


def with_logged(actions: Sequence[Hashable], logged: pd.Series) -> tuple[Hashable, ...]:
    known = set(actions)
    return (*actions, *(a for a in factorize(logged, logged.name)[1] if a not in known))
