"""A policy's value on a Dask DataFrame: a sample chooses the models, and all rows give the sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._inputs.logs import FitArguments
from .._mechanisms.partitions.passes import Rows
from .._mechanisms.partitions.sampling import Names, Sampled, means_of
from .._off_policy.estimators import Weighting, quotient, terms_of_value
from .._off_policy.logit import TOLERANCE, ActionLogit
from .._off_policy.outcomes import RewardLines
from .._off_policy.propensities import Propensities, design_of
from .._off_policy.rounds import Rounds
from .._off_policy.score_tests import Term
from .._state import Bools, Floats, Ints
from ._problem import Problem

MOST_STEPS = 8
# Of a round under one policy. Their sums and products give its value and its error.
N_FIGURES = 5


@dataclass(frozen=True)
class PartReader:
    """Codes each partition as the sample was coded. `logged` are the actions that have rewards."""

    read: Callable[[FitArguments], Problem]
    like: FitArguments
    witnesses: Rows
    weight_scale: float
    are_counts: bool
    are_rounds: bool
    names: Names
    logged: Ints
    terms: Sequence[Term]
    model: ActionLogit | None

    def rounds(self, rows: Rows) -> tuple[Rounds, list[Floats | None], ActionLogit | None]:
        # The witnesses bring every label, and are then dropped.
        problem = self.read(self.witnesses.then(rows).as_given(self.like, None))
        own, rounds = np.flatnonzero(problem.rows >= len(self.witnesses)), problem.labels.rounds
        place = problem.rows[own] - len(self.witnesses)
        weights = rows.weights[place] * self.weight_scale
        if self.are_rounds or (means := means_of(rows, self.names)) is None:
            each, weights = None if self.are_counts else weights, weights * rounds.weights[own]
        else:
            weights = weights * means.trials[place]
            each = weights / rows.weights[place] if self.are_counts else weights
        rounds = replace(rounds.take(own, weights), unit_weights=each)
        counts = (rounds.action[:, None] == self.logged) * rounds.weights[:, None]
        model = self.model and self.model.on(
            design_of(self.terms, rounds.features), counts, rounds.environment
        )
        return rounds, [it if it is None else it[own] for it in problem.probabilities], model

    def slopes(self, rows: Rows) -> tuple[Floats, ...]:
        model = self.rounds(rows)[2]
        assert model is not None
        return *model.sums(), np.array(model.misfit())

    def moments(
        self, absent: Bools, lines: RewardLines | None, method: str, rows: Rows
    ) -> tuple[Floats, ...]:
        rounds, policies, model = self.rounds(rows)
        chances = np.ones(len(rounds.reward)) if rounds.propensity is None else rounds.propensity
        if model is not None:
            chances = model.chances[
                np.arange(len(chances)), np.searchsorted(self.logged, rounds.action)
            ]
        weightings = [
            replace(
                Weighting.of(rounds, Propensities(chances), it),
                known_absent=absent,
                known_lines=lines,
            )
            for it in policies
        ]
        return _moments(weightings, lines.at(rounds) if lines and method == "dr" else None)


def figures_of_all(
    sampled: Sampled,
    read: Callable[[FitArguments], Problem],
    weightings: list[Weighting],
    expected: Floats | None,
    method: str,
    of_sample: dict[str, Floats],
) -> dict[str, Floats]:
    """The figures of a `PolicyValue`, given the sample's."""
    first, partitions, survey = weightings[0], sampled.partitions, sampled.survey
    fitted, model = first.propensities, first.propensities.model
    # Copies without rows, since they go to the workers.
    model = model and model.on(model.design[:0], model.counts[:0], model.environment[:0])
    reader = PartReader(
        read,
        survey.witnesses.as_given(partitions.given, None),
        survey.witnesses,
        sampled.weight_scale,
        survey.are_counts,
        survey.are_rounds,
        sampled.names,
        np.unique(first.rounds.action),
        fitted.terms,
        model,
    )
    if model:
        _fit_to_all(model, partial(partitions.add_up, reader.slopes), sampled.n_rows)
    lines = first.lines if method == "dr" or first.absent.any() else None
    sums = partitions.add_up(partial(reader.moments, first.absent, lines, method))
    value, variance, effective = _figures(sums, method)
    _, few_variance, few_effective = _figures(_moments(weightings, expected), method)
    # The sample says what the fit of the propensities, and a thin cell, do to the plain variance.
    error = np.where(
        few_variance > 0,
        of_sample["std_error"] * np.sqrt(quotient(variance, few_variance)),
        np.sqrt(variance) + of_sample["std_error"] * quotient(few_effective, effective),
    )
    return {
        "value": np.where(effective > 0, value, of_sample["value"]),
        "std_error": np.where(effective > 0, error, of_sample["std_error"]),
        "effective_rows": effective,
        "n_rows": np.append(sums[2], sums[2].sum()),
    }


def _fit_to_all(model: ActionLogit, add_up: Callable[[], tuple[Floats, ...]], n_rows: int) -> None:
    """Newton's steps from the sample's fit, one to a pass. One that raises the loss is halved."""
    best, lowest = model.point, np.inf
    for _ in range(MOST_STEPS):
        *sums, misfit = add_up()
        if (loss := float(misfit) + model.penalty()) > lowest * (1 + 1e-10):
            model.point = (best + model.point) / 2
            continue
        best, lowest, (step, promised) = model.point, loss, model.step(tuple(sums))
        model.point = best + step
        if promised < TOLERANCE * n_rows + model.slack:
            return
    model.point = best


def _moments(weightings: list[Weighting], expected: Floats | None) -> tuple[Floats, ...]:
    """By environment: the figures' sums, their products as in a variance, and the rounds."""
    rounds, columns = weightings[0].rounds, []
    for it in weightings:
        modelled, weighted = terms_of_value(it, expected)
        columns += [it.ratios, weighted, modelled, 1 - it.unsupported.sum(axis=1), 0 * weighted + 1]
    each = 1 if rounds.unit_weights is None else rounds.unit_weights
    products = np.zeros((rounds.n_environments, len(columns), len(columns)))
    for one, other in zip(*np.triu_indices(len(columns)), strict=True):
        products[:, one, other] = products[:, other, one] = rounds.total(
            each * columns[one] * columns[other]
        )
    sums = np.column_stack([rounds.total(column) for column in columns])
    return sums, products, rounds.total(rounds.sizes / rounds.weights)


def _figures(moments: tuple[Floats, ...], method: str) -> tuple[Floats, Floats, Floats]:
    """The value, its variance with known propensities, and the effective rows. Last come all."""
    sums, products = (np.concatenate([it, it.sum(axis=0)[None]]) for it in moments[:2])
    values, pulls, effective = [], [], []
    for start in range(0, sums.shape[1], N_FIGURES):
        ratio, weighted, modelled, supported, size = sums[:, start : start + N_FIGURES].T
        mean = quotient(weighted, ratio) * (method == "snipw")
        stake = quotient(supported, ratio) if method == "snipw" else np.ones(len(size))
        values.append((modelled + stake * weighted) / size)
        pulls.append(np.array([-stake * mean, stake, 0 * size + 1, mean, -values[-1]]) / size)
        effective.append(quotient(ratio**2, products[:, start, start]))
    signs = [1, -1][: len(values)]
    pull = np.vstack([sign * it for sign, it in zip(signs, pulls, strict=True)])
    variance = np.einsum("ie,eij,je->e", pull, products, pull)
    return signs @ np.array(values), np.maximum(variance, 0), np.min(effective, axis=0)
