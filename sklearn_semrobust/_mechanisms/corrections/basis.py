"""Curves as further regressors of a mechanism, whose slopes the multilevel model fits::

    predictor = x' beta[e, a] + h_a(x)' gamma[e, a]

Each curve h is what some models predict beyond their least-squares planes, scaled to unit spread.
Its slope gamma is a coefficient like any other: it is shrunk, it varies between environments, and
its error is in every forecast. The regression sees each row's h from models that were fitted
without the row's environment, so gamma is what the curve is worth in a new one (the best linear
predictor of Chernozhukov et al., 2018).

- ``curve``: what the actions share. Boosted trees take one Newton step from the linear mechanism.
  A user's model is fitted to each action, and this is their mean.
- ``action's curve``: what each action has beside that.
- ``logger's curve``: the action's chance, where no propensity is logged. The estimate of an effect
  is then wrong only by the product of this curve's error and the others' (Robinson, 1988).

A model enters if its predictions agree with what they have not seen, by ``z > sqrt(2) * z_alpha``.
That z has about twice the usual variance, since each fold's noise is in the other folds' models.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri
from sklearn.base import BaseEstimator

from ..._families import family_of
from ..._numerics.regression.fitting import fit_pooled
from ..._numerics.rows.folds import by_content, signatures
from ..._numerics.rows.grouping import row_hashes
from ..._options.mechanisms import is_boosting
from ..._state import Curve, Floats, Ints, Sample, Schema
from ..cells import mechanism_cells
from .boosting import Booster
from .cross_fitting import Rows, fit_model, with_folds
from .fitting import FEWEST_ROWS, empty_curve, failure, off_plane, with_fold_models
from .prediction import coded_prediction, departure

SHARED, OWN, LOGGER = "curve", "action's curve", "logger's curve"
ENVIRONMENT_FOLDS = 3
# A fold with more of the rows would leave too few to learn its curve from.
LARGEST_FOLD = 0.6
# The chance that noise alone gives a mechanism a curve of one kind.
FALSE_CURVES = 0.02
# In coded units. A smaller residual is rounding error.
LEAST_SPREAD = 1e-7


@dataclass(frozen=True)
class Found:
    """A model, its weight in each action's curve, and what it gives the rows out of fold."""

    bend: Curve.Bend
    loadings: Floats
    values: Floats


def fit_basis(
    schema: Schema,
    sample: Sample,
    index: int,
    models: Sequence[BaseEstimator | str | None],
    seed: int,
) -> tuple[Curve | None, Floats | None]:
    """The curves, and their values out of fold as rows by curves. None if no model enters."""
    search = _Search(schema, sample, index, seed)
    if len(search.rows.rows) < FEWEST_ROWS:
        return None, None
    kinds = search.boosted() if is_boosting(models[0]) else search.of_users(models)
    kinds |= search.of_logger()
    if not (kinds := {name: own for name, own in kinds.items() if own}):
        return None, None
    bends = list({id(it.bend): it.bend for own in kinds.values() for it in own}.values())
    starts = np.cumsum([0, *(it.plane.shape[1] for it in bends)])
    columns = np.zeros((len(sample.weights), len(kinds)))
    mixing = np.zeros((search.n_actions, len(kinds), starts[-1]))
    for place, own in enumerate(kinds.values()):
        for it in own:
            start = starts[bends.index(it.bend)]
            mixing[:, place, start : start + it.loadings.shape[1]] = it.loadings
            columns[search.rows.rows, place] += it.values
    spreads = np.sqrt(np.average(columns**2, axis=0, weights=sample.weights))
    curve = replace(
        search.curve, basis=tuple(bends), mixing=mixing / spreads[:, None], names=tuple(kinds)
    )
    return curve, columns / spreads


class _Search:
    """One mechanism's rows, with what its linear fit leaves of them.

    `residuals` are Newton's working ones, ``(y - mu) / v``, and have the `precisions` w v. The
    variance v is damped by its mean (Levenberg), or rows that the line is wrongly sure of would
    make the whole curve.
    """

    def __init__(self, schema: Schema, sample: Sample, index: int, seed: int) -> None:
        self.schema, self.sample, self.seed = schema, sample, seed
        self.variable, self.curve = schema.variables[index], empty_curve(schema, sample, index)
        family = family_of(self.variable)
        cells = mechanism_cells(schema, sample, index, family, by_environment=False)
        predictor = cells.predict(fit_pooled(cells)[0])
        means, variances = (it.T for it in family.curvature(predictor.T))
        variances = variances * (1 - variances) if self.variable.width > 1 else variances
        variances = variances + np.average(variances, axis=0, weights=cells.weights) + LEAST_SPREAD

        codes = sample.codes[cells.rows]
        order = np.argsort(row_hashes(codes[:, [index, *self.variable.parents]].T), kind="stable")
        rows, group = cells.rows[order], cells.group[order]
        weights = (sample if self.variable.context else sample.balanced()).weights[rows]
        points = schema.features(codes[order], self.variable.parents)
        logged = Rows(rows, points, codes[order, index], weights, sample.environments[rows], rows)
        self.rows = self._with_folds(logged)
        self.n_actions = cells.shape[1]
        self.actions = sample.actions[rows] * self.variable.intervened
        self.cells = self.rows.environments * self.n_actions + self.actions
        self.residuals = ((cells.target - means) / variances)[group]
        self.precisions = variances[group] * weights[:, None]
        self.booster = Booster(points, seed)
        self.outputs = [f" for {it!r}" for it in self.variable.levels[1:]]
        self.outputs = self.outputs if self.variable.width > 1 else [""]

    def boosted(self) -> dict[str, list[Found]]:
        kinds, shared = dict[str, list[Found]](), np.ones((1, self.n_actions))
        own = self._contrasts()
        for name, left, weights in zip(
            self.outputs, self.residuals.T, self.precisions.T, strict=True
        ):
            for kind, loadings in ((SHARED, shared), (OWN, own)):
                left, kinds[kind + name] = self._within(left, weights, self.cells, self.actions), []
                for it in loadings:
                    if found := self._boost(left, it[self.actions], weights, len(loadings)):
                        bend, values = found
                        left = left - values
                        kinds[kind + name].append(Found(bend, it[:, None], values))
        return kinds

    def of_logger(self) -> dict[str, list[Found]]:
        if self.sample.balance is not None:
            return {}
        rows, contrasts, kinds = self.rows, self._contrasts(), []
        for it in contrasts:
            taken, ones = 1.0 * (self.actions == it.argmax()), np.ones(len(rows.rows))
            left = _within(taken, rows.points, rows.weights, rows.environments)
            if found := self._boost(left, ones, rows.weights, len(contrasts)):
                # Of two actions, one's chance says all.
                loadings = it if len(contrasts) > 1 else np.ones(self.n_actions)
                values = found[1] * loadings[self.actions]
                kinds.append(Found(found[0], loadings[:, None], values))
        return {LOGGER: kinds}

    def of_users(self, models: Sequence[BaseEstimator | str | None]) -> dict[str, list[Found]]:
        """Their mean and their differences get slopes of their own: the second may be all noise."""
        kinds = {it + name: list[Found]() for name in self.outputs for it in (SHARED, OWN)}
        shares = np.bincount(self.actions, self.rows.weights) / self.rows.weights.sum()
        for action, estimator in enumerate(models):
            try:
                found = None if estimator is None else self._users_model(estimator, action)
            except ValueError as error:
                raise failure(self.schema, self.variable, self.curve, action, error) from error
            if found is None:
                continue
            common = np.full(self.n_actions, shares[action])
            loadings = {SHARED: common, OWN: np.eye(self.n_actions)[action] - common}
            for name, output in zip(self.outputs, np.eye(len(self.outputs)), strict=True):
                for kind, own in ((kind, own) for kind, own in loadings.items() if own.any()):
                    values = own[self.actions] * (found[1] @ output)
                    kinds[kind + name].append(Found(found[0], np.outer(own, output), values))
        return kinds

    def _users_model(
        self, estimator: BaseEstimator, action: int
    ) -> tuple[Curve.Bend, Floats] | None:
        """The model of one action, and what it predicts for the rows of all, out of fold."""
        every, at, models = self.rows, np.flatnonzero(self.actions == action), []
        rows, scores = every.take(at), np.zeros(len(at))
        if len(at) < FEWEST_ROWS or not np.ptp(rows.folds):
            return None
        predicted = np.empty((len(every.rows), self.variable.width))
        for fold in range(every.folds.max() + 1):
            held = every.folds == fold
            models.append(fit_model(self.curve, estimator, rows.take(rows.folds != fold)))
            points = every.points[held].clip(rows.points.min(axis=0), rows.points.max(axis=0))
            predicted[held] = coded_prediction(self.curve, models[-1], points)
        columns = predicted[at].T, self.residuals[at].T, self.precisions[at].T
        for own, left, weights in zip(*columns, strict=True):
            both = (_within(it, rows.points, weights, self.cells[at]) for it in (own, left))
            scores += weights * np.prod([it * (it.std() > LEAST_SPREAD) for it in both], axis=0)
        if not self._is_clear(scores, at, self.n_actions):
            return None
        model, ends = fit_model(self.curve, estimator, rows), np.quantile(rows.points, [0, 1], 0)
        bend = Curve.Bend(model, 1.0, np.zeros((1 + ends.shape[1], self.variable.width)), *ends)
        bend = with_fold_models(bend, self.curve, self.variable, rows, models, predicted[at])
        every = replace(every, points=every.points.clip(*ends))
        return self._without_plane(bend, every), off_plane(every, predicted)[1]

    def _boost(
        self, target: Floats, factors: Floats, weights: Floats, n_rivals: int
    ) -> tuple[Curve.Bend, Floats] | None:
        """The model f of ``target = factors * f(x)``, and that product out of fold."""
        at = np.flatnonzero(factors)
        if len(at) < FEWEST_ROWS or target[at].std() < LEAST_SPREAD:
            return None
        own = at, np.empty((len(at), 0)), target[at] / factors[at], weights[at] * factors[at] ** 2
        rows = Rows(*own, self.rows.environments[at], self.rows.folds[at])
        found = self.booster.fit(rows, partial(self._is_clear, n_rivals=n_rivals))
        if found is None:
            return None
        bend, values = found[0], np.zeros(len(target))
        rows = replace(
            rows, points=self.booster.points[np.ix_(at, np.array([*(bend.grids or {})]))]
        )
        values[at] = factors[at] * off_plane(rows, found[1][:, None])[1][:, 0]
        return self._without_plane(bend, rows), values

    def _without_plane(self, bend: Curve.Bend, rows: Rows) -> Curve.Bend:
        return replace(bend, plane=off_plane(rows, departure(self.curve, bend, rows.points))[0])

    def _contrasts(self) -> Floats:
        """Each model's weight in each action's curve. Two actions have just one difference."""
        if self.n_actions > 2:
            return np.eye(self.n_actions)
        shares = np.bincount(self.actions, self.rows.weights, 2) / self.rows.weights.sum()
        return np.array([[-shares[1], shares[0]]])[: self.n_actions - 1]

    def _within(self, values: Floats, weights: Floats, cells: Ints, by: Ints) -> Floats:
        result = np.zeros(len(values))
        for own in (by == it for it in np.unique(by)):
            result[own] = _within(values[own], self.rows.points[own], weights[own], cells[own])
        return result

    def _is_clear(self, scores: Floats, at: Ints, n_rivals: int) -> bool:
        if self.sample.clusters is not None:
            scores = np.bincount(self.sample.clusters[self.rows.rows[at]], scores)
        critical = np.sqrt(2) * ndtri(1 - FALSE_CURVES / n_rivals)
        return bool(scores.sum() > critical * np.linalg.norm(scores))

    def _with_folds(self, rows: Rows) -> Rows:
        """Whole environments, the largest first, go to the emptiest fold."""
        marks = signatures(rows.codes, rows.points, rows.weights)
        environments = by_content(marks, rows.environments, rows.weights)
        sizes, totals = np.bincount(environments), np.zeros(ENVIRONMENT_FOLDS)
        folds = np.zeros(len(sizes), dtype=np.intp)
        for environment in np.argsort(-sizes, kind="stable"):
            folds[environment] = totals.argmin()
            totals[folds[environment]] += sizes[environment]
        if totals.max() > LARGEST_FOLD * totals.sum():
            return self._by_rows(rows)
        return replace(rows, folds=folds[environments])

    def _by_rows(self, rows: Rows) -> Rows:
        discrete = self.variable.discrete
        return with_folds(rows, self.sample.clusters, discrete=discrete, seed=self.seed)


def _within(values: Floats, points: Floats, weights: Floats, cells: Ints) -> Floats:
    """The residuals of weighted least squares on the `points` and each cell's intercept."""
    both, totals = np.vstack([points.T, values]), np.maximum(np.bincount(cells, weights), 1e-300)
    for row in both:
        row -= (np.bincount(cells, weights * row) / totals)[cells]
    products = both * weights @ both.T
    slopes = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=1e-10)[0]
    return both[-1] - slopes @ both[:-1]
