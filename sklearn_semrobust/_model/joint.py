"""The posterior predictive distribution of all mechanisms, in a new environment or a logged one.

It is ``centre + [shared, own] @ t``. The shared columns are the errors of the global effects, and
mean the same in every environment. The others are the environment's own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri, stdtrit

from .._families import family_of
from .._families.terms import recentring
from .._numerics.regression.cluster_errors import with_error
from .._state import Box, Ellipsoid, Floats, Ints, MechanismFit, Posterior, UncertainSEM
from .contexts import context_error, rows_of_environment, through_contexts
from .predictive import Predictive, predictive_of, symmetric_root

# The inverse of each correlation's prior variance. For three effects, as an environment has on two
# actions' intercepts, a uniform prior on their correlation matrix gives 4.
CORRELATION_WEIGHT = 4.0
# About how far off a line may be on untried rows, in standard deviations of the variable.
TURN = 0.7
STATED_LEVEL = 0.95
# A t with more is normal to three digits, and one with fewer has no mean.
MOST_FREEDOM, FEWEST_FREEDOM = 1000.0, 2.0


@dataclass(frozen=True)
class Block:
    """One posterior, and the `places` of its coefficients among all that have one."""

    index: int
    posterior: Posterior
    predictive: Predictive
    places: Ints
    is_noise: bool


def about(sem: UncertainSEM, environment: int | None) -> UncertainSEM:
    """A copy whose ellipsoid is about that environment, or a new one."""
    sem = replace(sem, row_weights=rows_of_environment(sem.sample, environment))
    places, blocks = _places(sem), _blocks(sem)
    # From here on, vectors have only the coefficients with a posterior or a stated interval.
    flat = [
        places[it.index][..., -1] if it.is_noise else places[it.index][..., :-1] for it in blocks
    ]
    active = np.concatenate([it.ravel() for it in flat])
    lower, upper = _stated(sem, places)
    active = np.r_[active, np.setdiff1d(np.flatnonzero(~np.isnan(lower)), active)]
    whole = np.concatenate([_coefficients_in(fit, environment).ravel() for fit in sem.fits])

    centre, shared, own = _prior(sem, blocks, environment, len(active))
    recentre = np.eye(len(active))
    for block in (it for it in blocks if not it.is_noise):
        matrix = recentring(sem.schema, block.index, sem.fits[block.index].center)
        recentre[np.ix_(block.places, block.places)] = np.kron(
            np.eye(len(block.posterior.mean)), matrix
        )
    centre, shared, own = recentre @ centre, recentre @ shared, recentre @ own @ recentre.T
    errors = [it.posterior.common_error + np.zeros([len(it.places)] * 2) for it in blocks]
    common = symmetric_root(block_diag(*errors))
    common = recentre[:, : len(common)] @ common

    if environment is not None:
        seen = [it.places for it in blocks if sem.schema.variables[it.index].context]
        for where in seen:
            centre[where], shared[where], own[where], own[:, where] = whole[active[where]], 0, 0, 0
            common[where] = 0
    count = _freedom(blocks)
    stated = np.flatnonzero(~np.isnan(lower[active]))
    centre[stated] = (lower + upper)[active[stated]] / 2
    shared[stated], common[stated], own[stated], own[:, stated] = 0, 0, 0, 0
    freedom, scale = _student(sem, count)
    reach = scale * stdtrit(freedom, (1 + STATED_LEVEL) / 2)
    own[stated, stated] = ((upper - lower)[active[stated]] / 2 / reach) ** 2

    if environment is not None:
        told = [
            it
            for it in blocks
            if it.posterior.varies and not sem.schema.variables[it.index].context
        ]
        if told:
            centre, shared, own, share = _given_rows(
                told, environment, recentre, centre, shared, own
            )
            # Satterthwaite's rule: only what its own rows leave open has heavy tails.
            count /= max(share**2, count / MOST_FREEDOM)
        freedom, scale = _student(sem, count)
    whole[active] = centre
    open_rows = np.isnan(lower[active])[:, None]
    error = context_error(sem, whole, places, environment)[active] * open_rows
    untried = (
        np.hstack([np.empty((len(whole), 0)), *_beyond_the_logs(sem, places)])[active] * open_rows
    )
    shared = np.hstack([shared, common, untried])
    axes = np.zeros((len(whole), shared.shape[1] + len(own)))
    axes[active] = scale * np.hstack([shared, symmetric_root(own + error @ error.T)])
    ellipsoid = Ellipsoid(whole, axes, freedom, environment, shared.shape[1])
    boxes = ellipsoid_boxes(ellipsoid, sem.fits, ellipsoid.radius(sem.percentile))
    return replace(sem, ellipsoid=ellipsoid, boxes=boxes)


def ellipsoid_boxes(
    ellipsoid: Ellipsoid, fits: Sequence[MechanismFit], radius: float
) -> tuple[Box, ...]:
    """Each coefficient's range over the ellipsoid."""
    stops = np.cumsum([fit.typical.size for fit in fits])[:-1]
    both = np.array([ellipsoid.centre, radius * np.linalg.norm(ellipsoid.axes, axis=1)])
    boxes = []
    for fit, part in zip(fits, np.split(both, stops, axis=1), strict=True):
        centre, reach = part.reshape(2, *fit.typical.shape)
        ends = np.array([centre - reach, centre, centre + reach])
        ends[..., -1] = np.maximum(ends[..., -1], 0)
        boxes.append(Box(*ends))
    return tuple(boxes)


def local_covariance(blocks: Sequence[Block]) -> Floats:
    """The covariance of an environment's own effects, in all mechanisms.

    Let r be the correlation in the effects' posterior mean products, over n environments. Its
    information is about n / (1 - r²), so it keeps the share ``n / (n + CORRELATION_WEIGHT (1 - r²))``.
    """
    every = [block.predictive for block in blocks]
    n_environments = max(len(it.scores) for it in every)
    scores = np.hstack(
        [np.pad(it.scores, [(0, n_environments - len(it.scores)), (0, 0)]) for it in every]
    )
    products = scores.T @ scores + block_diag(*(it.spread for it in every))
    lengths = np.sqrt(np.maximum(np.diag(products), 1e-12))
    found = np.clip(products / np.outer(lengths, lengths), -1, 1)
    counts = np.concatenate([np.full(len(it.spread), it.count) for it in every])
    counts = np.minimum.outer(counts, counts)
    root = symmetric_root(found * counts / (counts + CORRELATION_WEIGHT * (1 - found**2)))
    root = block_diag(*(it.loadings for it in every)) @ root
    return root @ root.T


def _prior(
    sem: UncertainSEM, blocks: list[Block], environment: int | None, size: int
) -> tuple[Floats, Floats, Floats]:
    """Given the global effects alone: the centre, the shared columns and the own covariance."""
    centres, roots, unknown, predicted = [], [], [], []
    for block in blocks:
        posterior, own = block.posterior, block.predictive
        design = own.design(environment if posterior.varies else None)
        moved = (design - own.design(None)) @ own.theta.ravel()
        centres.append(posterior.mean.ravel() + moved)
        roots.append(design @ own.root)
        variance, by_environment = _of_unknown_predictors(block, environment)
        if environment is not None and posterior.outliers is not None:
            of_site, of_cells = (it[environment] for it in posterior.outliers)
            variance += np.tile(np.diag(of_site), [len(of_cells)] * 2) + np.diag(of_cells.ravel())
        unknown.append(variance)
        predicted.append(
            np.pad(
                by_environment,
                [(0, max(len(sem.schema.environments), 1) - len(by_environment)), (0, 0)],
            )
        )
    both = np.hstack(predicted)
    centre, shared = np.concatenate(centres), block_diag(*roots)
    own_covariance = local_covariance(blocks) + block_diag(*unknown) + both.T @ both
    if environment is None:
        mapping = through_contexts(
            sem.schema,
            [
                (it.index, it.posterior, it.predictive, it.places)
                for it in blocks
                if not it.is_noise
            ],
            len(centre),
        )
        shared, own_covariance = mapping @ shared, mapping @ own_covariance @ mapping.T
    more = size - len(centre)
    return (
        np.pad(centre, (0, more)),
        np.pad(shared, [(0, more), (0, 0)]),
        np.pad(own_covariance, (0, more)),
    )


def _of_unknown_predictors(block: Block, environment: int | None) -> tuple[Floats, Floats]:
    """A predictor z that is not known varies as in the logs, which adds E[z' Cov(gamma) z].

    Also returns the root of the covariance of z' gamma, as environments by coefficients. Contexts
    have no part in that, since they are drawn with a new environment, and known of a logged one.
    Its size and shares are not taken as known: those of a pilot say nothing of it.
    """
    posterior, own = block.posterior, block.predictive
    (n_actions, width), size = own.theta.shape, own.components.size
    has_rows = posterior.likelihood.precision.any(axis=(1, 2, 3))
    is_drawn = own.components.of_contexts
    is_unknown = posterior.varies & (~is_drawn | (environment is None))
    predictors = own.components.predictors * is_unknown[size:]
    predictors *= has_rows[:, None, None] / np.sqrt(max(own.count - 1, 1))
    gamma = (own.theta * ~is_drawn)[:, size:]
    predicted = (predictors @ gamma.T).swapaxes(1, 2).reshape(len(predictors), -1)
    root = own.root.reshape(n_actions, width, -1)[:, size:].reshape(-1, len(own.root))
    values = predictors.sum(axis=1)
    products = root @ root.T * np.tile(values.T @ values, (n_actions, n_actions))
    placing = np.kron(np.eye(n_actions), np.eye(size)[:, own.components.acts_on[size:]])
    return placing @ products @ placing.T, predicted


def _given_rows(
    blocks: list[Block],
    environment: int,
    recentre: Floats,
    centre: Floats,
    shared: Floats,
    own: Floats,
) -> tuple[Floats, Floats, Floats, float]:
    """Condition on a logged environment's rows, whose precision is P.

    It keeps the share ``(I + own P)⁻¹`` of its prior. Also returns the largest such share among
    the intercepts.
    """
    precision, information = np.zeros(own.shape), np.zeros(len(own))
    louder, intercepts = np.zeros(len(own)), list[int]()
    for block in blocks:
        posterior, places = block.posterior, block.places
        assert posterior.own is not None and posterior.loudness is not None
        n_actions, size = posterior.mean.shape
        error = (posterior.own.shared_error + np.zeros(posterior.own.information[:, 0].shape))[
            environment
        ]
        precision[np.ix_(places, places)], information[places] = with_error(
            block_diag(*posterior.own.precision[environment]),
            posterior.own.information[environment].ravel(),
            np.tile(np.diag(error), (n_actions, n_actions)),
        )
        louder[places] = np.repeat(np.sqrt(posterior.loudness[environment] - 1), size)
        if not block.is_noise:
            intercepts += (
                places.reshape(n_actions, size)[:, posterior.terms[0].coefficients].ravel().tolist()
            )
    back = 2 * np.eye(len(own)) - recentre  # the inverse, since only intercepts move
    precision, information = back.T @ precision @ back, back.T @ information
    keep = np.linalg.inv(np.eye(len(own)) + own @ precision)
    left = keep @ own
    # A loud cell is shrunk no more than any other, so its further error is added as a sandwich.
    sandwich = left @ (louder[:, None] * precision * louder) @ left
    share = np.linalg.eigvals(keep[np.ix_(intercepts, intercepts)]).real.max()
    return (
        centre + left @ (information - precision @ centre),
        keep @ shared,
        left + sandwich,
        float(share),
    )


def _freedom(blocks: list[Block]) -> float:
    """The fewest environments that any variance rests on: over actions, their harmonic mean."""
    varying = [it.posterior.likelihood for it in blocks if it.posterior.varies and not it.is_noise]
    counts = [np.maximum(it.precision.any(axis=(2, 3)).sum(axis=0), 1) for it in varying]
    return min([MOST_FREEDOM, *(float(1 / np.mean(1 / it)) for it in counts)])


def _student(sem: UncertainSEM, freedom: float) -> tuple[float, float]:
    """The t's degrees of freedom and scale. Errors from few clusters make its tails heavier still."""
    freedom = max(freedom, FEWEST_FREEDOM)
    scale, clusters = float(ndtri(0.9) / stdtrit(freedom, 0.9)), sem.sample.clusters
    spare = np.inf if clusters is None else clusters.max() + 1.0 - sem.schema.n_actions
    return min(freedom, max(spare, FEWEST_FREEDOM)), scale


def _coefficients_in(fit: MechanismFit, environment: int | None) -> Floats:
    if environment is None or len(fit.estimates) == 1:
        return fit.typical
    return np.where(np.isnan(fit.estimates[environment]), fit.typical, fit.estimates[environment])


def _places(sem: UncertainSEM) -> list[Ints]:
    stops = np.cumsum([fit.typical.size for fit in sem.fits])
    return [
        np.arange(stop - fit.typical.size, stop).reshape(fit.typical.shape)
        for fit, stop in zip(sem.fits, stops, strict=True)
    ]


def _blocks(sem: UncertainSEM) -> list[Block]:
    blocks, start = [], 0
    for index, fit in enumerate(sem.fits):
        for position, posterior in enumerate(fit.posteriors):
            places, start = start + np.arange(posterior.mean.size), start + posterior.mean.size
            blocks.append(Block(index, posterior, predictive_of(posterior), places, position > 0))
    return blocks


def _stated(sem: UncertainSEM, places: list[Ints]) -> Floats:
    """The ends of `known_bounds` as flat vectors, with NaN where they are silent."""
    ends = np.full((2, sum(it.size for it in places)), np.nan)
    for index, known in sem.known.items():
        ends[:, places[index]] = known.lower, known.upper
    return ends


def _beyond_the_logs(sem: UncertainSEM, places: list[Ints]) -> Iterator[Floats]:
    """Where an action was never tried, its line may turn, about the rows on which it was."""
    size = sum(it.size for it in places)
    for variable, fit, own in zip(sem.schema.variables, sem.fits, places, strict=True):
        for region in fit.untried:
            slopes = TURN * family_of(variable).unit * region.share**0.5 * region.direction
            for output in own[region.action]:
                column = np.zeros((size, 1))
                column[output[:-1], 0] = np.r_[slopes @ (fit.center - region.mean), slopes]
                yield column
