"""What the logs say against the user's account of how the actions were chosen.

The rules for users are in doc/api_methods.rst.
"""

from dataclasses import replace

import numpy as np

from ..._inputs.columns import MISSING
from ..._inputs.messages import ModelMismatchWarning, likewise, warn
from ..._off_policy.confounding import imbalance, warn_of_confounding_gaps
from ..._state import Bools, Floats, Sample, Schema
from ..._value.layout import relevant_contexts
from .rounds import graph_features, rounds_of, thinned

# Weighted by their inverse propensities, an action's rows must stand for all rows to within this.
MOST_UNCOVERED = 0.1


def warn_of_logger(
    schema: Schema, sample: Sample, propensity: Floats | None, *, has_edges: bool
) -> None:
    """`has_edges` says that the user's graph has the action, and so states what the logger read."""
    contexts = relevant_contexts(schema)
    if schema.n_actions == 1 or not contexts:
        return
    if propensity is not None:
        if _covers_all(sample, propensity):
            _on_moved(schema, sample.balanced(), contexts, [], logged=True)
        return
    if has_edges:
        parents = [*schema.logging_parents, *schema.eligibility_columns]
        _on_moved(
            schema, sample, [it for it in contexts if it not in parents], parents, logged=False
        )
    _on_gaps(schema, sample, contexts)


def _covers_all(sample: Sample, propensity: Floats) -> bool:
    """Whether every action had a chance in every row, so that weighting balances any context."""
    known = (sample.actions >= 0) & (propensity > 0)
    totals = np.bincount(sample.actions[known], sample.weights[known] / propensity[known])
    return bool(np.allclose(totals / sample.weights[known].sum(), 1, atol=MOST_UNCOVERED))


def _on_moved(
    schema: Schema, sample: Sample, tested: list[int], given: list[int], *, logged: bool
) -> None:
    sample = thinned(sample, sample.actions >= 0)[1]
    features, owners = graph_features(schema, sample, tested)
    if not owners:
        return
    rounds = rounds_of(schema, sample, features)
    actions, differences, plain = imbalance(rounds, features, schema.features(sample.codes, given))
    order = [at for at in np.argsort(-np.abs(differences)) if plain[at]]
    if not order:
        return
    name, *others = dict.fromkeys(owners[at] for at in order)
    action, difference = schema.action_name, differences[order[0]]
    claim = (
        "The propensities say"
        if logged
        else f"The graph has no edge {name} -> {action}, and so says"
    )
    remedy = "correct the propensities" if logged else f"add {name} -> {action}"
    warn(
        f"{claim} that {name!r} is alike under all actions, but under "
        f"{schema.actions[actions[order[0]]]!r} it differs by {difference:+.2f} standard "
        f"deviations. If the action moves it, it is no context, and values that hold it fixed are "
        f"wrong: add the edge {action} -> {name}, or drop it. If the logger read it, {remedy}."
        f"{likewise(others)}",
        ModelMismatchWarning,
    )


def _on_gaps(schema: Schema, sample: Sample, contexts: list[int]) -> None:
    variables = {index: schema.variables[index] for index in contexts}
    gappy = [i for i, it in variables.items() if it.gap is not None or MISSING in it.levels]
    if not gappy:
        return
    sample = thinned(sample, ~np.isnan(sample.codes[:, schema.outcome]))[1]

    def gaps_of(index: int) -> Bools:
        if (gap := variables[index].gap) is not None:
            return sample.codes[:, gap] == 1
        return sample.codes[:, index] == variables[index].levels.index(MISSING)

    features, owners = graph_features(schema, sample, contexts)
    rounds = rounds_of(schema, sample, features)
    rounds = replace(rounds, reward=schema.as_reward(rounds.reward))
    gaps = {variables[index].name: gaps_of(index) for index in gappy}
    warn_of_confounding_gaps(rounds, owners, gaps, schema.actions)
