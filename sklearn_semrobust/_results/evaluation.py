"""A policy's worst case."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from .._inputs.graph import cautions_by_graph
from .._inputs.messages import warn
from .._model.joint import is_described
from .._numerics.solvers import Settings
from .._options.policies import ReadPolicy
from .._options.solving import Solving
from .._sets import set_of
from .._sets.base import Minimum
from .._sets.confounded import Confounded
from .._sets.two_stage.worst_sem import worst_logged_sem
from .._state import FirstStage, Floats, UncertainSEM, WorstCase
from .._value.given import on_frames, read_comparison
from .._value.objective import Objective
from .._value.subgroups import among
from .all_rows import on_all_rows
from .attribution import shapley_shares
from .bounds_table import bounds_table
from .cautions import cautions_about, on_floors
from .checks.answers import mismatches
from .checks.comparison import Answer
from .confounding import allowed_confounding
from .fit import Fit, Fits, for_each


@dataclass(frozen=True)
class Evaluation:
    """A worst case, its SEM as a flat vector, and the warnings that are due.

    `position` says how far up its interval each coefficient is. `bias` is as in a `Minimum`, and
    `graph` the place of the fit that gave it.
    """

    worst_case: WorstCase
    model: Floats
    position: Floats
    cautions: list[Warning]
    bias: Floats | None = None
    graph: int = 0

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


def with_first_stages(fits: Fits, solving: Solving) -> list[Fit]:
    if not solving.is_joint and any(fit.confounding for fit in fits):
        raise ValueError("The published method has no 'confounding'. Set method='joint'.")
    own = solving.shared_by(len(fits))
    return for_each(
        fits, lambda it: it if it.stage else replace(it, stage=first_stage(it.sem, own))
    )


def evaluate_policy(
    fits: Fits,
    solving: Solving,
    policy: object,
    reference: object = None,
    *,
    explain: bool = False,
    thorough: bool = True,
    start: Floats | None = None,
    where: ReadPolicy | None = None,
    checked: bool = True,
) -> Evaluation:
    """The lowest over the graphs. `start` is the worst SEM's `position` in a lone one's wider set.

    The searches' bounds hold only if `where` reads no continuous context which shifts.
    """
    if not solving.is_joint and reference is not None:
        raise ValueError("The published method has no 'reference'. Set method='joint'.")

    def evaluate(fit: Fit) -> tuple[Evaluation, Callable[[], pd.Series]]:
        own, other, cautions = read_comparison(fit.seen, fit.sem, policy, reference)
        compared = set_of(fit.sem).compared_with(other)
        settings = solving.shared_by(len(fits)).settings(thorough=thorough)
        settings = replace(settings, start=start if len(fits) == 1 else None)
        subgroup = on_frames(fit.seen, fit.sem, where, "`by`")[0] if where else None
        objective = among(compared, own, other, subgroup)
        if fit.stage is None:
            adversary = Confounded(set_of(compared).adversary(settings), allowed_confounding(fit))
            minimum = adversary.minimise(objective)
            evaluation, model = report(fit.sem, objective, minimum, settings), minimum.model
        else:
            evaluation, model, minimum = substituted(objective, fit.stage), fit.stage.model, None
        evaluation.cautions.extend(cautions)
        if thorough and checked:
            check(fit, objective, evaluation, minimum)
        return evaluation, partial(_drops, objective, model, evaluation.worst_case, settings.seed)

    each, attributions = zip(*for_each(with_first_stages(fits, solving), evaluate), strict=True)
    result = lowest(fits, each)
    if not explain:
        return result
    worst = replace(result.worst_case, attribution=attributions[result.graph]())
    return replace(result, worst_case=worst)


def lowest(fits: Fits, each: Sequence[Evaluation]) -> Evaluation:
    """From each graph's, with the warnings of all."""
    graph = int(np.argmin([it.worst_case.value for it in each]))
    worst, bound = each[graph].worst_case, min(it.worst_case.lower_bound for it in each)
    # Another graph need only be proved not to lie lower.
    exact = worst.exact and all(
        it.worst_case.exact or it.worst_case.lower_bound >= worst.value for it in each
    )
    worst = replace(worst, lower_bound=bound, exact=exact, graph=fits[graph].graph)
    due = {fit.graph: it.cautions for fit, it in zip(fits, each, strict=True)}
    return replace(each[graph], worst_case=worst, cautions=cautions_by_graph(due), graph=graph)


def _drops(objective: Objective, model: Floats, worst: WorstCase, seed: int) -> pd.Series:
    schema = objective.sem.schema
    shares = shapley_shares(objective, model, seed)
    drops = _by_variable(objective.sem, shares, "drop").astype(float)
    drops *= schema.variables[schema.outcome].scale
    if drops.any():  # on very large logs, the shares come from a sample of the rows
        rest = worst.nominal - worst.value - worst.bias - drops.sum()
        drops += rest * drops.abs() / drops.abs().sum()
    if worst.bias:
        drops.loc["confounding"] = worst.bias
    return drops.sort_values(ascending=False)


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
    spread = abs(worst.nominal - worst.value - worst.bias) / scale / 2
    spread = spread if draws is None else float(np.std(draws))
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
        bias=float(outcome.scale * minimum.drop),
    )
    position = (minimum.model - layout.lower) / np.maximum(layout.upper - layout.lower, 1e-300)
    cautions = cautions_about(objective, minimum)
    return Evaluation(worst_case, model, position, cautions, minimum.bias)


def _by_variable(sem: UncertainSEM, values: Mapping[int, object], name: str) -> pd.Series:
    names = pd.Index([sem.schema.names[i] for i in values], name="variable", tupleize_cols=False)
    return pd.Series(list(values.values()), index=names, name=name, dtype=object)
