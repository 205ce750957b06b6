"""The dispersion of a quasi-likelihood, whose variance is a power of its mean."""

from dataclasses import dataclass

import numpy as np

from ..._state import Floats


@dataclass(frozen=True)
class Dispersion:
    """A cell's variance is ``phi[action] * mean ** power``, and phi is at least `least`."""

    power: float
    least: Floats

    def of_cells(self, counts: Floats, means: Floats, squares: Floats) -> Floats:
        """Each cell's variance over its mean, from its sums of weights, means and squared errors.

        phi is Pearson's estimate about the fit as it stands, which is shrunk. A cell's own fit
        may pass through its few positive amounts, and leave no error at all.
        """
        mean = np.maximum(means / np.maximum(counts, 1e-300), 1e-12)
        phi = (squares / mean**self.power).sum(axis=0) / np.maximum(counts.sum(axis=0), 1e-300)
        return np.maximum(phi, self.least) * mean ** (self.power - 1)
