"""One fold of a backtest: the fit, and its forecasts of the environments that are held out."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from .._bounds import SEMBoundEstimator, fits_of
from .._families import family_of
from .._inputs.environments.descriptions import read_descriptions
from .._inputs.logs import FitArguments, Logs, read_logs
from .._inputs.messages import held_warnings, listing, warn
from .._inputs.tables import as_frame, rows_of
from .._numerics.rows.grouping import rows_by_group
from .._off_policy.reading import with_logged
from .._options.costs import net_of_costs
from .._options.families import with_exposure
from .._options.fitted import Seen
from .._options.policies import is_logging, read_seen
from .._options.wrappers import steps_of
from .._policy import SEMRobustPolicy
from .._results.fit import Fit, seen_in_all
from .._results.forecasts import Question, forecasts_in
from .._state import Attributes, Forecast, Ints
from .folds import Environments, Fold
from .refitting import among, fitted_on, is_learner

# So many rewards in the same order are the same rows.
SAME_ROWS = 20


@dataclass(frozen=True)
class Reader:
    """How a fit reads logs: through its `transformers`, and then as its bounds do."""

    transformers: list[Any]
    seen: Seen
    families: Any

    def reaching(self, given: FitArguments) -> FitArguments:
        X = given.X
        for step in self.transformers:
            X = step.transform(X)
        return replace(given, X=X, frame=as_frame(X))

    def exposed(self, given: FitArguments) -> FitArguments:
        return with_exposure(given, self.families, self.seen.roles["trials"])


@dataclass
class Answers:
    """A fold's `forecasts` by the environments' codes, unless the fit had a `lack`.

    The policy's and any reference's `chances` are frames of rows by actions; None is the logger's.
    """

    reader: Reader
    forecasts: dict[int, Forecast] = field(default_factory=dict)
    chances: list[pd.DataFrame | None] = field(default_factory=list)
    cautions: list[Warning] = field(default_factory=list)
    lack: ValueError | None = None


@dataclass(frozen=True)
class Trial:
    """What all folds have in common."""

    estimator: Any
    given: FitArguments
    environments: Environments
    policy: object
    reference: object
    seed: int

    def run(self, fold: Fold) -> Answers:
        try:
            with held_warnings() as held:
                return replace(self._answers(fold), cautions=held)
        except Exception as error:
            held_out = listing(self.environments.labels(fold.held))
            error.add_note(f"This happened in the fold that holds out {held_out}.")
            raise

    def _answers(self, fold: Fold) -> Answers:
        estimator, codes = self.estimator, self.environments.codes
        training = self.environments.rows(fold.fitted)
        if len(training):
            estimator = fitted_on(estimator, among(self.given, training), codes[training])
        *transformers, last = steps_of(estimator)
        bounds = last if isinstance(last, SEMBoundEstimator) else last.bounds_
        fits = fits_of(bounds)
        fit, seen = fits[0], seen_in_all(fits)
        reader = Reader(transformers, replace(seen, table=seen.table[:0]), bounds.families)
        given = reader.reaching(self.given)
        policy, reference = (
            _learned(it, bounds, among(given, training), codes[training]) if is_learner(it) else it
            for it in (self.policy, self.reference)
        )
        rows = self.environments.rows(fold.held)
        held = reader.exposed(among(given, rows))
        with held_warnings():  # they are given for all the rows
            logs = read_logs(held, fit.seen.roles)
        try:
            chances = [
                _chances(it, fit.seen, held.frame, rows) for it in _asked(policy, reference, fit)
            ]
        except ValueError as error:
            if not _lacks_actions(fit.seen, given):
                raise
            return Answers(reader, lack=error)
        own = codes[rows][logs.rows]
        groups = [it for it in rows_by_group(own) if len(it)]
        sem, told = fit.sem, [_described(fit.sem.attributes, logs, it) for it in groups]
        descriptions = read_descriptions(sem.schema, sem.attributes, told, "a held-out environment")
        _warn_if_seen(fit, logs, groups, [it.logged for it in descriptions])
        forecasts = forecasts_in(fits, Question(policy, reference), descriptions, self.seed)
        return Answers(reader, dict(zip(np.unique(own).tolist(), forecasts, strict=True)), chances)


def _learned(learner: Any, bounds: Any, given: FitArguments, groups: Ints) -> Any:
    if isinstance(learner, SEMRobustPolicy) and learner.bounds is None:
        learner = clone(learner).set_params(bounds=FrozenEstimator(bounds))
    return fitted_on(learner, given, groups)


def _asked(policy: object, reference: object, fit: Fit) -> list[object]:
    if reference is None:
        return [policy]
    return [policy, None if is_logging(reference, fit.seen.schema.actions) else reference]


def _chances(policy: object, seen: Seen, frame: pd.DataFrame, rows: Ints) -> pd.DataFrame | None:
    if policy is None:
        return None
    actions = pd.Index(seen.schema.actions, dtype=object, tupleize_cols=False)
    return pd.DataFrame(read_seen(policy, seen).probabilities(frame), rows, actions)


def _lacks_actions(seen: Seen, given: FitArguments) -> bool:
    with held_warnings():
        logged, known = read_logs(given, seen.roles).action, seen.schema.actions
    return logged is not None and len(with_logged(known, logged)) > len(known)


def _described(attributes: Attributes, logs: Logs, rows: Ints) -> dict[Any, Any]:
    """An environment's name, its time, and the attributes that its `rows` agree on."""
    names = [*(it.name for it in attributes.columns), *attributes.constants]
    columns = [logs.columns[name] for name in names if name in logs.columns]
    if logs.environment_columns is not None:
        columns += [column for _, column in logs.environment_columns.items()]
    elif logs.environment is not None:
        columns.append(logs.environment.rename(attributes.keys[0]))
    if logs.time is not None and attributes.time is not None:
        columns.append(logs.time.rename(attributes.time.name))
    values = {it.name: rows_of(it, rows).dropna().drop_duplicates().tolist() for it in columns}
    return {name: found[0] for name, found in values.items() if len(found) == 1}


def _warn_if_seen(fit: Fit, logs: Logs, groups: list[Ints], logged: list[int | None]) -> None:
    """A frozen fit may know an environment, but not by the rows that are to test it."""
    schema, sample, seen = fit.sem.schema, fit.sem.sample, []
    codes = sample.codes[:, schema.outcome]
    fitted = schema.as_reward(
        family_of(schema.variables[schema.outcome]).as_reward(np.nan_to_num(codes))
    )
    rewards = net_of_costs(logs, dict(fit.seen.paid)).reward.to_numpy()
    for rows, code in zip(groups, logged, strict=True):
        old = fitted[(sample.environments == code) & ~np.isnan(codes)]
        new = rewards[rows][~np.isnan(rewards[rows])][: len(old)]
        is_telling = len(new) > 1 and np.ptp(new) and (len(new) >= SAME_ROWS or (new % 1).any())
        if code is not None and is_telling and np.allclose(old[: len(new)], new):
            seen.append(schema.environments[code])
    if seen:
        warn(
            f"The frozen evaluator was fitted on these same rows of {listing(seen)}, so they "
            "flatter its forecasts. Pass only new rows, or an evaluator that is not frozen."
        )
