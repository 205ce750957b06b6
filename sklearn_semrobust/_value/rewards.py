"""The expected reward of each action given the contexts, through any mediators.

Arrays have the axes (output, action, branch, row) and broadcast. A branch is one combination of
the levels of the summed mediators and of a draw of the noisy ones.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from .._families import fitted_family
from .._families.base import Levelled
from .._numerics.rows.weights import weighted_quantiles
from .._state import Floats, Ints, UncertainSEM
from .correcting import Corrector
from .costs import CostModel
from .layout import feature_rows, for_rows, picked, relevant_contexts, stacked, times

MAX_JOINT_LEVELS = 1024
LOG2_FINE_DRAWS = 6
CHUNK_ENTRIES = 30_000
# Each call of a scikit-learn model is slow, and so is each draw that it is asked about.
CORRECTED_CHUNK_ENTRIES = 500_000
CORRECTED_LOG2_DRAWS = 3
FAINT_NOISE = 0.1
Noise = dict[int, Floats] | None


@dataclass(frozen=True)
class Branches:
    """The features of each summed mediator's level, and each noisy mediator's noise."""

    levels: dict[int, Floats]
    noise: dict[int, Floats]
    n_draws: int
    count: int


@dataclass(frozen=True)
class Pass:
    """One pass through the equations: each variable's features, and each branch's probability."""

    values: dict[int, Floats]
    curves: dict[int, Floats]
    mean_parameters: dict[int, Floats]
    probability: Floats
    reward: Floats

    @property
    def mean(self) -> Floats:
        """The reward over the branches."""
        is_certain = self.probability.size == 1 == self.probability.flat[0]
        return self.reward[:, 0] if is_certain else (self.probability * self.reward).sum(axis=1)


class RewardModel:
    """The equations from the action to the outcome, less costs, in the outcome's coded units.

    Means pass through linear equations unchanged. Only a mediator that feeds any other equation or
    a nonlinear correction needs its whole distribution: it is `summed` over its levels, or `noisy`.
    Where `noise` is None, the noisy mediators are averaged over their residuals' quantiles: a few
    for a policy, which is asked again and again, or many if `fine`.
    """

    def __init__(self, sem: UncertainSEM, *, fine: bool = False) -> None:
        schema = sem.schema
        self.sem, self.variables, self.outcome = sem, schema.variables, schema.outcome
        self.contexts = relevant_contexts(schema)
        self.order = [i for i in schema.with_ancestors([self.outcome]) if i not in self.contexts]
        self.corrector, self.costs = Corrector(sem), CostModel(schema)
        self.corrected = [index for index in self.order if index in self.corrector.indices]
        self.families = {index: fitted_family(sem, index) for index in self.order}
        levelled = {i: it for i, it in self.families.items() if isinstance(it, Levelled)}
        self.nonlinear = [*levelled, *self.corrected]
        feeding = schema.with_ancestors(
            [p for i in self.nonlinear for p in self.variables[i].parents]
        )
        self.summed = {index: family for index, family in levelled.items() if index in feeding}
        self.noisy = [i for i in self.order if i in feeding and i not in self.summed]
        self.sizes = [len(family.codes) for family in self.summed.values()]
        if math.prod(self.sizes) > MAX_JOINT_LEVELS:
            names = [self.variables[index].name for index in self.summed]
            raise ValueError(
                f"The discrete mediators {names} have {math.prod(self.sizes)} joint levels, and "
                f"the limit is {MAX_JOINT_LEVELS}. Merge levels, leave large counts linear, or "
                "leave some out of the graph."
            )

        rows = feature_rows(schema, self.contexts)
        self.context_rows, self.context_slopes, self.mediator_slopes = {}, {}, {}
        for index in self.order:
            parents = self.variables[index].parents
            slopes = feature_rows(schema, parents)
            self.context_rows[index] = stacked(rows, [p for p in parents if p in rows])
            self.context_slopes[index] = stacked(slopes, [p for p in parents if p in rows])
            self.mediator_slopes[index] = {p: slopes[p] for p in parents if p not in rows}
        self.log2_draws = LOG2_FINE_DRAWS if fine else min(2 + len(self.noisy), 5)
        if self.corrected and not fine:
            faint = all(sem.fits[i].typical[..., -1].max() < FAINT_NOISE for i in self.noisy)
            self.log2_draws = 0 if faint else CORRECTED_LOG2_DRAWS
        self.draws = self._quantile_draws()

    def expected(
        self, parts: list[Floats], features: Floats, noise: Noise, actions: Ints
    ) -> Floats:
        """The expected reward, as actions by rows. Several SEMs share the rows, as in `times`."""
        result, several = np.empty((len(actions), features.shape[1])), parts[0].ndim > 3
        for rows, branches in self.chunks(features, noise, actions, whole=several):
            result[:, rows] = self._forward(parts, features[:, rows], branches, actions).mean
        result -= self.costs.of(features, actions)
        return result

    def batch_size(self, n_rows: int, actions: Ints, *, drawn: bool) -> int:
        """How many SEMs `expected` should get at once. The noise is `drawn` if it is not given."""
        n_draws = 2**self.log2_draws if self.noisy and drawn else 1
        return 2 * CHUNK_ENTRIES // (n_rows * len(actions) * n_draws * math.prod(self.sizes)) + 1

    def feature_totals(
        self, parts: list[Floats], features: Floats, noise: Noise, actions: Ints, weights: Floats
    ) -> dict[int, Floats]:
        """Each mediator's features, summed over rows with each action's `weights`."""
        totals = {i: np.zeros((self.variables[i].width, len(actions))) for i in self.order}
        for rows, branches in self.chunks(features, noise, actions):
            run = self._forward(parts, features[:, rows], branches, actions)
            for index, value in run.values.items():
                totals[index] += (value * run.probability * weights[:, None, rows]).sum(axis=(2, 3))
        return totals

    def add_gradient(
        self,
        gradient: list[Floats],
        parts: list[Floats],
        features: Floats,
        noise: Noise,
        actions: Ints,
        weights: Floats,
        moving: Collection[int] = (),
    ) -> tuple[Floats, Floats]:
        """Differentiate the weighted sum of `expected`. Return it, and the features' slopes.

        Of the contexts, only the `moving` ones are followed through a curve.
        """
        result, by_feature = np.empty(weights.shape), np.zeros(features.shape)
        for rows, branches in self.chunks(features, noise, actions):
            run = self._forward(parts, features[:, rows], branches, actions)
            result[:, rows] = run.mean
            by_reward = weights[:, None, rows] * run.probability
            by_value = dict.fromkeys(self.order, np.zeros((1, *by_reward.shape)))
            for index in reversed(self.order):
                by_predictor = self._by_predictor(index, run, branches, by_reward, by_value[index])
                slopes = self.terms(parts, index, actions)[..., 1:-1]
                own = np.zeros((len(actions), *parts[index].shape[1:]))
                by_row = by_predictor.sum(axis=2).swapaxes(0, 1)
                own[..., 0] = by_row.sum(axis=2)
                own[..., 1:-1] = -own[..., :1] * self.sem.fits[index].center
                columns, inputs = self.context_slopes[index], self.context_rows[index]
                own[..., 1 + columns] += by_row @ picked(features[:, rows], inputs).T
                pulls = np.broadcast_to(slopes, own[..., 1:-1].shape)
                by_feature[inputs, rows] += np.tensordot(
                    pulls[..., columns], by_row, ((0, 1), (0, 1))
                )
                for parent, columns in self.mediator_slopes[index].items():
                    for column, value in zip(columns, run.values[parent], strict=True):
                        own[..., 1 + column] += (by_predictor * value).sum(axis=(2, 3)).T
                    pulled = np.einsum("aof,oabn->fabn", pulls[..., columns], by_predictor)
                    by_value[parent] = by_value[parent] + pulled
                if index in run.curves:
                    count, curves = len(run.curves[index]), run.curves[index]
                    own[..., -1 - count : -1] = (
                        (by_predictor[:, None] * curves).sum(axis=(3, 4)).transpose(2, 0, 1)
                    )
                    by_curve = np.einsum("aoj,oabn->jabn", pulls[..., -count:], by_predictor)
                    parents = self._parents(index, features[:, rows], run.values)
                    pulled = self.corrector.pull(
                        index, actions, parents, by_curve, [*moving, *self.noisy]
                    )
                    by_feature[inputs, rows] += pulled[self.context_slopes[index]].sum(axis=(1, 2))
                    for parent, columns in self.mediator_slopes[index].items():
                        by_value[parent] = by_value[parent] + pulled[columns]
                if index in self.noisy:
                    own[..., -1] = (by_predictor * branches.noise[index]).sum(axis=(2, 3)).T
                if self.variables[index].intervened:
                    gradient[index][actions] += own
                else:
                    gradient[index][0] += own.sum(axis=0)
        by_feature[self.costs.rows] -= self.costs.slopes[actions].T @ weights
        return result - self.costs.of(features, actions), by_feature

    def terms(self, parts: list[Floats], index: int, actions: Ints) -> Floats:
        own = parts[index]
        return own[..., actions, :, :] if self.variables[index].intervened else own

    def chunks(
        self, features: Floats, noise: Noise, actions: Ints, *, whole: bool = False
    ) -> Iterator[tuple[slice, Branches]]:
        """Slices of rows that keep the arrays small, each with its branches."""
        n_draws = 2**self.log2_draws if self.noisy and noise is None else 1
        grid = np.indices((n_draws, *self.sizes)).reshape(1 + len(self.sizes), -1)
        levels = {
            index: family.variable.features(family.codes).T[:, None, places, None]
            for (index, family), places in zip(self.summed.items(), grid[1:], strict=True)
        }
        entries = CORRECTED_CHUNK_ENTRIES if self.corrected else CHUNK_ENTRIES
        step = max(features.shape[1] if whole else entries // (len(actions) * grid.shape[1]), 1)
        for start in range(0, features.shape[1], step):
            rows = slice(start, start + step)
            own = {
                i: self.draws[i][grid[0], None] if noise is None else noise[i][rows]
                for i in self.noisy
            }
            yield rows, Branches(levels, own, n_draws, grid.shape[1])

    def _forward(
        self, parts: list[Floats], features: Floats, branches: Branches, actions: Ints
    ) -> Pass:
        values, curves = dict[int, Floats](), dict[int, Floats]()
        mean_parameters, n_rows = {}, features.shape[1]
        probability = np.full((1, branches.count, 1), 1 / branches.n_draws)
        for index in self.order:
            terms = self.terms(parts, index, actions)
            slopes = terms[..., 1:-1]
            inputs = picked(features, self.context_rows[index])
            by_row = times(slopes[..., self.context_slopes[index]], inputs)
            by_row += for_rows(terms[..., 0] - slopes @ self.sem.fits[index].center, n_rows)
            predictor = by_row.swapaxes(0, 1)[:, :, None]
            for parent, columns in self.mediator_slopes[index].items():
                for column, value in zip(columns, values[parent], strict=True):
                    predictor = predictor + spread(slopes[..., column], n_rows) * value
            if index in self.corrected:
                parents, count = (
                    self._parents(index, features, values),
                    self.sem.fits[index].n_curves,
                )
                if not count:
                    predictor = self.corrector.stacked(parts, index, actions, parents, predictor)
                else:
                    curves[index] = self.corrector.curves(index, actions, parents)
                    for column, value in enumerate(curves[index], -count):
                        predictor = predictor + spread(slopes[..., column], n_rows) * value
            if index in self.noisy:
                predictor = predictor + spread(terms[..., -1], n_rows) * branches.noise[index]
            mu = mean_parameters[index] = self.families[index].mean_parameter(predictor)
            if index in self.summed:
                values[index] = branches.levels[index]
                probability = probability * self.summed[index].chance_of(mu, values[index])
            else:
                values[index] = self.families[index].mean(mu)
        reward = self.families[self.outcome].reward(mean_parameters[self.outcome])
        return Pass(values, curves, mean_parameters, probability, reward)

    def _parents(self, index: int, features: Floats, values: dict[int, Floats]) -> Floats:
        mediators = self.mediator_slopes[index]
        shape = np.broadcast_shapes(
            (1, 1, features.shape[1]), *(values[i].shape[1:] for i in mediators)
        )
        parents = np.empty(
            (len(self.context_slopes[index]) + sum(map(len, mediators.values())), *shape)
        )
        parents[self.context_slopes[index]] = features[self.context_rows[index], None, None]
        for parent, columns in mediators.items():
            parents[columns] = values[parent]
        return parents

    def _by_predictor(
        self, index: int, run: Pass, branches: Branches, by_reward: Floats, by_value: Floats
    ) -> Floats:
        if index == self.outcome:
            return self.families[index].reward_pull(run.mean_parameters[index], by_reward)
        if index in self.summed:
            score = self.summed[index].score(run.mean_parameters[index], branches.levels[index])
            return by_reward * run.reward * score
        return self.families[index].pull(run.mean_parameters[index], by_value)

    def _quantile_draws(self) -> dict[int, Floats]:
        if not self.noisy:
            return {}
        points = qmc.Sobol(len(self.noisy), scramble=False).random_base2(self.log2_draws)
        draws = {}
        for index, levels in zip(self.noisy, points.T + 0.5 / len(points), strict=True):
            residuals = self.sem.fits[index].residuals
            quantiles = weighted_quantiles(residuals, self.sem.sample.weights, levels)
            # A few quantiles understate the spread.
            variance = np.average(residuals**2, weights=self.sem.sample.weights)
            draws[index] = (
                (quantiles - quantiles.mean()) * np.sqrt(variance) / (quantiles.std() or 1)
            )
        return draws


def spread(coefficients: Floats, n_rows: int = 1) -> Floats:
    """Give coefficients by (action, output) the axes of this module's arrays."""
    return for_rows(coefficients, n_rows).swapaxes(0, 1)[:, :, None]
