"""The contexts' part in the posterior predictive distribution."""

from collections.abc import Sequence

import numpy as np

from .._families import family_of
from .._state import Floats, Sample, Schema, UncertainSEM
from .blocks import Block, flat_places
from .predictive import symmetric_root


def rows_of_environment(sample: Sample, environment: int | None) -> Floats | None:
    """The rows' weights in a logged environment, whose people are like its own rows.

    All rows together count as one more, as under a Dirichlet process about them. So no test has to
    find that its contexts differ, and they keep whatever dependence the graph omits.
    """
    if environment is None:
        return None
    return sample.weights * ((sample.environments == environment) + 1 / sample.weights.sum())


def context_error(sem: UncertainSEM, centre: Floats) -> Floats:
    """Contexts that are not drawn keep their logged values, whose mean has a sampling error.

    It goes into their children's intercepts, which keeps the value linear in the coefficients.
    Returns the root of that covariance, with a row for each entry of the flat vector.
    """
    schema, sample, is_new = sem.schema, sem.sample, sem.row_weights is None
    kept = [index for index in schema.contexts if not (is_new and sem.fits[index].posteriors)]
    owners = schema.owners(kept)
    effects = np.zeros((len(centre), len(owners)))
    for index, (variable, own) in enumerate(zip(schema.variables, flat_places(sem), strict=True)):
        if index not in kept:
            parents = schema.owners(variable.parents, sem.fits[index].n_curves)
            slopes = centre[own[..., 1:-1][..., np.isin(parents, kept)]]
            effects[own[..., :1], np.flatnonzero(np.isin(owners, parents))] = slopes
    if not effects.any():
        return effects[:, :0]
    if sem.context_error is not None and is_new:
        known = np.isin(schema.owners(schema.contexts), kept)
        return effects @ symmetric_root(sem.context_error[np.ix_(known, known)])
    features, weights = schema.features(sample.codes, kept), sem.weights
    shares = weights / weights.sum()
    features -= shares @ features
    if sample.clusters is None:
        # Of a table in parts, only the sampled rows stand for a logged environment.
        count = weights.sum() if sem.context_error is None else 1 / (shares @ shares)
        return effects @ symmetric_root((features.T * shares) @ features / count)
    totals = np.array([np.bincount(sample.clusters, shares * column) for column in features.T])
    return effects @ symmetric_root(totals @ totals.T)


def through_contexts(schema: Schema, blocks: Sequence[Block]) -> tuple[Floats, Floats]:
    """The matrix that adds to each intercept what a new environment's contexts predict for it.

    Also returns that from the same coefficients to the contexts' means.

    A context's mean moves by J (d intercept + slopes' d parents' means), where J is the slope of
    its inverse link, averaged over the logged environments. The `blocks` are in topological order.
    """
    size = sum(len(block.places) for block in blocks)
    mapping, contexts = np.eye(size), schema.owners(schema.contexts)
    means = np.zeros((len(contexts), size))
    for block in (it for it in blocks if not it.is_noise):
        index, posterior, predictive = block.index, block.posterior, block.predictive
        variable, places = schema.variables[index], block.places.reshape(len(posterior.mean), -1)
        for term, columns in zip(posterior.terms, predictive.components.columns, strict=True):
            if term.context_loadings is not None:
                placing = np.eye(places.shape[1])[:, term.coefficients]
                gamma = predictive.theta[:, None, columns]
                mapping[places] += placing * gamma @ (term.context_loadings.T @ means)
        if variable.context:
            family, terms = family_of(variable), posterior.mean.reshape(variable.width, -1)
            intercepts = places.reshape(terms.shape)[:, 0]
            parents = means[np.isin(contexts, variable.parents)]
            logged = predictive.scores @ predictive.loadings[:: terms.shape[1]].T
            logged = np.vstack([logged, 0 * terms[:, 0]])
            mu = family.mean_parameter((terms[:, 0] + logged).T)
            slopes = [family.pull(mu, it[:, None] + 0 * logged.T) for it in np.eye(len(terms))]
            moves = mapping[intercepts] + terms[:, 1 : 1 + len(parents)] @ parents
            means[contexts == index] = np.mean(slopes, axis=-1) @ moves
    return mapping, means
