"""One mechanism's posterior predictive distribution, with its variance components integrated out.

That is a scale mixture of normals. To second order in the spread of its log standard deviation,
its quantile at the normal score z is z times the power mean of order z² - 1 of that standard
deviation. It is summarised by a Student's t with the 10th percentile that this gives.

With n environments the likelihood falls as s^-(n - 1) in a standard deviation s, and the prior as
s^-2. So the mixture has the tails of a t with n degrees of freedom.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from .._state import Description, Floats, Ints, Posterior
from .effects import ByEffect, Effects, diagonal_matrices, solve_effects
from .importance import POWER, Nodes, intercept_nodes, matched_covariance
from .related.predictive import Mixture, left_out
from .variances import Components, VariancePosterior, variance_posterior


@dataclass(frozen=True)
class Predictive:
    """All actions' coefficients stand in one vector, action by action.

    `theta` has the covariance ``root @ root.T``. An environment's own effects, first those that the
    actions share, have independent standard scores before they correlate. `loadings` turns those
    into its coefficients, were they normal with the right 10th percentile. The scores' posterior
    products, summed over the `count` environments with rows, are ``scores.T @ scores + spread``.
    With related terms, each intercept has one of the `mixtures`.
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
    mixtures: tuple[Mixture, ...] = ()

    def design(self, environment: int | None) -> Floats:
        """From theta to the coefficients at an environment's contexts, or at their mean."""
        predictors = self.components.predictors
        known = self.components.of_contexts[predictors.shape[1] :] & (environment is not None)
        own = predictors[environment or 0] * known
        return np.kron(np.eye(len(self.theta)), np.hstack([np.eye(len(own)), own]))


Omitted = frozenset[Hashable]
_PREDICTIVE_OF: WeakKeyDictionary[Posterior, dict[Omitted, Predictive]] = WeakKeyDictionary()


def predictive_of(
    posterior: Posterior, description: Description | None = None, *, is_noise: bool = False
) -> Predictive:
    """Kept beside the fit and not in it: a box may never need it.

    It has the numbers that a `description` gives, or all. Noise scales seldom move a value, so
    their components' separate posteriors will do.
    """
    related, known = posterior.related, _PREDICTIVE_OF.setdefault(posterior, {})
    omitted = left_out(related, description) if related and description else frozenset()
    if omitted not in known:
        known[omitted] = _predictive(posterior, omitted, is_noise)
    return known[omitted]


def _predictive(posterior: Posterior, omitted: Omitted, is_noise: bool) -> Predictive:
    likelihood, deviations, related = posterior.likelihood, posterior.deviations, posterior.related
    _, n_actions, size = likelihood.information.shape
    components = Components(posterior.terms, *likelihood.information.shape)
    fitted, offsets = components.variances(deviations), related.offsets if related else 0.0
    effects = solve_effects(likelihood, components.predictors, fitted, offsets, jointly=True)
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
    found, mixtures = {}, list[Mixture]()
    for output, at in enumerate([] if is_noise else posterior.terms[0].coefficients.tolist()):
        if related is not None:
            mixtures.append(Mixture(related, components, likelihood, effects, output, omitted))
            found[at], between[at::size, at::size] = mixtures[-1].local_nodes, mixtures[-1].local
        elif nodes := intercept_nodes(components, likelihood, deviations, effects, separate, at):
            found[at] = nodes
            between[at::size, at::size] = matched_covariance(nodes) - nodes.errors[0]
    scores = _standard_scores(effects, loadings, likelihood.shared_error, count)
    for own in (slice(it, None, size) for it in np.flatnonzero(fitted.environment)):
        whitened = np.linalg.solve(symmetric_root(plain[own, own]), loadings[own])
        loadings[own] = symmetric_root(between[own, own]) @ whitened
    return Predictive(
        components, effects.theta, root, loadings, *scores, count, separate, found, tuple(mixtures)
    )


def _loadings(variances: ByEffect) -> Floats:
    """From the standard scores of an environment's effects to all actions' coefficients."""
    shared = np.tile(np.diag(np.sqrt(variances.environment)), (len(variances.cell), 1))
    if not variances.cell.any():
        return shared
    return np.hstack([shared, np.diag(np.sqrt(variances.cell.ravel()))])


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
