"""The logs as the baselines hold them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.encoding import graph_contexts
from .._inputs.logs import Logs
from .._numerics.rows.grouping import group_identical
from .._off_policy.estimators import Weighting
from .._off_policy.propensities import Propensities, propensities_of
from .._off_policy.reading import LabelledRounds, read_rounds
from .._off_policy.rounds import Rounds
from .._options.policies import read_policy
from .._state import Floats, Ints, Sample, Schema


@dataclass(frozen=True, eq=False)
class Training:
    """The rows with a reward, identical ones merged into one round.

    `features` has a row for each distinct context, and `context` is each round's place in it.
    `table` keeps the rows apart for policies, which may read columns outside the graph; each row
    makes up a `share` of the round `round_of`.
    """

    schema: Schema
    labels: LabelledRounds
    features: Floats
    context: Ints
    table: pd.DataFrame
    readable: list[Hashable]
    round_of: Ints
    share: Floats

    @property
    def rounds(self) -> Rounds:
        return self.labels.rounds

    @cached_property
    def propensities(self) -> Propensities:
        return propensities_of(self.rounds)

    def probabilities(self, policy: Any) -> Floats | None:
        """A policy's probabilities as rounds by actions, or None for the logging policy."""
        if policy is None:
            return None
        read = read_policy(policy, self.schema.actions, self.table, self.readable)
        by_row = read.probabilities(self.table)
        return np.column_stack([np.bincount(self.round_of, self.share * p) for p in by_row.T])

    def taking(self, choices: Ints) -> Floats:
        """The probabilities of a policy that makes one choice in each distinct context."""
        return np.eye(self.rounds.n_actions)[choices[self.context]]

    def weighting(self, probabilities: Floats | None) -> Weighting:
        if probabilities is None:  # plain means need no propensities
            return Weighting.of(self.rounds, Propensities(np.ones(len(self.context))), None)
        return Weighting.of(self.rounds, self.propensities, probabilities)

    def mass(self, probabilities: Floats | None) -> Floats:
        """Each round's share in the policy's self-normalised distribution of rewards."""
        mass = self.rounds.weights * self.weighting(probabilities).ratios
        if not mass.any():
            raise ValueError(
                "The policy never takes the logged action, so the logs hold none of its rewards. "
                "Log its actions where it takes them, or use an evaluator with a model."
            )
        return mass / mass.sum()


def read_training(
    logs: Logs, schema: Schema, sample: Sample, table: pd.DataFrame, readable: list[Hashable]
) -> Training:
    labels = read_rounds(logs, schema.actions, *graph_contexts(schema))
    rows, codes = labels.rounds, sample.codes[labels.observed]
    distinct, context = group_identical([codes[:, index] for index in schema.contexts], len(codes))
    # Ranks are exact in any units, where a projection would lose small rewards beside large codes.
    round_of = context
    for column in (
        rows.environment,
        rows.action,
        rows.reward,
        rows.propensity,
        rows.clusters,
        rows.unit_weights,
    ):
        if column is not None:
            ranks, values = pd.factorize(column, sort=True)
            round_of = pd.factorize(round_of * len(values) + ranks, sort=True)[0]
    first = np.empty(round_of.max() + 1, dtype=np.intp)
    first[round_of] = np.arange(len(round_of))
    rounds = rows.take(first, np.bincount(round_of, rows.weights))
    return Training(
        schema=schema,
        labels=replace(labels, rounds=rounds),
        features=schema.features(codes[distinct], schema.contexts),
        context=context[first],
        table=table[labels.observed].reset_index(drop=True),
        readable=readable,
        round_of=round_of,
        share=rows.weights / rounds.weights[round_of],
    )
