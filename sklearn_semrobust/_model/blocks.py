"""All the mechanisms' posteriors side by side, and how an environment's effects in them covary."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .._state import Description, Floats, Ints, Posterior, UncertainSEM
from .predictive import Predictive, predictive_of, symmetric_root

# The inverse of each correlation's prior variance: for three effects, that of an LKJ(4) prior. With
# less, a learner gives up real gains for an action that seems steadier by chance.
CORRELATION_WEIGHT = 10.0


@dataclass(frozen=True)
class Block:
    """The posterior of a variable's coefficients, or of its noise scales.

    `places` are theirs among all the blocks' coefficients, and `flat_places` among the SEM's.
    """

    index: int
    posterior: Posterior
    predictive: Predictive
    places: Ints
    flat_places: Ints
    is_noise: bool
    is_context: bool


@dataclass
class Normal:
    """``centre + shared @ z + common @ z'``, plus an environment's `own` normal deviation.

    The first two are the errors of the global effects, and mean the same in every environment. Its
    rows can lessen the first, but not the second.
    """

    centre: Floats
    shared: Floats
    common: Floats
    own: Floats

    def mapped(self, matrix: Floats) -> "Normal":
        own = matrix @ self.own @ matrix.T
        return Normal(matrix @ self.centre, matrix @ self.shared, matrix @ self.common, own)

    def set_apart(self, places: Ints, centre: Floats, variances: Floats | float) -> None:
        self.shared[places], self.common[places], self.own[places], self.own[:, places] = 0, 0, 0, 0
        self.centre[places], self.own[places, places] = centre, variances


def flat_places(sem: UncertainSEM) -> list[Ints]:
    """Where each variable's coefficients stand in the SEM's flat vector."""
    stops = np.cumsum([fit.typical.size for fit in sem.fits])
    return [
        np.arange(stop - fit.typical.size, stop).reshape(fit.typical.shape)
        for fit, stop in zip(sem.fits, stops, strict=True)
    ]


def blocks_of(sem: UncertainSEM, description: Description) -> list[Block]:
    blocks, start = [], 0
    for index, (fit, flat) in enumerate(zip(sem.fits, flat_places(sem), strict=True)):
        for posterior, is_noise in zip(fit.posteriors, (False, True), strict=False):
            own = (flat[..., -1] if is_noise else flat[..., :-1]).ravel()
            places, start = start + np.arange(len(own)), start + len(own)
            kinds = is_noise, sem.schema.variables[index].context
            blocks.append(
                Block(
                    index,
                    posterior,
                    predictive_of(posterior, description, is_noise=is_noise),
                    places,
                    own,
                    *kinds,
                )
            )
    return blocks


def own_covariance(blocks: Sequence[Block], environment: int | None) -> Floats:
    """The covariance of an environment's coefficients given the global effects, before its rows."""
    unknown, predicted = zip(
        *(_of_unknown_predictors(it, environment) for it in blocks), strict=True
    )
    local = _of_local_effects(blocks)
    covariance, both = local + block_diag(*unknown), _side_by_side(predicted)
    if environment is None:
        # The mean of n environments has 1 / n of their covariance as its error, correlations too.
        apart = block_diag(*(it.predictive.loadings @ it.predictive.loadings.T for it in blocks))
        counts = np.concatenate([np.full(len(it.places), it.predictive.count) for it in blocks])
        covariance += (local - apart) / np.maximum.outer(counts, counts)
    return covariance + both.T @ both


def _of_local_effects(blocks: Sequence[Block]) -> Floats:
    """Let r be two effects' correlation in their posterior mean products, over n environments.

    Its information is about n / (1 - r²), so its posterior mean is
    ``r n / (n + CORRELATION_WEIGHT (1 - r²))``.
    """
    every = [block.predictive for block in blocks]
    scores = _side_by_side([it.scores for it in every])
    products = scores.T @ scores + block_diag(*(it.spread for it in every))
    lengths = np.sqrt(np.maximum(np.diag(products), 1e-12))
    found = np.clip(products / np.outer(lengths, lengths), -1, 1)
    counts = np.concatenate([np.full(len(it.spread), it.count) for it in every])
    counts = np.minimum.outer(counts, counts)
    root = symmetric_root(found * counts / (counts + CORRELATION_WEIGHT * (1 - found**2)))
    ends = np.cumsum([len(it.spread) for it in every])[:-1]
    root = np.vstack(
        [_at_fitted_scale(it, own) for it, own in zip(every, np.split(root, ends), strict=True)]
    )
    return root @ root.T


def _at_fitted_scale(predictive: Predictive, root: Floats) -> Floats:
    """Its loadings times the `root` of the correlations, scaled for each coefficient.

    The variance components were fitted to how far environments differ, so the correlations may
    change only the shape of that. With the actions' covariance V before them and W after them,
    the trace of V⁻¹W stays the number of actions.
    """
    n_actions, size = len(predictive.theta), predictive.components.size
    before, after = (
        it.reshape(n_actions, size, it.shape[1]).swapaxes(0, 1)
        for it in (predictive.loadings, predictive.loadings @ root)
    )
    ratios = np.linalg.pinv(before @ before.mT, hermitian=True) @ after @ after.mT
    scales = np.sqrt(n_actions / np.maximum(np.trace(ratios, axis1=1, axis2=2), 1e-300))
    return (after * scales[:, None, None]).swapaxes(0, 1).reshape(n_actions * size, root.shape[1])


def _of_unknown_predictors(block: Block, environment: int | None) -> tuple[Floats, Floats]:
    """A predictor z that is not known varies as in the logs, which adds E[z' Cov(gamma) z].

    Also returns the root of the covariance of z' gamma, as environments by coefficients. Contexts
    have no part in that, since they are drawn with a new environment, and known of a logged one.
    Its size and shares are not taken as known: those of a pilot say nothing of it.
    """
    posterior, own = block.posterior, block.predictive
    (n_actions, width), size = own.theta.shape, own.components.size
    has_rows = posterior.likelihood.precision.max(axis=(1, 2, 3)) > 0
    is_drawn = own.components.of_contexts
    is_other = ~is_drawn & (posterior.related is None)  # or its mixtures have them
    is_unknown = posterior.varies & (is_other | (is_drawn & (environment is None)))
    predictors = own.components.predictors * is_unknown[size:]
    predictors *= has_rows[:, None, None] / np.sqrt(max(own.count - 1, 1))
    gamma = (own.theta * is_other)[:, size:]
    predicted = (predictors @ gamma.T).swapaxes(1, 2).reshape(len(predictors), -1)
    root = own.root.reshape(n_actions, width, -1)[:, size:].reshape(-1, len(own.root))
    values = predictors.sum(axis=1)
    products = root @ root.T * np.tile(values.T @ values, (n_actions, n_actions))
    placing = np.kron(np.eye(n_actions), np.eye(size)[:, own.components.acts_on[size:]])
    return placing @ products @ placing.T, predicted


def _side_by_side(by_environment: Sequence[Floats]) -> Floats:
    """A mechanism that does not vary may lack the rows, which are then zero."""
    count = max(map(len, by_environment))
    return np.hstack([np.pad(it, [(0, count - len(it)), (0, 0)]) for it in by_environment])
