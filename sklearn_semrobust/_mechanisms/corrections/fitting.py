"""The hull's correction by a user's model: one for all environments, and some for single ones.

A model f with the stacking weight lambda adds only its departure from its least-squares plane::

    predictor = x' beta[e, a] + lambda * (f(x) - plane(x))

The mechanism's own partially pooled coefficients beta then carry the level and the trend, in each
environment, as they do without a model.

Every prediction that enters a fit is out of fold, from five folds.

1. A shared model. Needs: 25 rows of the action. One model is fitted to all environments. Its
   departure from a plane, in the mean or the log-odds, gets the weight from 0 to 1 that fits best
   when each environment has its own linear terms. The weight is 0 unless the loss falls by one
   standard error. A regressor is refitted up to three times with the environments' linear shifts
   taken out of its target.
2. An environment's own model. Needs: An uncertain variable, and 100 rows of the action there; for a
   classifier, 20 of them outside the commonest level. It replaces the shared one by a weight found
   in the same way, if the loss falls by 1.5 standard errors.
3. Linear terms and noise. They are fitted to what the models leave, and partially pooled as without
   a model. A small environment thus has the shared correction, with a shrunken shift.

The nominal mechanism is the shared correction with the environments' mean linear terms.

A worst case is a mean over the logged rows, where a forest or a deep tree would repeat each row's
noise, and a policy would seem to gain from it. If a model follows its own rows' noise by more than
0.03 of the variable's standard deviation, each prediction therefore comes from the fold model that
did not see the nearest logged row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from sklearn.base import BaseEstimator

from ..._families import family_of
from ..._families.multinomial import Multinomial, level_probabilities
from ..._families.terms import terms_of
from ..._inputs.messages import warn
from ..._numerics.regression.cells import Cells
from ..._numerics.rows.folds import N_FOLDS
from ..._numerics.rows.grouping import group_identical, observed_rows
from ..._state import Curve, Floats, Sample, Schema, Variable
from .cross_fitting import Rows, cross_fit, fit_model, with_folds
from .prediction import coded_prediction
from .stacking import Stack, is_exact, stack

FEWEST_ROWS, FEWEST_OWN_ROWS = 25, 100
# Rows outside the commonest level, without which an environment has no classifier of its own.
FEWEST_OWN_EVENTS = 20
# Standard errors of the gain in loss. A score test would give about twice these figures.
SHARED_EVIDENCE, OWN_EVIDENCE = 1.0, 1.5
# While a model is weighed, environments with fewer rows for each coefficient count as one.
ROWS_PER_TERM, DISCRETE_ROWS_PER_TERM = 5, 20
# The shared model is refitted while the shifts, and the last gain, are this share of the loss.
MOST_REFITS, WORTH_REFITTING = 3, 0.05
# How far a refit follows its own rows' noise, in standard deviations of the variable.
MOST_MEMORISED = 0.03
MOST_TREE_DIMENSIONS = 6
FLAT_DIRECTION = 1e-3


@dataclass(frozen=True)
class Candidate:
    """A model's cross-fit to `rows`, and the weight that it earned."""

    rows: Rows
    fold_models: tuple[BaseEstimator, ...]
    predicted: Floats
    stack: Stack


def action_rows(schema: Schema, sample: Sample, index: int) -> list[Rows]:
    """The rows that inform each of a variable's mechanisms, in an order that their values set."""
    variable, rows = schema.variables[index], observed_rows(schema, sample, index)
    columns = [*sample.codes[rows][:, [index, *variable.parents]].T, sample.weights[rows]]
    group = group_identical(columns, len(rows))[1]
    rows = rows[np.lexsort([group, sample.environments[rows]])]
    points = schema.features(sample.codes[rows], variable.parents)
    logged = sample.codes[rows, index], sample.weights[rows], sample.environments[rows]
    everything = Rows(rows, points, *logged, folds=np.zeros_like(rows))
    if not variable.intervened:
        return [everything]
    return [everything.take(sample.actions[rows] == code) for code in range(schema.n_actions)]


def fit_correction(
    schema: Schema,
    sample: Sample,
    index: int,
    estimators: list[BaseEstimator | None],
    *,
    varies: bool,
    seed: int,
) -> tuple[Curve | None, Floats | None]:
    """The correction, and its out-of-fold value in each row. None if no model beats the plane.

    `estimators` has one entry for each action that intervenes; None leaves it linear.
    """
    variable, curve = schema.variables[index], empty_curve(schema, sample, index)
    offsets = np.zeros((len(sample.weights), variable.width))
    by_action = zip(estimators, action_rows(schema, sample, index), strict=True)
    for action, (estimator, rows) in enumerate(by_action):
        if estimator is None or len(rows.rows) < FEWEST_ROWS:
            continue
        rows = with_folds(rows, sample.clusters, discrete=variable.discrete, seed=seed)
        fitter = _Fitter(variable, curve, estimator, offsets)
        where = f" under the action {schema.actions[action]!r}" if variable.intervened else ""
        try:
            fitter.fit_shared(rows if varies else replace(rows, environments=0 * rows.rows), action)
        except ValueError as error:
            raise failure(schema, variable, curve, action, error) from error
        sources = np.unique(rows.environments)
        for source in sources.tolist() if varies and len(sources) > 1 else ():
            try:
                fitter.fit_own(rows.take(rows.environments == source), source, action)
            except ValueError as error:
                warn(
                    f"The model for {variable.name!r} failed in the environment "
                    f"{schema.environments[source]!r}{where}, which therefore differs from the "
                    f"others only in its linear terms. {error}"
                )
    return (curve, offsets) if curve.bends else (None, None)


@dataclass(frozen=True)
class _Fitter:
    """Enters the models that earn a weight in `curve`, and adds what they give to `offsets`."""

    variable: Variable
    curve: Curve
    estimator: BaseEstimator
    offsets: Floats

    def fit_shared(self, rows: Rows, action: int) -> None:
        """A regressor is refitted without the shifts, which pass for noise or nonlinearity."""
        rows = self._by_cell(rows)
        cells, shares = self._cells(rows), rows.weights / rows.weights.sum()
        if not self.variable.discrete and is_exact(cells):
            return
        best = self._candidate(rows, cells, SHARED_EVIDENCE)
        for _ in range(0 if self.variable.discrete else MOST_REFITS):
            shifts = off_plane(rows, best.stack.linear)[1][:, 0]
            loss = shares @ best.stack.losses
            if shares @ shifts**2 <= WORTH_REFITTING * loss:
                break
            try:
                adjusted = replace(rows, codes=rows.codes - shifts)
                refit = self._candidate(adjusted, cells, SHARED_EVIDENCE)
            except ValueError:  # a Poisson loss refuses a target that went below zero
                break
            gain = loss - shares @ refit.stack.losses
            best = refit if gain > 0 else best
            if gain <= WORTH_REFITTING * loss:
                break
        self._enter((-1, action), best)

    def fit_own(self, rows: Rows, source: int, action: int) -> None:
        if len(rows.rows) < FEWEST_OWN_ROWS or len(np.unique(rows.folds)) < N_FOLDS:
            return
        if self.variable.discrete:
            commonest = np.bincount(rows.codes.astype(np.intp)).max()
            if len(rows.rows) - commonest < FEWEST_OWN_EVENTS:
                return
        elif is_exact(self._cells(rows)):
            return
        self._enter((source, action), self._candidate(rows, self._cells(rows), OWN_EVIDENCE))

    def _by_cell(self, rows: Rows) -> Rows:
        """Merge the small environments, and sort the rows as `Cells` needs."""
        per_term = DISCRETE_ROWS_PER_TERM if self.variable.discrete else ROWS_PER_TERM
        counts = np.bincount(rows.environments)[rows.environments]
        large = counts >= per_term * (1 + rows.points.shape[1]) * self.variable.width
        cell = np.where(large, rows.environments, -1)
        return replace(rows, environments=cell).take(np.argsort(cell, kind="stable"))

    def _cells(self, rows: Rows) -> Cells:
        cell = np.unique(rows.environments, return_inverse=True)[1]
        centred = rows.points - np.average(rows.points, axis=0, weights=rows.weights)
        return Cells(
            design=np.column_stack([np.ones(len(cell)), centred]),
            target=self.variable.features(rows.codes),
            weights=rows.weights / rows.weights.mean(),
            cell=cell,
            shape=(int(cell.max()) + 1, 1),
            rows=rows.rows,
            group=np.arange(len(cell)),
            offset=self.offsets[rows.rows],
            curvature=Multinomial.curvature if self.variable.discrete else None,
        )

    def _candidate(self, rows: Rows, cells: Cells, evidence: float) -> Candidate:
        models, predicted = cross_fit(self.curve, self.estimator, rows)
        direction = off_plane(rows, predicted - cells.offset)[1]
        weighed = stack(cells, direction, evidence=evidence)
        return Candidate(rows, models, predicted, weighed)

    def _enter(self, key: tuple[int, int], candidate: Candidate) -> None:
        rows, weight = candidate.rows, candidate.stack.weight
        if not weight:
            return
        plane, added = off_plane(rows, weight * (candidate.predicted - self.offsets[rows.rows]))
        model = fit_model(self.curve, self.estimator, rows)
        part = Curve.Bend(model, weight, plane, rows.points.min(axis=0), rows.points.max(axis=0))
        self.curve.bends[key] = with_fold_models(
            part, self.curve, self.variable, rows, candidate.fold_models, candidate.predicted
        )
        self.offsets[rows.rows] += added


def failure(
    schema: Schema, variable: Variable, curve: Curve, action: int, error: ValueError
) -> ValueError:
    where = f" under the action {schema.actions[action]!r}" if variable.intervened else ""
    return ValueError(
        f"The model for {variable.name!r} failed on its rows{where}. It is given the columns "
        f"{list(curve.columns)}. Change it in `mechanisms`. {error}"
    )


def with_fold_models(
    part: Curve.Bend,
    curve: Curve,
    variable: Variable,
    rows: Rows,
    models: Sequence[BaseEstimator],
    unseen: Floats,
) -> Curve.Bend:
    """Values are means over the logged rows, where a model that overfits would repeat their noise.

    Overfitting is ``mean((in-sample - out-of-fold) * sign(y - out-of-fold)) / sd(y)``.
    """
    seen, spread = coded_prediction(curve, part.model, rows.points), 1.0
    if variable.discrete:
        seen, unseen = (level_probabilities(odds.T)[1:].T for odds in (seen, unseen))
        spread = np.sqrt(curve.frequencies[1:] @ (1 - curve.frequencies[1:]))
    followed = ((seen - unseen) * np.sign(variable.features(rows.codes) - unseen)).sum(axis=1)
    if part.weight * np.average(followed, weights=rows.weights) / spread <= MOST_MEMORISED:
        return part
    from sklearn.neighbors import NearestNeighbors  # slow to import, and seldom needed

    first = group_identical(list(rows.points.T), len(rows.rows))[0]
    search = "kd_tree" if rows.points.shape[1] <= MOST_TREE_DIMENSIONS else "brute"
    nearest = NearestNeighbors(n_neighbors=1, algorithm=search).fit(rows.points[first])
    return replace(part, fold_models=tuple(models), neighbours=nearest, folds=rows.folds[first])


def off_plane(rows: Rows, values: Floats) -> tuple[Floats, Floats]:
    """The weighted least-squares plane of `values`, as terms by outputs, and its residuals."""
    shares = rows.weights / rows.weights.sum()
    middle, level, root = shares @ rows.points, shares @ values, np.sqrt(shares)[:, None]
    centred = np.where(np.ptp(rows.points, axis=0) > 0, rows.points - middle, 0)
    slopes = np.linalg.lstsq(root * centred, root * (values - level), rcond=FLAT_DIRECTION)[0]
    return np.vstack([level - middle @ slopes, slopes]), values - level - centred @ slopes


def empty_curve(schema: Schema, sample: Sample, index: int) -> Curve:
    variable = schema.variables[index]
    slopes = terms_of(schema, index)[1 : -1 if family_of(variable).is_linear else None]
    labels, frequencies = variable.levels, np.empty(0)
    # A classifier refuses labels that are fractions, or of mixed types.
    if not any(all(isinstance(label, kind) for label in labels) for kind in (str, Integral)):
        labels = tuple(range(len(labels)))
    if variable.discrete:
        means = np.array(variable.feature_means)
        frequencies = np.maximum(np.r_[1 - means.sum(), means], 1 / sample.weights.sum())
    return Curve(
        columns=tuple(str(term.name) for term in slopes),
        locations=np.array([term.location for term in slopes]),
        scales=np.array([term.scale for term in slopes]),
        location=variable.location,
        scale=variable.scale,
        labels=labels,
        frequencies=frequencies,
        bends={},
    )
