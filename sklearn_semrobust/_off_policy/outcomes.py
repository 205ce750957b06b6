"""Models of the reward."""

import numpy as np
from scipy import sparse
from sklearn.linear_model import Ridge

from .._state import Floats, Ints
from .rounds import Rounds

LARGEST_DIRECT_SOLVE = 2000


def linear_rewards(rounds: Rounds, train: Ints, test: Ints) -> Floats:
    """Expected rewards of the `test` rows, as rows by actions, from a ridge regression.

    Each environment has an intercept, and each action departs from a common line, so an action
    that was never logged gets that line.
    """
    terms = np.column_stack([np.ones(len(rounds.reward)), rounds.features])
    n_terms, weights = terms.shape[1], rounds.weights[train]
    n_slopes = n_terms * (rounds.n_actions + 1)
    width = n_slopes + rounds.n_environments
    common = np.broadcast_to(np.arange(n_terms), (len(train), n_terms))
    own = common + n_terms * (rounds.action[train, None] + 1)
    columns = np.column_stack([common, own, n_slopes + rounds.environment[train]])
    values = np.column_stack([terms[train], terms[train], np.ones(len(train))])
    starts = np.arange(len(train) + 1) * columns.shape[1]
    design = sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (len(train), width))
    mean = np.average(rounds.reward[train], weights=weights)
    scale = np.ptp(rounds.reward) or 1.0
    solver = "cholesky" if min(design.shape) <= LARGEST_DIRECT_SOLVE else "sparse_cg"
    ridge = Ridge(fit_intercept=False, solver=solver, tol=1e-8)
    coefficients = scale * ridge.fit(design, (rounds.reward[train] - mean) / scale, weights).coef_
    slopes = coefficients[:n_slopes].reshape(-1, n_terms)
    intercepts = mean + coefficients[n_slopes:][rounds.environment[test], None]
    expected = intercepts + terms[test] @ (slopes[0] + slopes[1:]).T
    return expected.clip(rounds.reward.min(), rounds.reward.max())
