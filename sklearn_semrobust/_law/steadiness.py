"""Keeping an action from looking steadier than the others by luck.

An action varies less than they do if its lead over them falls where their common level rises. With
few environments that correlation is mostly chance, and a learner would give up real gains for it.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import stdtrit

from .._state import Floats, Law

# The chance that some action of a term is taken to vary unequally when none does.
LEVEL = 0.05


def without_lucky_steadiness(
    second: Floats, seen: list[Law.Environments], even: list[Floats], count: int
) -> Floats:
    """Discount the leads' covariances with the levels, in a `second` moment over `count` sites.

    The level's variance grows by half of what that takes from the least steady action. `even` has
    the loadings at which the actions would vary alike in their means, as against their log-odds.
    """
    leads, lost, raised = [], [], []
    for own, loadings in zip(seen, even, strict=True):
        n_actions, size = own.moment.shape[1:]
        shared = np.full((n_actions, n_actions), 1 / n_actions)
        kept, level, covariances = _evidence(own, count)
        # What brings the actions' spreads nearer together makes none look steadier.
        way = np.outer(loadings - 1, level)
        share = (way * covariances).sum(axis=0) / np.maximum((way**2).sum(axis=0), 1e-300)
        harmless = np.clip(share, 0, 1) * way
        restored = (1 - kept) * (harmless + (covariances - harmless).max(axis=0) / 2)
        by_term = np.kron(n_actions * shared, np.eye(size)) * restored.reshape(-1, 1)
        leads.append(np.kron(np.eye(n_actions) - shared, np.eye(size)))
        lost.append(np.tile(1 - kept, n_actions))
        raised.append(by_term + by_term.T)
    lead = block_diag(*leads)
    with_leads = lead @ second
    luck = np.concatenate(lost)[:, None] * (with_leads - with_leads @ lead)
    return second - luck - luck.T + block_diag(*raised)


def _evidence(own: Law.Environments, count: int) -> tuple[Floats, Floats, Floats]:
    """By term: the share to keep by Pitman's test, the level's variance, and the covariances."""
    n_actions, size = own.moment.shape[1:]
    if n_actions == 1 or count < 3:
        return np.full(size, float(n_actions == 1)), np.zeros(size), np.zeros((n_actions, size))
    deviations = own.overall.deviations.reshape(-1, n_actions, size)
    seen = np.einsum("eat,ebt->tab", deviations, deviations)
    whole = seen + np.einsum("atbt->tab", own.overall.doubt.reshape([n_actions, size] * 2))

    def moments(second: Floats) -> tuple[Floats, Floats, Floats]:
        with_level, level = second.mean(axis=2).T, second.mean(axis=(1, 2))
        return level, np.einsum("taa->at", second) - 2 * with_level + level, with_level - level

    (level, lead, both), (level_seen, lead_seen, _) = moments(whole), moments(seen)
    # The squared correlation, as weakened by the noise in each environment's estimates.
    squared = both**2 * level_seen * lead_seen / np.maximum((level * lead) ** 2, 1e-300)
    squared = np.clip(squared.max(axis=0), 1e-12, 1 - 1e-12)
    cutoff = stdtrit(count - 2, LEVEL / 2 / (n_actions if n_actions > 2 else 1)) ** 2
    return np.maximum(1 - cutoff * (1 - squared) / ((count - 2) * squared), 0), level, both
