"""A policy's worst case."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._inputs.messages import warn
from .._model.joint import is_described
from .._numerics.solvers import Settings
from .._options.solving import Solving
from .._sets import set_of
from .._sets.base import Minimum
from .._sets.two_stage.worst_sem import worst_logged_sem
from .._state import FirstStage, Floats, UncertainSEM, WorstCase
from .._value.given import read_comparison
from .._value.objective import Objective, Policy
from .._value.subgroups import among
from .all_rows import on_all_rows
from .attribution import shapley_shares
from .bounds_table import bounds_table
from .cautions import cautions_about, on_floors
from .checks.answers import mismatches
from .checks.comparison import Answer
from .fit import Fit


@dataclass(frozen=True)
class Evaluation:
    """A worst case, its SEM as a flat vector, and the warnings that are due.

    `position` says how far up its interval each coefficient is.
    """

    worst_case: WorstCase
    model: Floats
    position: Floats
    cautions: list[Warning]

    def reported(self) -> WorstCase:
        for caution in self.cautions:
            warn(caution)
        return self.worst_case


def first_stage(sem: UncertainSEM, solving: Solving) -> FirstStage | None:
    """The one worst SEM of the two-stage method, which serves every policy."""
    if solving.is_joint:
        return None
    box = set_of(sem).as_published()
    return worst_logged_sem(box, solving.settings(), solving.subsample, solving.breakpoints)


def evaluate_policy(
    fit: Fit,
    solving: Solving,
    policy: object,
    reference: object = None,
    *,
    stage: FirstStage | None = None,
    explain: bool = False,
    thorough: bool = True,
    start: Floats | None = None,
    subgroup: Policy | None = None,
    checked: bool = True,
) -> Evaluation:
    """`stage` spares the `first_stage`. `start` is the worst SEM's `position` in a wider set.

    The searches' bounds hold only for a `subgroup` that reads no continuous context which shifts.
    """
    sem = fit.sem
    stage = None if solving.is_joint else stage or first_stage(sem, solving)
    if stage is not None and reference is not None:
        raise ValueError("The published method has no 'reference'. Set method='joint'.")
    own, other, cautions = read_comparison(fit.seen, sem, policy, reference)
    compared = set_of(sem).compared_with(other)
    settings = replace(solving.settings(thorough=thorough), start=start)
    objective = among(compared, own, other, subgroup)
    if stage is None:
        minimum = set_of(compared).adversary(settings).minimise(objective)
        evaluation, model = report(sem, objective, minimum, settings), minimum.model
    else:
        evaluation, model, minimum = substituted(objective, stage), stage.model, None
    evaluation.cautions.extend(cautions)
    if thorough and checked:
        check(fit, objective, evaluation, minimum)
    if not explain:
        return evaluation
    shares = shapley_shares(objective, model, settings.seed)
    attribution = _by_variable(sem, shares, "drop").astype(float).sort_values(ascending=False)
    attribution *= sem.schema.variables[sem.schema.outcome].scale
    worst = evaluation.worst_case
    if attribution.any():  # on very large logs, the shares come from a sample of the rows
        rest = worst.nominal - worst.value - attribution.sum()
        attribution += rest * attribution.abs() / attribution.abs().sum()
    return replace(evaluation, worst_case=replace(worst, attribution=attribution))


def check(
    fit: Fit,
    objective: Objective,
    evaluation: Evaluation,
    minimum: Minimum | None,
    *,
    learned: bool = False,
) -> None:
    """Add what the logs have against a worst case. The published method has no `minimum`."""
    sem, worst, own_set = fit.sem, evaluation.worst_case, set_of(fit.sem)
    scale, draws = (
        sem.schema.variables[sem.schema.outcome].scale,
        minimum.draws if minimum else None,
    )
    # Without a forecast, the worst case is taken to lie two standard deviations down.
    spread = abs(worst.nominal - worst.value) / scale / 2 if draws is None else np.std(draws)
    floor = minimum.value if minimum and own_set.spans_all and not minimum.timed_out else -np.inf
    policies = objective.policy, objective.reference
    answer = Answer(*policies, float(spread), own_set.target.logged, draws, floor, learned)
    if own_set.holds_error and is_described(sem, own_set.target):
        answer = replace(answer, is_described=True)
    evaluation.cautions.extend(mismatches(sem, fit.seen, answer))


def substituted(objective: Objective, stage: FirstStage) -> Evaluation:
    """An SEM that is worst for the logging policy on some rows proves nothing of this policy."""
    sem, value = objective.sem, objective.value(stage.model)
    bound = -np.inf if objective.free.any() else value
    evaluation = report(sem, objective, Minimum(stage.model, value, bound, stage.timed_out), None)
    evaluation.cautions.extend(on_floors(sem.schema, stage.floored))
    return evaluation


def report(
    sem: UncertainSEM, objective: Objective, minimum: Minimum, settings: Settings | None
) -> Evaluation:
    """Without `settings`, nothing is proved of the rows that the search did not see."""
    minimum, nominal = on_all_rows(objective, minimum, settings)
    layout, outcome = objective.layout, sem.schema.variables[sem.schema.outcome]
    origin = outcome.location if objective.reference is None else 0.0
    model, environments = layout.resolve(minimum.model), None
    if (followed := set_of(sem).followed(objective, model)) is not None:
        labels = [*sem.schema.environments, None]
        environments = _by_variable(
            sem, {i: labels[it] for i, it in followed.items()}, "environment"
        )
    worst_case = WorstCase(
        value=float(origin + outcome.scale * minimum.value),
        lower_bound=float(origin + outcome.scale * minimum.bound),
        exact=bool(minimum.exact),
        nominal=float(origin + outcome.scale * nominal),
        mechanisms=bounds_table(
            replace(sem, boxes=minimum.boxes or sem.boxes), layout.split(model)
        ),
        environments=environments,
    )
    position = (minimum.model - layout.lower) / np.maximum(layout.upper - layout.lower, 1e-300)
    return Evaluation(worst_case, model, position, cautions_about(objective, minimum))


def _by_variable(sem: UncertainSEM, values: Mapping[int, object], name: str) -> pd.Series:
    names = pd.Index([sem.schema.names[i] for i in values], name="variable", tupleize_cols=False)
    return pd.Series(list(values.values()), index=names, name=name, dtype=object)
