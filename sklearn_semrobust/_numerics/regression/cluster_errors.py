"""What clusters of rows take from the precision of a table of regressions."""

from dataclasses import dataclass

import numpy as np

from ..._state import Floats


@dataclass(frozen=True)
class ClusterErrors:
    """The errors of the coefficients, split by how widely they are shared.

    `effects` multiply the variances of each cell's own errors, and `noise` that of its noise scale.
    `shared` is the variance of an error that an environment's actions share, as they do where a
    cluster has several of them, and `common` of one that all environments share.
    """

    effects: Floats
    noise: Floats
    shared: Floats
    common: Floats

    def of_cells(self, precision: Floats, information: Floats) -> tuple[Floats, Floats]:
        """The same estimates, with each one's variance times its design effect.

        Their covariance S becomes ``g (S + D S D)``, where ``g = min(1, effects)`` and
        ``D = diag(sqrt(effects / g - 1))``. An effect is below 1 where clusters cancel.
        """
        gain = self.effects.min(axis=-1, keepdims=True).clip(max=1)
        precision, information, roots = (
            precision / gain[..., None],
            information / gain,
            np.sqrt(self.effects / gain - 1),
        )
        covariance = np.linalg.pinv(precision, rcond=1e-9, hermitian=True)
        return with_error(
            precision, information, roots[..., None] * covariance * roots[..., None, :]
        )


def with_error(precision: Floats, information: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """A Gaussian likelihood, once an error of covariance C is added to what it measures.

    Its precision P and information vector h become ``(I + P C)^-1 P`` and ``(I + P C)^-1 h``.
    """
    keep = np.linalg.inv(np.eye(information.shape[-1]) + precision @ covariance)
    precision = keep @ precision
    return (precision + precision.mT) / 2, (keep @ information[..., None])[..., 0]
