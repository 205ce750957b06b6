"""Fitting the law of one mechanism."""

from dataclasses import dataclass, replace

import numpy as np

from .._families import family_of
from .._numerics.regression.cells import Cells, apply
from .._numerics.regression.newton import newton
from .._pooling.crossed import Posterior
from .._pooling.environments import CellEstimates, tame_start
from .._pooling.links import SHARE_LINK_SD, link_design
from .._pooling.noise import Noise
from .._pooling.variances import PRIOR_SD
from .._state import Floats, Schema, Variable
from .hierarchy import NOTHING, Group, Hierarchy, Member
from .moments import law_of
from .skewness import with_mean_differences, with_skew_error

# The priors' medians, in standard deviations of the variable, for intercepts and for slopes.
COMMON = Group("level", PRIOR_SD, fixed=True), Group("slope", 0.5)
ACTION = Group("action's level", 1.0), Group("action's slope", 0.1)
ENVIRONMENT = Group("environment's level", 0.5), Group("environment's slope", 0.05)
CELL = Group("cell's level", 0.1), Group("cell's slope", 0.05)
SHARE_LINK = Group("share", SHARE_LINK_SD, fixed=True)
# At -1, what the contexts do within environments does not show between them at all.
SCORE_LINK = Group("score", 0.5)
CONTEXT_LINK = Group("context", 0.05)
# An indicator has about the inverse of this spread.
WIDER = 2.0
NOISE_ROUNDS = 3
MOST_DOUBT = 4.0


@dataclass(frozen=True)
class LawFitter:
    """`means` has each environment's features of the shifting contexts that lead to a variable."""

    schema: Schema
    index: int
    varies: bool
    means: dict[int, Floats]

    def __call__(self, cells: Cells, start: Floats, shares: Floats) -> CellEstimates:
        """`shares` are the links to the actions' shares, and `start` a fit to all the rows."""
        if not cells.is_linear:
            return self._curved(cells, tame_start(cells, start), shares)
        noise = Noise(cells, start)
        hierarchy, n_known = self._hierarchy(cells, shares, *noise.moments())
        for _ in range(NOISE_ROUNDS):
            precision, moment = noise.moments(varies=self.varies)
            result = hierarchy.fit(precision, moment, rounds=15)
            noise.update(result, precision)
        law = law_of(precision, moment, hierarchy, n_known, varies=self.varies)
        if law.environments is not None:
            sharp = noise.moments(noise.quietness)
            seen = replace(
                law.environments, precision=sharp[0], moment=sharp[1], loudness=noise.loudness
            )
            law = replace(law, environments=seen)
        if not self.schema.variables[self.index].context:
            law = with_skew_error(law, cells, result.mean)
        if noise.is_absent or not (moments := noise.scale_moments())[0].any():
            return replace(CellEstimates.of(result, precision, noise.scales), laws=(law,))
        members = self._members(cells, [(0, 1.0)], 1.0)
        hierarchy = Hierarchy(np.ones((cells.shape[0], 1, 1)), members, cells.shape[1])
        scales = hierarchy.fit(*moments, rounds=30)
        laws = law, law_of(*moments, hierarchy, 0, varies=self.varies)
        return replace(CellEstimates.of(result, precision, scales), laws=laws)

    def _curved(self, cells: Cells, start: Floats, shares: Floats) -> CellEstimates:
        hierarchy, n_known = self._hierarchy(cells, shares, *cells.moments_at(start))

        offsets, variable = np.zeros(start.shape), self.schema.variables[self.index]
        unseen = _unseen_events(variable, cells)

        def moments_at(coefficients: Floats) -> tuple[Floats, Floats]:
            precision, moment = cells.moments_at(coefficients + offsets)
            return precision, moment + unseen - apply(precision, offsets)

        def improved(coefficients: Floats) -> Floats:
            nonlocal offsets
            result = hierarchy.fit(*moments_at(coefficients), rounds=2)
            if not variable.context:
                offsets = (offsets + _offsets_for_doubt(variable, cells, result, offsets)) / 2
            return result.mean

        moments = moments_at(newton(start, improved, 1e-3))
        estimates = CellEstimates.of(hierarchy.fit(*moments, 1), moments[0], np.zeros(cells.shape))
        law = law_of(*moments, hierarchy, n_known, varies=self.varies)
        return replace(estimates, laws=(with_mean_differences(law, cells),))

    def _hierarchy(
        self, cells: Cells, shares: Floats, precision: Floats, moment: Floats
    ) -> tuple[Hierarchy, int]:
        """Also returns how many of the links' coefficients, the first, belong to contexts."""
        variable, (n_environments, n_actions) = self.schema.variables[self.index], cells.shape
        parents = [self.schema.variables[parent] for parent in variable.parents]
        terms = [(0, 1.0)]
        terms += [(1, WIDER if it.discrete else 1.0) for it in parents for _ in range(it.width)]
        unit, size = family_of(variable).unit, moment.shape[-1]
        common, *others = self._members(cells, terms * variable.width, unit)
        design = np.broadcast_to(np.eye(size), (n_environments, size, size))
        if self.varies and self.means:
            first = Hierarchy(design, [common, *others], n_actions).fit(precision, moment, 1)
            links, members = self._context_links(cells, first.effects.common, unit)
            design, common = np.concatenate([design, links], axis=-1), common + members
        n_known = design.shape[-1] - size
        if shares.size:
            links = link_design(shares, variable.width, len(terms))
            design = np.concatenate([design, links], axis=-1)
            common = common + [(SHARE_LINK, 1.0)] * links.shape[-1]
        return Hierarchy(design, [common, *others], n_actions, cells.blur), n_known

    def _members(
        self, cells: Cells, terms: list[tuple[int, float]], unit: float
    ) -> list[list[Member]]:
        """Each of the `terms` is an intercept (0) or a slope (1), with a unit."""
        several, absent = cells.shape[1] > 1, (NOTHING, NOTHING)
        kinds = [COMMON, ACTION if several else absent]
        kinds += [ENVIRONMENT if self.varies else absent]
        kinds += [CELL if self.varies and several else absent]
        return [[(kind[slope], unit * own) for slope, own in terms] for kind in kinds]

    def _context_links(
        self, cells: Cells, slopes: Floats, unit: float
    ) -> tuple[Floats, list[Member]]:
        """What the parents' means predict by their slopes, and each context's mean by itself."""
        variable, informed = self.schema.variables[self.index], cells.counts.any(axis=1)
        n_terms = cells.design.shape[1]
        centred = {index: it - it[informed].mean(axis=0) for index, it in self.means.items()}
        parents = [
            centred.get(parent, np.zeros((cells.shape[0], self.schema.variables[parent].width)))
            for parent in variable.parents
        ]
        scores = np.hstack(parents) @ slopes.reshape(variable.width, n_terms)[:, 1:].T
        by_score = scores @ np.eye(len(slopes))[::n_terms]
        means = np.hstack(list(centred.values()))
        by_mean = link_design(means / (means.std(axis=0) + 1e-12), variable.width, n_terms)
        members = [(SCORE_LINK, 1.0), *[(CONTEXT_LINK, unit)] * by_mean.shape[-1]]
        return np.concatenate([by_score[..., None], by_mean], axis=-1), members


def _unseen_events(variable: Variable, cells: Cells) -> Floats | float:
    """For a 0/1 reward that is all one or the other, the score of one more round in each action.

    Its chance is then Laplace's, ``1 / (n + 2)``. The likelihood alone has its mode at infinite
    log-odds, about which no interval holds.
    """
    if not variable.discrete or variable.feature_means not in ((0,), (1,)):
        return 0.0
    chance = (1 - 2 * variable.feature_means[0]) / (cells.counts.sum(axis=0)[:, None] + 2)
    return cells.blurred(cells.linear_moments[0], chance * cells.linear_moments[0][..., 0])[1]


def _offsets_for_doubt(variable: Variable, cells: Cells, result: Posterior, last: Floats) -> Floats:
    """What moves each cell's predictor from its posterior mean to that of the mean outcome.

    Fitted at the mode instead, a rare event's chance would be forecast too high.
    """
    (n_terms, n_outputs), offsets = (cells.design.shape[1], cells.target.shape[1]), 0 * last
    gram = cells.linear_moments[0] / np.maximum(cells.counts, 1e-300)[..., None, None]
    covariance = result.covariance.reshape(*cells.shape, n_outputs, n_terms, n_outputs, n_terms)
    variance = np.einsum("eaoioj,eaij->eao", covariance, gram)
    predictor = np.moveaxis((result.mean + last)[..., ::n_terms], -1, 0)
    skew = np.moveaxis(family_of(variable).skew(predictor), 0, -1)
    # The expansion is of first order, and would overshoot for a large variance.
    offsets[..., ::n_terms] = MOST_DOUBT * np.tanh(variance / MOST_DOUBT) * skew
    return offsets
