"""Each policy's forecast, worst case and model-free value, side by side."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.graph import for_each_graph
from ..._inputs.messages import held_warnings, kind_of, warn
from ..._numerics.rows.progress import tracked
from ..._options.policies import ReadPolicy
from ..._options.solving import Solving
from ..._sets import set_of
from ..._state import DecisionTable, Floats, Forecast, mixed_forecast
from ..._value.contexts import ContextModel
from ..._value.doubt.confounding import Confounding, bias_factor
from ..._value.given import on_frames, read_comparison
from ..._value.objective import Objective
from ..._value.subgroups import among
from ..checks.logged import logged_in_all, logged_value
from ..confounding import bias_scale, confounding_of, erasing_share
from ..evaluation import evaluate_policy
from ..fit import Fit, Fits, for_each
from ..forecasts import Forecasts, Question, UncertainValue, lack_of_forecast
from .groups import Group, read_groups

MOST_NAMED = 4


def compare_policies(
    fits: Fits, solving: Solving, policies: object, reference: object, by: Hashable, seed: int
) -> pd.DataFrame:
    named = named_policies(policies)
    by_graph = isinstance(by, str) and by == "graph" and fits[0].graph is not None
    groups, own = read_groups(fits[0], None if by_graph else by), solving.shared_by(len(fits))
    count, is_split = len(named) * len(groups), by is not None and not by_graph
    each = for_each(fits, lambda fit: Rows(fit, own, reference, seed, count, is_split))
    blocks = [(it.label, it, each) for it in groups]
    if by_graph:
        blocks = [(it.fit.graph, groups[0], [it]) for it in each]
    figures, due = [], list[tuple[Any, Hashable, Warning]]()
    for label, group, makers in tracked(blocks, "Groups"):
        for name, policy in named.items():
            with held_warnings() as held:
                work = partial(Rows.of, policy=policy, group=group)
                figures.append(_row(for_each_graph({it.fit.graph: it for it in makers}, work)))
            due += [(label, name, it) for it in held]
    _warn_once(due, len(figures), by)
    index = pd.Index(list(named), name="policy", tupleize_cols=False)
    if by is not None:
        labels = pd.Index([it[0] for it in blocks], tupleize_cols=False)
        names = [tuple(by) if isinstance(by, list) else by, "policy"]
        levels = [labels.repeat(len(index)), index.take(np.tile(range(len(index)), len(labels)))]
        index = pd.MultiIndex.from_arrays(levels, names=names)
    columns = [*DecisionTable.COLUMNS, *[DecisionTable.ERASING] * (reference is not None)]
    return DecisionTable([it[: len(columns)] for it in figures], index, columns, dtype=float)


@dataclass(frozen=True)
class Row:
    """One graph's figures. `harm` is the chance of that."""

    forecast: Forecast | None
    harm: float
    worst: float
    logged: tuple[float, float] | None
    erasing: float


def _row(each: Sequence[Row]) -> list[float]:
    figures, forecasts = [np.nan] * 4, [it.forecast for it in each if it.forecast is not None]
    if len(forecasts) == len(each):
        forecast = mixed_forecast(forecasts)
        figures = [forecast.mean, *forecast.interval(), float(np.mean([it.harm for it in each]))]
    logged = logged_in_all([it.logged for it in each]) or (np.nan, np.nan)
    worst, erasing = np.min([(it.worst, it.erasing) for it in each], axis=0)
    return [*figures, worst, *logged, erasing]


class Rows:
    """It makes one graph's `count` rows, and warns of each figure that it leaves out."""

    def __init__(
        self, fit: Fit, solving: Solving, reference: object, seed: int, count: int, is_split: bool
    ) -> None:
        self.fit, self.solving, self.reference = fit, solving, reference
        self.count, self.is_split = count, is_split
        if lack := lack_of_forecast(fit):
            warn(f"'mean', 'lower', 'upper' and 'chance_of_harm' are NaN. {lack}")
        self.forecasts = None if lack else Forecasts(fit, seed)
        self.questions: dict[tuple[int, int], Question] = {}
        self.status_quo = cache(self._status_quo)
        self.read = cache(lambda it: read_comparison(fit.seen, fit.sem, it.policy, it.reference))

    def of(self, policy: object, group: Group) -> Row:
        question = self._question(policy, group.where)
        value, forecast, harm, erasing = self._value(question, group), None, np.nan, np.nan
        if value is not None:
            harm = (forecast := value.forecast()).probability_below(0)
            if self.reference is None:
                harm = float(np.mean(forecast.draws < self.status_quo(group) - 1e-9 * forecast.std))
        scale = 0.0
        if self.reference is not None or (self.is_split and self.fit.confounding):
            objective = self._objective(question) if value is None else value.objective
            scale, schema = bias_scale(self.confounding, objective), self.fit.sem.schema
            gain = schema.variables[schema.outcome].scale * objective.value(
                objective.layout.nominal
            )
            erasing = erasing_share(gain if forecast is None else forecast.mean, scale)
        if self.is_split and forecast is not None and set_of(self.fit.sem).holds_error:
            worst = forecast.quantile(0.5 - self.fit.sem.percentile / 200)
            worst -= bias_factor(self.fit.confounding) * scale
        else:
            worst = self._worst(policy, group)
        return Row(forecast, harm, worst, self._logged(policy, group), erasing)

    @cached_property
    def confounding(self) -> Confounding:
        return confounding_of(self.fit)

    def _question(self, policy: object, where: ReadPolicy | None) -> Question:
        """The same object each time, so that the policy is read once."""
        question = Question(policy, self.reference, where)
        return self.questions.setdefault((id(policy), id(where)), question)

    def _value(self, question: Question, group: Group) -> UncertainValue | None:
        if self.forecasts is None:
            return None
        value = self.forecasts.value(question, group.environment)
        looks = self.count if self.is_split else 1
        for it in [*value.cautions, *self.forecasts.mismatches(value, looks), *value.on_rows()]:
            warn(it)
        return value

    def _objective(self, question: Question) -> Objective:
        fit, (own, other, _) = self.fit, self.read(self._question(question.policy, None))
        where = question.where
        subgroup = on_frames(fit.seen, fit.sem, where, "`by`")[0] if where else None
        return among(fit.sem, own, other, subgroup)

    def _status_quo(self, group: Group) -> Floats:
        """The draws of the logging policy."""
        assert self.forecasts is not None
        value = self.forecasts.value(self._question(None, group.where), group.environment)
        for caution in value.cautions:
            warn(caution)
        return value.draws()

    def _worst(self, policy: object, group: Group) -> float:
        fit, lack = self.fit, None
        if group.where is not None:
            subgroup = on_frames(fit.seen, fit.sem, group.where, "`by`")[0]
            if set(subgroup.reads) & set(ContextModel(fit.sem, subgroup.reads).recomputed):
                lack = "for a subgroup of a continuous context that shifts"
        elif self.is_split:
            lack = "for one environment, since it spans them all"
        if lack:
            warn(f"'worst_case' is NaN: this set has none {lack}. Use uncertainty_set='ellipsoid'.")
            return np.nan
        if fit.stage is not None and self.reference is not None:
            warn("'worst_case' is NaN: the published method has no reference. Set method='joint'.")
            return np.nan
        evaluation = evaluate_policy(
            [fit],
            self.solving,
            policy,
            self.reference,
            where=group.where,
            checked=not self.is_split,
        )
        return evaluation.reported().value

    def _logged(self, policy: object, group: Group) -> tuple[float, float] | None:
        own, other, _ = self.read(self._question(policy, None))
        found = logged_value(self.fit.sem, self.fit.seen, own, other, group.rows)
        if found is None:
            warn("'logged' is NaN, since those rows have no reward for an action that is needed.")
        return found


def named_policies(policies: object) -> dict[Hashable, object]:
    """In a list, an action goes by its label, and anything else by its name or its class's."""
    if isinstance(policies, str) or not isinstance(policies, Iterable):
        raise TypeError(
            "policies must be a list of policies, or a dict from names to them; got "
            f"{type(policies).__name__}. Put a single policy in a list."
        )
    if isinstance(policies, Mapping | pd.Series):
        named = dict(policies.items())
    else:
        named, counts = {}, Counter[Hashable]()
        for policy in policies:
            counts[name := _name(policy)] += 1
            named[name if counts[name] == 1 else f"{name} ({counts[name]})"] = policy
    if not named:
        raise ValueError("policies is empty. Give at least one, or [None] for the logging policy.")
    return named


def _name(policy: Any) -> Hashable:
    if policy is None:
        return "logging"
    if isinstance(policy, Mapping | pd.Series):
        return ", ".join(f"{action}: {chance:.3g}" for action, chance in policy.items())
    if callable(policy) or hasattr(policy, "predict") or not isinstance(policy, Hashable):
        return getattr(policy, "__name__", type(policy).__name__)
    return policy


def _warn_once(due: list[tuple[Any, Hashable, Warning]], n_rows: int, by: Hashable) -> None:
    """The first warning of each kind, with the rows that it is due in, unless that is all."""
    kinds = defaultdict[str, dict[str, Warning]](dict)
    for label, name, caution in due:
        row = repr(name) if by is None else f"{name!r} at {by} = {label}"
        kinds[kind_of(caution)].setdefault(row, caution)
    for rows in kinds.values():
        (row, caution), more = next(iter(rows.items())), len(rows) - 1
        shown = "; ".join(list(rows)[1 : 1 + MOST_NAMED])
        shown += f"; and {more - MOST_NAMED} more" if more > MOST_NAMED else ""
        message = f"For {row}: {caution}" + (f" The same goes for {shown}." if more else "")
        is_general = len(rows) == n_rows and len(set(map(str, rows.values()))) == 1
        warn(caution if is_general else type(caution)(message))
