"""Conditioning the distribution of an environment's coefficients on a logged one's rewards."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from .._numerics.regression.cluster_errors import with_error
from .._state import Floats, Ints
from .blocks import Block, Normal
from .effects import over_actions
from .outliers import find_outliers


def given_rows(
    prior: Normal, blocks: Sequence[Block], environment: int, recentre: Floats, stated: Ints
) -> tuple[Normal, float]:
    """With the precision P, it keeps the share ``(I + own P)⁻¹`` of its prior.

    Also returns the largest such share among the intercepts. `recentre` maps the blocks'
    coefficients to the prior's, of which the `stated` ones cannot be outliers.
    """
    size, identity = recentre.shape[1], np.eye(len(recentre))
    # Its inverse, since it only adds slopes to intercepts.
    back = 2 * identity[:size] - recentre[:size] @ identity[:size]
    precision, excess, information = _likelihood(blocks, environment, size)
    precision, excess = back.T @ precision @ back, back.T @ excess @ back
    score = back.T @ information - precision @ prior.centre

    keep = recentre.T @ np.linalg.inv(identity + precision @ prior.own)
    added = _as_outlier(blocks, environment, keep @ score, keep @ precision @ recentre)
    added = recentre @ added @ recentre.T
    added[stated], added[:, stated] = 0, 0

    keep = np.linalg.inv(identity + (prior.own + added) @ precision)
    left = keep @ (prior.own + added)
    # A loud cell is shrunk no more than any other, so its further error is added as a sandwich.
    own = left + left @ excess @ left
    intercepts = np.concatenate(
        [
            it.places.reshape(it.posterior.mean.shape)[
                :, it.posterior.terms[0].coefficients
            ].ravel()
            for it in blocks
            if not it.is_noise
        ]
    )
    share = np.linalg.eigvals(keep[np.ix_(intercepts, intercepts)]).real.max()
    return Normal(prior.centre + left @ score, keep @ prior.shared, prior.common, own), float(share)


def _likelihood(
    blocks: Sequence[Block], environment: int, size: int
) -> tuple[Floats, Floats, Floats]:
    """The precision, what loud cells add to the score's variance, and the information vector."""
    precision, (information, louder) = np.zeros((size, size)), np.zeros((2, size))
    for block in blocks:
        rows, loudness, places = block.posterior.own, block.posterior.loudness, block.places
        assert rows is not None and loudness is not None
        n_actions, width = block.posterior.mean.shape
        error = np.broadcast_to(rows.shared_error, (len(loudness), width))[environment]
        precision[np.ix_(places, places)], information[places] = with_error(
            block_diag(*rows.precision[environment]),
            rows.information[environment].ravel(),
            over_actions(error, np.zeros((n_actions, width))),
        )
        louder[places] = np.repeat(np.sqrt(loudness[environment] - 1), width)
    return precision, louder[:, None] * precision * louder, information


def _as_outlier(
    blocks: Sequence[Block], environment: int, score: Floats, curvature: Floats
) -> Floats:
    """What `find_outliers` adds to the covariance of its own effects."""
    added = np.zeros(curvature.shape)
    for block in blocks:
        shape, square = block.posterior.mean.shape, np.ix_(block.places, block.places)
        scores, own = score[block.places].reshape(shape), curvature[square].reshape(shape * 2)
        curvatures = np.einsum("akbk->k", own), np.einsum("akak->ak", own)
        found = find_outliers(
            block.posterior, (scores.sum(axis=0), scores), curvatures, environment
        )
        added[square] = over_actions(*found.variances)
    return added
