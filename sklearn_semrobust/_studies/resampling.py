"""Drawing logged rows again, within their environments."""

from dataclasses import dataclass

import numpy as np

from .._rows.grouping import rows_by_group
from .._state import Floats, Ints, UncertainSEM

# A numeric column that kept only two of its few values would be read as binary.
FEW_VALUES = 10


@dataclass(frozen=True)
class Resampler:
    """`sizes` says how many rounds each row of the sample stands for.

    Each of `kinds` labels the rows, with -1 for none. No label may vanish from a resample, since a
    policy or a known bound can name it.
    """

    environments: Ints
    sizes: Floats
    kinds: tuple[Ints, ...]

    @classmethod
    def of(cls, sem: UncertainSEM, *, weights_are_counts: bool) -> "Resampler":
        sample = sem.sample
        rewarded = ~np.isnan(sample.codes[:, sem.schema.outcome])
        # An action needs a reward, and an environment that has rewards must keep some.
        kinds = [np.where(rewarded, role, -1) for role in (sample.actions, sample.environments)]
        for variable, codes in zip(sem.schema.variables, sample.codes.T, strict=True):
            values, labels = np.unique(codes, return_inverse=True)
            if variable.discrete or len(values) <= FEW_VALUES:
                kinds.append(np.where(np.isnan(codes), -1, labels))
        sizes = sample.weights if weights_are_counts else np.ones(len(rewarded))
        return cls(sample.environments, sizes, tuple(kinds))

    def draw(self, rng: np.random.Generator) -> Ints:
        """How often each row is drawn."""
        counts = np.zeros(len(self.sizes), dtype=np.intp)
        for rows in rows_by_group(self.environments):
            total = self.sizes[rows].sum()
            counts[rows] = rng.multinomial(int(total), self.sizes[rows] / total)
        for labels in self.kinds:
            drawn = np.bincount(labels + 1, counts)[1:]
            for lost in np.flatnonzero(drawn == 0):
                rows = np.flatnonzero(labels == lost)
                if len(rows):
                    counts[rng.choice(rows, p=self.sizes[rows] / self.sizes[rows].sum())] = 1
        return counts
