"""Finding the contexts in which an action was hardly ever tried.

For each action, the rows are ordered along each context, and along the direction that best sets the
action's rows apart. An end in which the action is a hundred times rarer than overall is *untried*
if random logging would have put 15 of its rows there and, for a continuous direction, it holds a
tenth of all rows. A gap in the middle of a context's range is not seen.

In the ellipsoid, the action's line may then turn about its own rows, so that the untried ones are
uncertain by about 0.7 standard deviations of the variable.
"""

import numpy as np

from .._numerics.rows.clusters import design_effects
from .._numerics.rows.grouping import group_identical, observed_rows
from .._numerics.rows.weights import systematic_sample
from .._state import Floats, Ints, Sample, Schema, Untried

SCREENED_ROWS = 20_000
# A region counts as untried where an action is this many times rarer than it is overall.
RARER = 100.0
# Random logging would have put at least so many of the action's rows there.
MISSING_ROWS = 15.0
# A line is trusted over the far tail of a continuous context. A level has no such help.
LEAST_SHARE = 0.1


def untried_regions(schema: Schema, sample: Sample, index: int) -> tuple[Untried, ...]:
    """Look along each context of an action's child, and along what best sets the action apart."""
    variable = schema.variables[index]
    if not (
        variable.intervened and schema.n_actions > 1 and {*variable.parents} & {*schema.contexts}
    ):
        return ()
    rows = observed_rows(schema, sample, index)
    barred = schema.barred(lambda column: sample.codes[rows, column], len(rows))
    # An action is not missed where it may not be given.
    groups = [[action] for action in range(schema.n_actions) if schema.is_restricted(action)]
    groups.append(
        [action for action in range(schema.n_actions) if not schema.is_restricted(action)]
    )
    return tuple(
        region
        for group in groups
        if group and not barred[group[0]].all()
        for region in _regions(schema, sample, index, rows[~barred[group[0]]], group)
    )


def _regions(
    schema: Schema, sample: Sample, index: int, rows: Ints, among: list[int]
) -> list[Untried]:
    variable = schema.variables[index]
    contexts = [parent for parent in variable.parents if schema.variables[parent].context]
    rows, weights = _screened(schema, sample, index, rows)
    owners = schema.owners(variable.parents)
    every, read = schema.features(sample.codes[rows], variable.parents), np.isin(owners, contexts)
    shares, actions = weights / weights.sum(), sample.actions[rows]
    features = (every - shares @ every) * read
    covariance = (features.T * shares) @ features
    spreads = np.sqrt(covariance.diagonal())
    axes = np.eye(len(spreads))[spreads > 1e-9] / spreads[spreads > 1e-9, None]
    along_axes = [_Ranks(features @ axis, shares) for axis in axes]
    inverse, found = np.linalg.pinv(covariance, rcond=1e-9, hermitian=True), []
    # A cluster that got its action as a whole is one draw.
    taken = sample.actions[:, None] == np.arange(schema.n_actions)
    (effect,) = design_effects(taken, sample.weights, sample.clusters)
    for action in np.intersect1d(actions, among):
        own = weights * (actions == action)
        least = MISSING_ROWS * effect / own.sum()
        own = own / own.sum()
        beyond = zip(axes, (ranks.beyond(own) for ranks in along_axes), strict=True)
        seen = [(axis, *region) for axis, region in beyond if region[0] > least]
        apart = inverse @ (own @ features)
        if (spread := np.sqrt(max(apart @ covariance @ apart, 0))) > 1e-9:
            region = _Ranks(features @ apart / spread, shares).beyond(own)
            if region[0] > least + sum(it[1] for it in seen):
                seen.append((apart / spread, *region))
        for direction, share, ends in seen:
            pull = np.abs(direction * spreads)
            parents = tuple(np.unique(owners[pull > pull.max() / 3]).tolist())
            ends = ends + shares @ every @ direction
            found.append(Untried(int(action), share, direction, ends, own @ every, parents))
    return found


def _screened(schema: Schema, sample: Sample, index: int, rows: Ints) -> tuple[Ints, Floats]:
    """Distinct rows and their weights, or a sample of them that does not depend on their order."""
    parents = schema.variables[index].parents
    columns = [sample.actions[rows], *(sample.codes[rows, parent] for parent in parents)]
    first, group = group_identical(columns, len(rows))
    rows, weights = rows[first], np.bincount(group, sample.weights[rows])
    if len(rows) <= SCREENED_ROWS:
        return rows, weights
    picked, factors = systematic_sample(weights, SCREENED_ROWS)
    return rows[picked], weights[picked] * factors * SCREENED_ROWS / weights.sum()


class _Ranks:
    """The rows in the order of some values, with the share of all rows below each gap."""

    def __init__(self, values: Floats, shares: Floats) -> None:
        self.order = np.argsort(values)
        ordered = values[self.order]
        self.gaps = np.flatnonzero(np.diff(ordered) > 1e-9)
        self.cuts = (ordered[self.gaps] + ordered[self.gaps + 1]) / 2
        self.least = LEAST_SHARE * (len(self.gaps) > 1)
        self.below = np.cumsum(shares[self.order])[self.gaps]

    def beyond(self, own: Floats) -> tuple[float, Floats]:
        """The share of all rows that an action's `own` do not stand for, and where they start."""
        below = np.cumsum(own[self.order])[self.gaps]
        excess = self.below - RARER * below, 1 - self.below - RARER * (1 - below)
        shares = np.array([side.max(initial=0) for side in excess])
        if shares.sum() <= self.least:
            return 0.0, shares
        # A side that adds next to nothing is only the end of the sample.
        cuts = self.cuts[list(map(np.argmax, excess))]
        return float(shares.sum()), np.where(shares > shares.sum() / 10, cuts, [-np.inf, np.inf])
