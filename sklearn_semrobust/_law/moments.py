"""From a table's variances to the moments of an environment's coefficients, all actions at once."""

from collections.abc import Iterator

import numpy as np

from .._numerics.regression.blur import with_error
from .._numerics.regression.cells import apply
from .._state import Floats, Ints, Law, Variation
from .hierarchy import Hierarchy

CHUNK_NUMBERS = 2_000_000


def law_of(
    precision: Floats, moment: Floats, hierarchy: Hierarchy, n_known: int, *, varies: bool
) -> Law:
    """The first `n_known` links can be known of an environment, and the others cannot."""
    n_environments, n_actions, size = moment.shape
    variances, count = hierarchy.variances, n_actions * size
    links, shared = hierarchy.design[..., size:], np.ones((n_actions, n_actions))
    felt = hierarchy.loadings.ravel()
    between = np.outer(felt, felt) * np.kron(shared, np.diag(variances.environment))
    between += np.diag(variances.cell.ravel())
    prior = np.diag(np.r_[variances.action.ravel(), variances.common[size:]])
    prior[:count, :count] += np.kron(shared, np.diag(variances.common[:size]))
    informed = np.flatnonzero(precision.any(axis=(1, 2, 3)))

    blur = hierarchy.blur
    shared_error = None if blur is None else blur.shared

    def chunks() -> Iterator[tuple[Ints, Floats, Floats, Floats, Floats]]:
        """Environments, their designs and moments, and the share of its prior that each keeps."""
        step = CHUNK_NUMBERS // count**2 + 1
        for some in np.split(informed, range(step, len(informed), step)):
            seen, own = joined_actions(precision, moment, shared_error, some)
            keep = np.linalg.inv(np.eye(count) + between @ seen)
            yield some, full_design(links[some], n_actions), seen, own, keep

    information, pull = np.zeros_like(prior), np.zeros(len(prior))
    for _, design, seen, own, keep in chunks():
        kept = keep @ design
        information += (kept.mT @ seen @ design).sum(axis=0)
        pull += apply(kept.mT, own).sum(axis=0)
    error = np.linalg.solve(np.eye(len(prior)) + prior @ information, prior)
    error = (error + error.T) / 2
    mean = error @ pull
    if not varies:
        return Law(mean[:count], error[:count, :count])

    # The links are centred on the logged environments, from which a new one lies a little further.
    further = np.sqrt((len(informed) + 1) / max(len(informed) - 1, 1))
    position = np.arange(len(prior)) - count
    counted = further * np.array([position >= 0, position >= n_known])
    deviations, doubts = np.zeros((2, n_environments, count)), np.zeros((2, count, count))
    for some, design, seen, own, keep in chunks():
        unsure = keep @ between
        effects = apply(unsure, own - apply(seen, design @ mean))
        for deviation, doubt, columns in zip(deviations, doubts, counted, strict=True):
            deviation[some] = effects + design @ (mean * columns)
            response = design * columns - design + keep @ design
            doubt += (unsure + response @ error @ response.mT).sum(axis=0)
    overall, unexplained = (
        Variation(deviation / np.sqrt(len(informed)), doubt / len(informed))
        for deviation, doubt in zip(deviations, doubts, strict=True)
    )
    unknown = full_design(links[informed], n_actions) * (position >= n_known)
    between += (unknown @ (error + np.outer(mean, mean)) @ unknown.mT).mean(axis=0)
    # Going from one action to another in a logged environment rests on the loadings.
    centring = np.kron(np.eye(n_actions) - shared / n_actions, np.eye(size))
    unequal = centring * (hierarchy.loading_doubt * variances.environment).ravel() @ centring
    between += unequal
    unexplained = Variation(unexplained.deviations, unexplained.doubt + unequal)
    known = count + n_known
    environments = Law.Environments(
        precision, moment, links[..., :n_known], between, overall, unexplained, shared_error
    )
    common = None if blur is None else np.kron(shared, np.diag(blur.common))
    return Law(mean[:known], error[:known, :known], environments, common)


def joined_actions(
    precision: Floats, moment: Floats, shared_error: Floats | None, environments: Ints | int
) -> tuple[Floats, Floats]:
    """Some environments' likelihoods, with all actions' coefficients in one vector."""
    seen = block_diagonal(precision[environments])
    own, n_actions = moment[environments].reshape(seen.shape[:-1]), moment.shape[1]
    if shared_error is None:
        return seen, own
    diagonal = shared_error[environments][..., None] * np.eye(moment.shape[2])
    return with_error(seen, own, np.tile(diagonal, (n_actions, n_actions)))


def full_design(links: Floats, n_actions: int) -> Floats:
    """From the actions' means and the links' coefficients to each environment's coefficients."""
    count = n_actions * links.shape[-2]
    identity = np.broadcast_to(np.eye(count), (*links.shape[:-2], count, count))
    return np.concatenate([identity, np.concatenate([links] * n_actions, axis=-2)], axis=-1)


def block_diagonal(blocks: Floats) -> Floats:
    """Join the matrices along the third axis from the end."""
    *leading, count, size, _ = blocks.shape
    joined = blocks[..., None, :] * np.eye(count)[:, None, :, None]
    return joined.reshape(*leading, count * size, count * size)
