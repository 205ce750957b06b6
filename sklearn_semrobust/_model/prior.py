"""All mechanisms' coefficients in an environment, before any rewards of its own are seen."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.linalg import block_diag

from .._state import Description, Floats, UncertainSEM
from .blocks import Block, Normal, own_covariance
from .contexts import through_contexts
from .effects import over_actions
from .predictive import symmetric_root

Sources = dict[tuple[int, ...], Floats]


def prior_of(
    sem: UncertainSEM, blocks: Sequence[Block], description: Description, described: Collection[int]
) -> tuple[Normal, tuple[Sources, ...]]:
    """A logged environment's contexts are known, and so are the `described` ones.

    Also returns the sources of the last shared errors, which are those of related terms.
    """
    environment, centres, roots, errors = description.logged, [], [], []
    for block in blocks:
        posterior, own = block.posterior, block.predictive
        design = own.design(environment if posterior.varies else None)
        centres.append(posterior.mean.ravel() + (design - own.design(None)) @ own.theta.ravel())
        roots.append(design @ own.root)
        zeros = np.zeros(posterior.mean.shape)
        error = over_actions(posterior.cluster_error + zeros[0], posterior.skew_error + zeros)
        errors.append(symmetric_root(error))
    centre, covariance = np.concatenate(centres), own_covariance(blocks, environment)
    normal = Normal(centre, block_diag(*roots), block_diag(*errors), covariance)
    mapping, means = through_contexts(sem.schema, blocks)
    typical, sources = centre.copy(), list[Sources]()
    for block in blocks:
        if block.index in described:
            normal.set_apart(block.places, typical[block.places], 0.0)
        elif block.predictive.mixtures:
            sources += _relate(normal, sem, block, description, means @ (centre - typical))
    if environment is None:
        normal = normal.mapped(mapping)
        normal.centre = centre
    return normal, tuple(sources)


def _relate(
    normal: Normal, sem: UncertainSEM, block: Block, description: Description, means: Floats
) -> list[Sources]:
    """Put in what a block's related terms say, where the contexts are expected at these `means`."""
    components, sources = block.predictive.components, list[Sources]()
    predictors = np.zeros(len(components.acts_on))
    if description.logged is not None:
        predictors[components.size :] = components.predictors[description.logged].sum(axis=0)
    else:
        for term, columns in zip(block.posterior.terms, components.columns, strict=True):
            if term.context_loadings is not None:
                predictors[columns] = means @ term.context_loadings
    # The intercepts take in the attributes that are known.
    slopes = np.tile(components.units[components.slots.common] == 0, (len(block.posterior.mean), 1))
    normal.centre[block.places[slopes[:, : components.size].ravel()]] = 0
    variables = zip(sem.schema.names, sem.fits, strict=True)
    drawn = [name for name, fit in variables if len(fit.estimates) > 1]
    for output, mixture in enumerate(block.predictive.mixtures):
        found = mixture.moments(description, predictors, drawn)
        places = block.places[found.places]
        intercepts, root = places[: len(found.own)], np.zeros((len(normal.centre), len(places)))
        normal.centre[places], normal.shared[places] = found.centre, 0
        normal.own[np.ix_(intercepts, intercepts)] += found.own
        root[places] = symmetric_root(found.shared)
        normal.shared = np.hstack([normal.shared, root])
        sources.append({(block.index, output, key): it for key, it in found.sources.items()})
    return sources
