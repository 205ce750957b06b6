"""Drawing logged rounds, or their clusters, again within their environments."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._inputs.logs import FitArguments, read_logs
from .._inputs.messages import held_warnings
from .._inputs.tables import as_column, as_columns, is_table, rows_of
from .._numerics.rows.clusters import combined, is_constant_within, label_of
from .._numerics.rows.grouping import rows_by_group
from .._options.families import AMOUNTS
from .._results.fit import Fits
from .._state import Floats, Ints, Sample

# A numeric column that kept only two of its few values would be read as binary.
FEW_VALUES = 10


@dataclass(frozen=True)
class Resampler:
    """Draws among units: the sample's clusters, or else its rows, each of `sizes` rounds.

    `frame` and `vectors` are the user's rows for the sample's. Each of `kinds` labels those, with
    -1 for none. No label may vanish from a resample, since a policy or a known bound can name it.
    Clusters that are whole environments are not drawn, since the environments stay as they are.
    """

    sample: Sample
    frame: pd.DataFrame
    vectors: dict[str, pd.Series | pd.DataFrame]
    names: Mapping[str, Hashable]
    unit: Ints
    strata: Ints
    sizes: Floats
    kinds: tuple[Ints, ...]
    draws_clusters: bool

    @classmethod
    def of(cls, fits: Fits, given: FitArguments) -> "Resampler":
        schema, sample, names = fits[0].sem.schema, fits[0].sem.sample, fits[0].seen.roles
        given = replace(given, is_amount=schema.variables[schema.outcome].family in AMOUNTS)
        with held_warnings():  # the fit has given them
            logs = read_logs(given, names)
        rows, reward = logs.rows, logs.reward
        frame = rows_of(pd.DataFrame(given.frame), rows)
        vectors = {role: rows_of(_metadata(given, role), rows) for role in given.as_metadata}
        rewarded = reward.notna().to_numpy()
        # An action needs a reward, and an environment that has rewards must keep some.
        kinds = [np.where(rewarded, role, -1) for role in (sample.actions, sample.environments)]
        columns = (zip(it.sem.schema.variables, it.sem.sample.codes.T, strict=True) for it in fits)
        for variable, codes in {it[0].name: it for own in columns for it in own}.values():
            values, labels = np.unique(codes, return_inverse=True)
            if variable.discrete or len(values) <= FEW_VALUES:
                kinds.append(np.where(np.isnan(codes), -1, labels))
        unit, strata, whole = np.arange(len(rows)), sample.environments, False
        sizes = (
            sample.weights
            if sample.unit_weights is None
            else (sample.weights / sample.unit_weights).round()
        )
        if sample.clusters is not None:
            nested = is_constant_within(sample.environments, sample.clusters)
            if not nested or sample.clusters.max() > sample.environments.max():
                unit, strata = (
                    sample.clusters,
                    label_of(sample.clusters, sample.environments * nested),
                )
                sizes, whole = np.ones(len(strata)), True
        vectors["y"] = reward
        if logs.own_rates:
            vectors["cluster"] = pd.Series(sample.clusters)
        return cls(sample, frame, vectors, names, unit, strata, sizes, tuple(kinds), whole)

    @property
    def freedom(self) -> float:
        return len(self.strata) - self.strata.max() - 1 if self.draws_clusters else np.inf

    def draw(self, rng: np.random.Generator) -> FitArguments:
        counts = self._counts(rng)[self.unit]
        each, vectors = self.sample.unit_weights, dict(self.vectors)
        if each is None and not self.draws_clusters and self.sizes.max() > 1:
            rows = np.flatnonzero(counts)
            weights = counts[rows] * 1.0
        else:
            # As weights, the counts would be refused by some models, and would make relative
            # weights stand for fewer rows.
            rows = np.repeat(np.arange(len(counts)), counts)
            weights = (self.sample.weights if each is None or self.draws_clusters else each)[rows]
        frame, vectors = (
            rows_of(self.frame, rows),
            {name: rows_of(it, rows) for name, it in vectors.items()},
        )
        # Each row now holds rounds of one reward, and each copy of a cluster is another.
        changed: dict[str, Floats] = {"trials": np.ones(len(rows)), "y_std": np.zeros(len(rows))}
        if self.draws_clusters:
            copies = pd.Series(rows).groupby(rows).cumcount().to_numpy()
            changed["cluster"] = combined(self.unit[rows], copies)
        for role, values in changed.items():
            if role in vectors:
                vectors[role] = pd.Series(values)
            if self.names[role] is not None and self.names[role] in frame:
                frame[self.names[role]] = values
        return FitArguments(frame, frame, vectors.pop("y"), weights, vectors)

    def _counts(self, rng: np.random.Generator) -> Ints:
        """How often each unit is drawn. Drawing one cluster fewer keeps the variance true."""
        counts = np.zeros(len(self.sizes), dtype=np.intp)
        for units in rows_by_group(self.strata):
            total = self.sizes[units].sum()
            counts[units] = rng.multinomial(
                max(int(total) - self.draws_clusters, 1), self.sizes[units] / total
            )
        for labels in self.kinds:
            drawn = np.bincount(labels + 1, counts[self.unit])[1:]
            for lost in np.flatnonzero(drawn == 0):
                units = np.unique(self.unit[labels == lost])
                if len(units):
                    counts[rng.choice(units, p=self.sizes[units] / self.sizes[units].sum())] = 1
        return counts


def _metadata(given: FitArguments, role: str) -> pd.Series | pd.DataFrame:
    values = given.roles[role]
    return (as_columns if is_table(values) else as_column)(values, role, len(given.frame))
