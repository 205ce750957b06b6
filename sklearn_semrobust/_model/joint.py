"""The posterior predictive distribution of all mechanisms, in a new environment or a logged one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from .._families import family_of
from .._families.terms import recentring
from .._state import Box, Description, Ellipsoid, Floats, MechanismFit, UncertainSEM
from .blocks import Block, blocks_of, flat_places
from .contexts import context_error, rows_of_environment
from .logged import given_rows
from .predictive import symmetric_root
from .prior import prior_of
from .related.parents import described_mechanisms

# About how far off a line may be on untried rows, in standard deviations of the variable.
TURN = 0.7
STATED_LEVEL = 0.95
# A t with more is normal to three digits, and one with fewer has no mean.
MOST_FREEDOM, FEWEST_FREEDOM = 1000.0, 2.0


def about(sem: UncertainSEM, description: Description) -> UncertainSEM:
    """A copy whose ellipsoid is about that environment."""
    environment, described = description.logged, described_mechanisms(sem, description)
    sem = replace(sem, row_weights=rows_of_environment(sem.sample, environment))
    blocks, (lower, upper) = blocks_of(sem, description), _stated(sem)
    # The normal has only the coefficients with a posterior, and then those that are only stated.
    active = np.concatenate([block.flat_places for block in blocks])
    active = np.r_[active, np.setdiff1d(np.flatnonzero(~np.isnan(lower)), active)]
    centre = np.concatenate([_coefficients_in(fit, environment).ravel() for fit in sem.fits])
    recentre = _recentring(sem, blocks, len(active))
    normal, sources = prior_of(sem, blocks, description, described)
    normal, count = normal.mapped(recentre), _count(blocks)
    for block in (it for it in blocks if it.is_context and environment is not None):
        normal.set_apart(block.places, centre[block.flat_places], 0.0)

    stated, (freedom, scale) = np.flatnonzero(~np.isnan(lower[active])), _student(sem, count)
    lower, upper, reach = (
        lower[active[stated]],
        upper[active[stated]],
        stdtrit(freedom, (1 + STATED_LEVEL) / 2),
    )
    normal.set_apart(stated, (lower + upper) / 2, ((upper - lower) / (2 * scale * reach)) ** 2)
    varying = [it for it in blocks if it.posterior.varies and not it.is_context]
    if environment is not None and varying:
        normal, share = given_rows(normal, varying, environment, recentre, stated)
        # Satterthwaite's rule: only what its own rows leave open has heavy tails.
        freedom, scale = _student(sem, count / max(share**2, count / MOST_FREEDOM))

    nominal = centre.copy()
    centre[active], nominal[active[stated]] = normal.centre, normal.centre[stated]
    of_contexts, untried = context_error(sem, centre)[active], _beyond_the_logs(sem)[active]
    of_contexts[stated], untried[stated] = 0, 0
    n_related = sum(it[min(it)].shape[1] for it in sources)
    errors, related = np.hsplit(normal.shared, [normal.shared.shape[1] - n_related])
    shared = np.hstack([errors, normal.common, untried])
    own = symmetric_root(normal.own + of_contexts @ of_contexts.T)
    axes = np.zeros((len(centre), shared.shape[1] + len(own) + n_related))
    axes[active] = scale * np.hstack([shared, own, related])
    for index, coefficients in described.items():
        centre[flat_places(sem)[index]], axes[flat_places(sem)[index]] = coefficients, 0
    is_typical = environment is None and not is_described(sem, description)
    ellipsoid = Ellipsoid(
        centre,
        axes,
        freedom,
        environment,
        shared.shape[1],
        nominal if is_typical else None,
        description,
        sources,
    )
    boxes = ellipsoid_boxes(ellipsoid, sem.fits, ellipsoid.radius(sem.percentile))
    return replace(sem, ellipsoid=ellipsoid, boxes=boxes)


def is_described(sem: UncertainSEM, description: Description) -> bool:
    """Whether a new environment is known to be other than any of the logged ones might be."""
    return bool(description.values) or sem.attributes.time is not None


def ellipsoid_boxes(
    ellipsoid: Ellipsoid, fits: Sequence[MechanismFit], radius: float
) -> tuple[Box, ...]:
    """Each coefficient's range over the ellipsoid, with the nominal value moved into it."""
    stops = np.cumsum([fit.typical.size for fit in fits])[:-1]
    nominal = ellipsoid.centre if ellipsoid.nominal is None else ellipsoid.nominal
    both = np.array([ellipsoid.centre, radius * np.linalg.norm(ellipsoid.axes, axis=1), nominal])
    boxes = []
    for fit, part in zip(fits, np.split(both, stops, axis=1), strict=True):
        centre, reach, own = part.reshape(3, *fit.typical.shape)
        ends = np.array([centre - reach, own.clip(centre - reach, centre + reach), centre + reach])
        ends[..., -1] = np.maximum(ends[..., -1], 0)
        boxes.append(Box(*ends))
    return tuple(boxes)


def _recentring(sem: UncertainSEM, blocks: list[Block], size: int) -> Floats:
    """It moves the blocks' intercepts to `center`, and adds rows of zeros up to `size`."""
    matrix = np.eye(size, sum(len(block.places) for block in blocks))
    for block in (it for it in blocks if not it.is_noise):
        own = recentring(sem.schema, block.index, sem.fits[block.index].center)
        matrix[np.ix_(block.places, block.places)] = np.kron(np.eye(len(block.posterior.mean)), own)
    return matrix


def _count(blocks: list[Block]) -> float:
    """The fewest environments that any variance rests on: over actions, their harmonic mean."""
    varying = [it.posterior.likelihood for it in blocks if it.posterior.varies and not it.is_noise]
    counts = [np.maximum(it.precision.any(axis=(2, 3)).sum(axis=0), 1) for it in varying]
    return min([MOST_FREEDOM, *(float(1 / np.mean(1 / it)) for it in counts)])


def _student(sem: UncertainSEM, freedom: float) -> tuple[float, float]:
    """The t's degrees of freedom and scale. Errors from few clusters have heavier tails still."""
    freedom = max(freedom, FEWEST_FREEDOM)
    scale, clusters = float(ndtri(0.9) / stdtrit(freedom, 0.9)), sem.sample.clusters
    spare = np.inf if clusters is None else clusters.max() + 1.0 - sem.schema.n_actions
    return min(freedom, max(spare, FEWEST_FREEDOM)), scale


def _coefficients_in(fit: MechanismFit, environment: int | None) -> Floats:
    if environment is None or len(fit.estimates) == 1:
        return fit.typical
    return np.where(np.isnan(fit.estimates[environment]), fit.typical, fit.estimates[environment])


def _stated(sem: UncertainSEM) -> Floats:
    """The ends of `known_bounds` as flat vectors, with NaN where they are silent."""
    places = flat_places(sem)
    ends = np.full((2, sum(it.size for it in places)), np.nan)
    for index, known in sem.known.items():
        ends[:, places[index]] = known.lower, known.upper
    return ends


def _beyond_the_logs(sem: UncertainSEM) -> Floats:
    """Where an action was never tried, its line may turn, about the rows on which it was."""
    places = flat_places(sem)
    columns = [np.empty((sum(it.size for it in places), 0))]
    for variable, fit, own in zip(sem.schema.variables, sem.fits, places, strict=True):
        for region in fit.untried:
            slopes = TURN * family_of(variable).unit * region.share**0.5 * region.direction
            for output in own[region.action]:
                columns.append(np.zeros((len(columns[0]), 1)))
                level = slopes @ (fit.center[: len(slopes)] - region.mean)
                columns[-1][output[: 1 + len(slopes)], 0] = np.r_[level, slopes]
    return np.hstack(columns)
