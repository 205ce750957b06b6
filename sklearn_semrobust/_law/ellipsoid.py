"""The joint law of all the coefficients, in a new environment or in one that was logged."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from .._families import family_of
from .._mechanisms.fitting import recentring
from .._pooling.links import action_counts
from .._state import Box, Ellipsoid, Floats, Ints, Law, MechanismFit, UncertainSEM, Variation
from .moments import full_design, joined_actions
from .steadiness import without_lucky_steadiness

# With fewer, a law has no variance. The priors on the spreads are worth about so much.
LEAST_FREEDOM, MOST_FREEDOM = 3.0, 1000.0
# In environments. Conditioning on one's rows would overfit the correlations that a few others show.
STRUCTURE_WEIGHT = 8.0
# About how far off a line may be on untried rows, in standard deviations of the variable.
TURN = 0.7


@dataclass(frozen=True)
class Block:
    """A law, the `places` of its coefficients in the flat vector, and their change of centre."""

    law: Law
    places: Ints
    recentre: Floats
    after_action: bool
    binary: bool = False


def about(sem: UncertainSEM, environment: int | None) -> UncertainSEM:
    """A copy whose ellipsoid is about that environment, or a new one."""
    centre = np.concatenate([fit.typical.ravel() for fit in sem.fits])
    blocks, freedom = _blocks(sem), max(_n_comparing(sem) - 1.0, LEAST_FREEDOM)
    varying = [block for block in blocks if block.law.environments]
    groups = [[block] for block in blocks if not block.law.environments]
    if environment is None:
        groups += [varying] if varying else []
    else:  # an environment's contexts are seen, so they need no help from each other
        acted = [block for block in varying if block.after_action]
        groups += [[block] for block in varying if not block.after_action] + [acted] * bool(acted)
    columns, unknown = [], 0.0
    for group in groups:
        if not group[0].law.environments:
            mean, covariance = group[0].law.mean, group[0].law.error
        elif environment is None:
            (mean, covariance), unknown = _in_new(group), 1.0
        else:
            mean, covariance, share = _in_logged(group, environment)
            unknown = max(unknown, share * group[0].after_action)
        recentre = block_diag(*(block.recentre for block in group))
        places = np.concatenate([block.places for block in group])
        common = (
            np.zeros([len(it.places)] * 2) if it.law.common_error is None else it.law.common_error
            for it in group
        )
        root = recentre @ _root(covariance + block_diag(*common))
        columns.append(np.zeros((len(centre), root.shape[1])))
        centre[places], columns[-1][places] = recentre @ mean, root
    axes = np.hstack([*columns, _error_of_stable_contexts(sem, centre), *_beyond_the_logs(sem)])
    # Satterthwaite's rule: only what an environment's own rows leave open has heavy tails.
    freedom = freedom / max(unknown**2, freedom / max(MOST_FREEDOM, freedom))
    if (clusters := sem.sample.clusters) is not None:  # errors are estimated from so many
        freedom = min(freedom, max(clusters.max() + 1.0 - sem.schema.n_actions, LEAST_FREEDOM))
    ellipsoid = Ellipsoid(centre, axes, freedom, environment)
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


def _n_comparing(sem: UncertainSEM) -> float:
    """In how many environments the actions have rewards: their harmonic mean, as errors add up."""
    counts = action_counts(sem.schema, sem.sample, sem.schema.outcome)
    return float(1 / np.mean(1 / np.count_nonzero(counts, axis=0)))


def _places(sem: UncertainSEM) -> list[Ints]:
    stops = np.cumsum([fit.typical.size for fit in sem.fits])
    return [
        np.arange(stop - fit.typical.size, stop).reshape(fit.typical.shape)
        for fit, stop in zip(sem.fits, stops, strict=True)
    ]


def _blocks(sem: UncertainSEM) -> list[Block]:
    blocks = []
    for index, (fit, places) in enumerate(zip(sem.fits, _places(sem), strict=True)):
        if not fit.laws:
            continue
        recentre = np.kron(np.eye(len(places)), recentring(sem.schema, index, fit.center))
        variable = sem.schema.variables[index]
        after_action, binary = not variable.context, len(variable.levels) == 2
        blocks.append(Block(fit.laws[0], places[..., :-1].ravel(), recentre, after_action, binary))
        for noise in fit.laws[1:]:
            blocks.append(Block(noise, places[..., -1].ravel(), np.eye(len(places)), False))
    return blocks


def _second_moment(variations: list[Variation]) -> Floats:
    """The environments' deviations carry the correlations between mechanisms."""
    deviations = np.hstack([variation.deviations for variation in variations])
    return deviations.T @ deviations + block_diag(*(variation.doubt for variation in variations))


def _in_new(group: list[Block]) -> tuple[Floats, Floats]:
    """A new environment deviates as the logged ones do, from a mean that is itself in doubt."""
    spans = [(block.law, slice(len(block.places))) for block in group]
    mean = np.concatenate([law.mean[span] for law, span in spans])
    error = block_diag(*(law.error[span, span] for law, span in spans))
    seen = [law.environments for law, _ in spans if law.environments]
    count, even = _fewest_informed(seen), list(map(_even_loadings, group, seen))
    second = without_lucky_steadiness(
        _second_moment([own.overall for own in seen]), seen, even, count
    )
    # The error of the mean is correlated as the deviations are. It is lost from them once and added
    # once, both times as if the terms were independent.
    terms = block_diag(
        *(np.tile(np.eye(own.moment.shape[2]), [own.moment.shape[1]] * 2) for own in seen)
    )
    return mean, error + second * np.where(terms, 1, 1 + 2 / (count + 2))


def _even_loadings(block: Block, own: Law.Environments) -> Floats:
    """An action's log-odds must move further, the nearer its chance is to 0 or 1."""
    intercepts = block.law.mean[: len(block.places) : own.moment.shape[2]]
    loadings = np.cosh(np.clip(intercepts, -20, 20) * block.binary / 2) ** 2
    return loadings / loadings.mean()


def _fewest_informed(seen: list[Law.Environments]) -> int:
    return min(int(own.precision.any(axis=(1, 2, 3)).sum()) for own in seen)


def _in_logged(group: list[Block], environment: int) -> tuple[Floats, Floats, float]:
    """Also returns the largest share of variance that its rows leave open among the intercepts."""
    means, errors, seen = [], [], [b.law.environments for b in group if b.law.environments]
    for block, own in zip(group, seen, strict=True):
        design = full_design(own.links[environment], own.moment.shape[1])
        means.append(design @ block.law.mean)
        errors.append(design @ block.law.error @ design.T)
    count = _fewest_informed(seen)
    between = count * _second_moment([own.unexplained for own in seen])
    between += STRUCTURE_WEIGHT * block_diag(*(own.between for own in seen))
    between /= count + STRUCTURE_WEIGHT
    joined = [joined_actions(it.precision, it.moment, it.shared_error, environment) for it in seen]
    precision, moment = block_diag(*(it[0] for it in joined)), np.hstack([it[1] for it in joined])
    mean, keep = np.concatenate(means), np.linalg.inv(np.eye(len(between)) + between @ precision)
    unsure = keep @ between
    # A loud cell is shrunk no more than any other, so its further error is added as a sandwich.
    louder = np.sqrt(np.concatenate([_excess_noise(own, environment) for own in seen]))
    loud = unsure @ (louder[:, None] * precision * louder) @ unsure
    ends = np.cumsum([0, *map(len, means)])
    intercepts = np.concatenate(
        [np.arange(ends[i], ends[i + 1], own.moment.shape[-1]) for i, own in enumerate(seen)]
    )
    return (
        mean + unsure @ (moment - precision @ mean),
        unsure + loud + keep @ block_diag(*errors) @ keep.T,
        float(np.linalg.eigvals(keep[np.ix_(intercepts, intercepts)]).real.max()),
    )


def _excess_noise(own: Law.Environments, environment: int) -> Floats:
    n_actions, size = own.moment.shape[1:]
    loudness = np.ones(n_actions) if own.loudness is None else own.loudness[environment]
    return np.repeat(loudness - 1, size)


def _error_of_stable_contexts(sem: UncertainSEM, centre: Floats) -> Floats:
    """Contexts that cannot move keep their logged values, whose mean has a sampling error.

    It goes into their children's intercepts, which keeps the value linear in the coefficients.
    """
    schema, sample = sem.schema, sem.sample
    stable = [index for index in schema.contexts if not sem.fits[index].laws]
    features = schema.features(sample.codes, stable)
    owners = schema.owners(stable)
    effects = np.zeros((len(centre), len(owners)))
    for variable, fit, places in zip(schema.variables, sem.fits, _places(sem), strict=True):
        parents = schema.owners(variable.parents)
        if fit.laws:
            slopes = centre[places[..., 1:-1][..., np.isin(parents, stable)]]
            effects[places[..., :1], np.flatnonzero(np.isin(owners, parents))] = slopes
    if not effects.any():
        return effects[:, :0]
    if sem.context_error is not None:
        own = np.isin(schema.owners(schema.contexts), stable)
        return effects @ _root(sem.context_error[np.ix_(own, own)])
    shares = sample.weights / sample.weights.sum()
    features -= shares @ features
    if sample.clusters is None:
        return effects @ _root((features.T * shares) @ features / sample.weights.sum())
    totals = np.array([np.bincount(sample.clusters, shares * column) for column in features.T])
    return effects @ _root(totals @ totals.T)


def _beyond_the_logs(sem: UncertainSEM) -> Iterator[Floats]:
    """Where an action was never tried, its line may turn, about the rows on which it was."""
    size = sum(fit.typical.size for fit in sem.fits)
    for variable, fit, places in zip(sem.schema.variables, sem.fits, _places(sem), strict=True):
        for region in fit.untried:
            slopes = TURN * family_of(variable).unit * region.share**0.5 * region.direction
            for output in places[region.action]:
                column = np.zeros((size, 1))
                column[output[:-1], 0] = np.r_[slopes @ (fit.center - region.mean), slopes]
                yield column


def _root(covariance: Floats) -> Floats:
    """The symmetric root, which unlike Cholesky's does not depend on the order of the terms."""
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
