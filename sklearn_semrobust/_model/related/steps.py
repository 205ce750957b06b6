"""Finding the periods at which an intercept steps, more suddenly than its drift would.

One step is expected in the logs, so each of n moves has the prior odds 1 / n. Given the other
terms, a step's effects have the score q and the curvature S. With their prior covariance V, its
Bayes factor is ``exp(q' (S + V⁻¹)⁻¹ q / 2) / sqrt(det(I + V S))``. While a step is likelier than
not, the likeliest is added. Its size is then shrunk as any term's is.
"""

import numpy as np
from scipy.special import logsumexp

from ..._state import Floats
from .regression import Regression, covariances
from .terms import STEP, Walk

# Drift and trend have been standing in for the step, so it is also tried with these parts of them.
SHARES = 1.0, 0.4, 0.1
# The moves with the largest scores are tried, and the last, whose scores cannot be large yet.
N_LARGEST, N_LAST = 24, 8


def next_step(regression: Regression, deviations: Floats) -> tuple[float, Floats] | None:
    """The time of the first period after it, and the `deviations` at which it is likeliest."""
    pools = ["local", *(it.pool for it in regression.terms)]
    slots = regression.slots[[it in ("drift", "trend") for it in pools]]
    is_standing_in = np.isin(np.arange(len(deviations)), slots)
    tried = [deviations * np.where(is_standing_in, share, 1) for share in SHARES]
    found = [_log_evidence(regression, it) for it in tried]
    best = int(np.argmax([logsumexp(logs) for _, logs in found]))
    times, logs = found[best]
    if not logsumexp(logs) > regression.solve(deviations).log_likelihood:
        return None
    return float(times[logs.argmax()]), tried[best]


def _log_evidence(regression: Regression, deviations: Floats) -> tuple[Floats, Floats]:
    """Some times, and the logarithm of the likelihood times the prior odds of a step at each."""
    walk = next(it for it in regression.terms if isinstance(it, Walk))
    solution, equations = regression.solve(deviations), regression.equations
    precision, information, _ = equations.integrated(
        regression.cells, regression.variances(deviations)[0]
    )
    n_actions = regression.n_actions
    fitted = equations.design @ solution.effects().reshape(-1, n_actions)
    by_period = walk.design.T @ (information - (precision @ fitted[..., None])[..., 0])
    scores = by_period[::-1].cumsum(axis=0)[::-1]
    moves = np.arange(1, walk.size)
    moves = np.union1d(
        moves[np.argsort((scores[1:] ** 2).sum(axis=1))[-N_LARGEST:]], moves[-N_LAST:]
    )

    after = (walk.places >= moves)[:, None, :, None] * precision[:, :, None]
    coupling = equations.transposed @ after.reshape(len(after), -1)
    whitened = solution.whiten(coupling.reshape(-1, len(moves) * n_actions))
    whitened = whitened.reshape(-1, len(moves), n_actions).swapaxes(0, 1)
    curvatures = after.sum(axis=0).swapaxes(0, 1) - whitened.mT @ whitened

    # A step may move the actions alike, or apart too.
    shared, by_action = ((regression.unit * it.scale) ** 2 for it in STEP)
    priors = covariances(np.array([[shared] + [it] * n_actions for it in (0, by_action)]))[:, None]
    factors, own = np.eye(n_actions) + priors @ curvatures, scores[moves, :, None]
    gains = (own * np.linalg.solve(factors, priors @ own)).sum(axis=(2, 3))
    logs = logsumexp((gains - np.linalg.slogdet(factors)[1]) / 2, axis=0, b=0.5)
    return walk.times[moves], solution.log_likelihood + logs - np.log(walk.size - 1)
