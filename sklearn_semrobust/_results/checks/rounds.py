"""A fit's rows as rounds, which is how the model-free estimators read them."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._families import family_of
from ..._inputs.messages import held_warnings
from ..._off_policy.features import nuisance_codings, nuisance_features
from ..._off_policy.rounds import Rounds
from ..._options.fitted import Seen
from ..._state import Bools, Floats, Ints, Sample, Schema

# So many show a difference of 0.02 standard deviations between two arms.
MOST_ROWS = 100_000


def thinned(sample: Sample, kept: Bools, size: int = MOST_ROWS) -> tuple[Ints, Sample]:
    """About `size` of the `kept` rows, drawn by their weights, and their places in the `sample`.

    A row that is drawn with a chance below 1 stands for others, and is one heavier unit.
    """
    rows = np.flatnonzero(kept)
    if len(rows) <= size:
        return rows, sample if kept.all() else sample.take(rows)
    weights = sample.weights[rows]
    step = weights.sum() / size
    rows = rows[np.random.default_rng(0).random(len(rows)) * step < weights]
    part = sample.take(rows)
    each = np.maximum(1 if part.unit_weights is None else part.unit_weights, step)
    weights = np.maximum(part.weights, step)
    return rows, replace(part, weights=weights, unit_weights=each * np.ones(len(rows)))


def rounds_of(schema: Schema, sample: Sample, features: Floats) -> Rounds:
    """The rewards are in the outcome's coded units, with any gap as 0."""
    codes = np.nan_to_num(sample.codes[:, schema.outcome])
    return Rounds(
        features=features,
        action=sample.actions,
        environment=sample.environments,
        reward=family_of(schema.variables[schema.outcome]).as_reward(codes),
        weights=sample.weights,
        propensity=None,
        n_actions=schema.n_actions,
        n_environments=max(len(schema.environments), 1),
        clusters=sample.clusters,
        unit_weights=sample.unit_weights,
    )


def graph_features(
    schema: Schema, sample: Sample, indices: Sequence[int]
) -> tuple[Floats, list[Hashable]]:
    """Some variables' features, and the column that each is of."""
    owners = schema.owners(list(indices)).astype(np.intp)
    features = schema.features(sample.codes, list(indices))
    return features, [schema.variables[index].column for index in owners]


def context_features(seen: Seen, sample: Sample, rows: Ints) -> tuple[Floats, list[Hashable]]:
    """As `graph_features` for every context, those outside the graph included."""
    features, owners = graph_features(seen.schema, sample, seen.schema.contexts)
    blocks, inside = [features], set(seen.schema.names)
    for name in (name for name in seen.contexts if name not in inside):
        # The fit has no use for such a column, so it is not to be refused or remarked on here.
        with held_warnings(), suppress(ValueError, TypeError):
            table = seen.table[[name]].take(rows)
            blocks.append(nuisance_features(table, nuisance_codings(table, (), sample.weights)))
            owners += [name] * blocks[-1].shape[1]
    return np.hstack(blocks) if len(blocks) > 1 else features, owners
