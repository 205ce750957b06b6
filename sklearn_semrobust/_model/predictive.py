"""One mechanism's posterior predictive distribution, with its variance components integrated out.

That is a scale mixture of normals. To second order in the spread of its log standard deviation,
its quantile at the normal score z is z times the power mean of order z² - 1 of that standard
deviation. It is summarised by a Student's t with the 10th percentile that this gives.

With n environments the likelihood falls as s^-(n - 1) in a standard deviation s, and the prior as
s^-2. So the mixture has the tails of a t with n degrees of freedom.
"""

from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtri

from .._state import Floats, Ints, Posterior
from .effects import ByEffect, Effects, diagonal_matrices, diagonals, solve_effects
from .importance import Nodes, intercept_nodes
from .variances import Components, VariancePosterior, variance_posterior

POWER = float(ndtri(0.1)) ** 2 - 1


@dataclass(frozen=True)
class Predictive:
    """All actions' coefficients stand in one vector, action by action.

    `theta` has the covariance ``root @ root.T``. An environment's own effects, first those that the
    actions share, have independent standard scores before they correlate. `loadings` turns those
    into its coefficients, were they normal with the right 10th percentile. The scores' posterior
    products, summed over the `count` environments with rows, are ``scores.T @ scores + spread``.
    """

    components: Components
    theta: Floats
    root: Floats
    loadings: Floats
    scores: Floats
    spread: Floats
    count: int
    separate: VariancePosterior | None
    nodes: dict[int, Nodes]

    def design(self, environment: int | None) -> Floats:
        """From theta to the coefficients at an environment's contexts, or at their mean."""
        predictors = self.components.predictors
        known = self.components.of_contexts[predictors.shape[1] :] & (environment is not None)
        own = predictors[environment or 0] * known
        return np.kron(np.eye(len(self.theta)), np.hstack([np.eye(len(own)), own]))


_PREDICTIVE_OF: WeakKeyDictionary[Posterior, Predictive] = WeakKeyDictionary()


def predictive_of(posterior: Posterior, *, is_noise: bool = False) -> Predictive:
    """Kept beside the fit and not in it: a box may never need it.

    Noise scales seldom move a value, so their components' separate posteriors will do.
    """
    if posterior not in _PREDICTIVE_OF:
        _PREDICTIVE_OF[posterior] = _predictive(posterior, is_noise)
    return _PREDICTIVE_OF[posterior]


def _predictive(posterior: Posterior, is_noise: bool) -> Predictive:
    likelihood, deviations = posterior.likelihood, posterior.deviations
    n_environments, n_actions, size = likelihood.information.shape
    components = Components(posterior.terms, n_environments, n_actions)
    fitted = components.variances(deviations)
    effects = solve_effects(likelihood, components.predictors, fitted, jointly=True)
    assert effects.theta_covariance is not None
    root = symmetric_root(effects.theta_covariance.reshape(effects.theta.size, -1))
    count = int(likelihood.precision.any(axis=(1, 2, 3)).sum())
    if not posterior.varies:
        none = np.zeros((n_actions * size, 0)), np.zeros((0, 0)), np.zeros((0, 0))
        return Predictive(components, effects.theta, root, *none, count, None, {})

    given_others, loadings = (
        partial(variance_posterior, components, deviations, effects),
        _loadings(fitted),
    )
    separate = given_others(is_expanded=likelihood.is_expanded)
    if likelihood.is_expanded:  # the importance weights set like beside like
        separate = replace(separate, log_likelihood=given_others(is_expanded=False).log_likelihood)
    wider = _loadings(components.variances(separate.power_mean(POWER)))
    plain, between = loadings @ loadings.T, wider @ wider.T
    between += (between - plain) / count  # the error of the mean grows with the variances
    found = {}
    for intercept in [] if is_noise else posterior.terms[0].coefficients.tolist():
        nodes = intercept_nodes(components, likelihood, deviations, effects, separate, intercept)
        if nodes is not None:
            found[intercept] = nodes
            between[intercept::size, intercept::size] = _mixture(nodes) - nodes.errors[0]
    scores = _standard_scores(effects, loadings, likelihood.shared_error, count)
    for own in (slice(it, None, size) for it in range(size)):
        whitened = np.linalg.solve(symmetric_root(plain[own, own]), loadings[own])
        loadings[own] = symmetric_root(between[own, own]) @ whitened
    return Predictive(components, effects.theta, root, loadings, *scores, count, separate, found)


def _loadings(variances: ByEffect) -> Floats:
    """From the standard scores of an environment's effects to all actions' coefficients."""
    shared = np.tile(np.diag(np.sqrt(variances.environment)), (len(variances.cell), 1))
    if not variances.cell.any():
        return shared
    return np.hstack([shared, np.diag(np.sqrt(variances.cell.ravel()))])


def _mixture(nodes: Nodes) -> Floats:
    """The covariance that has the mixture's power mean for each action and each difference."""
    moved = nodes.means - nodes.means[0]
    second = nodes.between + nodes.errors + moved[:, None] * moved[..., None]
    own = diagonals(second)
    variances = own[:, None] + own[..., None] - 2 * second + diagonal_matrices(own)
    matched = np.tensordot(nodes.weights, np.maximum(variances, 0) ** (POWER / 2), 1) ** (2 / POWER)
    levels = np.diag(matched)
    return (levels[:, None] + levels - matched + np.diag(levels)) / 2


def _standard_scores(
    effects: Effects, loadings: Floats, shared_error: Floats | float, count: int
) -> tuple[Floats, Floats]:
    """Their posterior means L'q in each environment, and the sum of their covariances I - L'JL.

    q is the score in an environment's coefficients, and J the curvature.
    """
    n_environments, n_actions, size = effects.mean.shape
    weight, width = effects.weight, n_actions * size
    apparent = effects.variances.environment + shared_error + np.zeros((n_environments, size))
    conditional = np.linalg.solve(
        np.eye(size) + apparent[..., None] * weight.sum(axis=1), diagonal_matrices(apparent)
    )
    stacked = weight.swapaxes(1, 2).reshape(n_environments, size, width)
    expected = -stacked.reshape(-1, width).T @ (conditional @ stacked).reshape(-1, width)
    actions = np.arange(n_actions)
    expected.reshape(n_actions, size, n_actions, size)[actions, :, actions] += weight.sum(axis=0)
    assert effects.theta_covariance is not None
    error = effects.theta_covariance[:, :size, :, :size].reshape(width, width)
    expected -= expected @ error @ expected / count

    scores = effects.scores.cell.reshape(n_environments, width) @ loadings
    return scores, count * np.eye(loadings.shape[1]) - loadings.T @ expected @ loadings


def symmetric_root(covariance: Floats) -> Floats:
    """Unlike Cholesky's, it does not depend on the order of the terms. Negative parts are cut."""
    live: Ints = np.flatnonzero(np.diag(covariance) > 0)
    root, own = np.zeros(covariance.shape), covariance[np.ix_(live, live)]
    values, vectors = np.linalg.eigh((own + own.T) / 2)
    root[np.ix_(live, live)] = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return root
