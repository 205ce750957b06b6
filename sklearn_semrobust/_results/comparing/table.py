"""Each policy's forecast, worst case and model-free value, side by side."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.messages import held_warnings, kind_of, warn
from ..._numerics.rows.progress import tracked
from ..._options.policies import ReadPolicy
from ..._options.solving import Solving
from ..._sets import set_of
from ..._state import DecisionTable, FirstStage, Floats, Forecast
from ..._value.contexts import ContextModel
from ..._value.given import on_frames, read_comparison
from ..checks.logged import logged_value
from ..evaluation import evaluate_policy
from ..fit import Fit
from ..forecasts import Forecasts, Question
from .groups import Group, read_groups

MOST_NAMED = 4


def compare_policies(
    fit: Fit,
    solving: Solving,
    stage: FirstStage | None,
    policies: object,
    reference: object,
    by: Hashable,
    seed: int,
) -> pd.DataFrame:
    named, groups = named_policies(policies), read_groups(fit, by)
    rows = Rows(fit, solving, stage, reference, seed, len(named) * len(groups), by is not None)
    figures, due = [], list[tuple[Any, Hashable, Warning]]()
    for group in tracked(groups, "Groups"):
        for name, policy in named.items():
            with held_warnings() as held:
                figures.append(rows.of(policy, group))
            due += [(group.label, name, it) for it in held]
    _warn_once(due, len(figures), by)
    index = pd.Index(list(named), name="policy", tupleize_cols=False)
    if by is not None:
        labels = pd.Index([it.label for it in groups], tupleize_cols=False)
        names = [tuple(by) if isinstance(by, list) else by, "policy"]
        levels = [labels.repeat(len(index)), index.take(np.tile(range(len(index)), len(labels)))]
        index = pd.MultiIndex.from_arrays(levels, names=names)
    return DecisionTable(figures, index, list(DecisionTable.COLUMNS), dtype=float)


class Rows:
    """It makes the table's `count` rows, and warns of each figure that it leaves out."""

    def __init__(
        self,
        fit: Fit,
        solving: Solving,
        stage: FirstStage | None,
        reference: object,
        seed: int,
        count: int,
        is_split: bool,
    ) -> None:
        self.fit, self.solving, self.stage, self.reference = fit, solving, stage, reference
        self.count, self.is_split = count, is_split
        self.forecasts: Forecasts | None = None
        try:
            self.forecasts = Forecasts(fit, seed)
        except ValueError as error:  # there is no multilevel model
            warn(f"'mean', 'lower', 'upper' and 'chance_of_harm' are NaN. {error}")
        self.questions: dict[tuple[int, int], Question] = {}
        self.status_quo = cache(self._status_quo)
        self.read = cache(lambda it: read_comparison(fit.seen, fit.sem, it.policy, it.reference))

    def of(self, policy: object, group: Group) -> list[float]:
        question = self._question(policy, group.where)
        forecast, figures = self._forecast(question, group), [np.nan] * 4
        if forecast is not None:
            harm = forecast.probability_below(0)
            if self.reference is None:
                harm = np.mean(forecast.draws < self.status_quo(group) - 1e-9 * forecast.std)
            figures = [forecast.mean, *forecast.interval(), harm]
        return [*figures, self._worst(policy, group, forecast), *self._logged(policy, group)]

    def _question(self, policy: object, where: ReadPolicy | None) -> Question:
        """The same object each time, so that the policy is read once."""
        question = Question(policy, self.reference, where)
        return self.questions.setdefault((id(policy), id(where)), question)

    def _forecast(self, question: Question, group: Group) -> Forecast | None:
        if self.forecasts is None:
            return None
        value = self.forecasts.value(question, group.environment)
        looks = self.count if self.is_split else 1
        for it in [*value.cautions, *self.forecasts.mismatches(value, looks), *value.on_rows()]:
            warn(it)
        return value.forecast()

    def _status_quo(self, group: Group) -> Floats:
        """The draws of the logging policy."""
        assert self.forecasts is not None
        value = self.forecasts.value(self._question(None, group.where), group.environment)
        for caution in value.cautions:
            warn(caution)
        return value.draws()

    def _worst(self, policy: object, group: Group, forecast: Forecast | None) -> float:
        fit, subgroup, lack = self.fit, None, None
        if self.is_split and forecast is not None and set_of(fit.sem).holds_error:
            return forecast.quantile(0.5 - fit.sem.percentile / 200)
        if group.where is not None:
            subgroup = on_frames(fit.seen, fit.sem, group.where, "`by`")[0]
            if set(subgroup.reads) & set(ContextModel(fit.sem, subgroup.reads).recomputed):
                lack = "for a subgroup of a continuous context that shifts"
        elif self.is_split:
            lack = "for one environment, since it spans them all"
        if lack:
            warn(f"'worst_case' is NaN: this set has none {lack}. Use uncertainty_set='ellipsoid'.")
            return np.nan
        if self.stage is not None and self.reference is not None:
            warn("'worst_case' is NaN: the published method has no reference. Set method='joint'.")
            return np.nan
        evaluation = evaluate_policy(
            fit,
            self.solving,
            policy,
            self.reference,
            stage=self.stage,
            subgroup=subgroup,
            checked=not self.is_split,
        )
        return evaluation.reported().value

    def _logged(self, policy: object, group: Group) -> tuple[float, float]:
        own, other, _ = self.read(self._question(policy, None))
        found = logged_value(self.fit.sem, self.fit.seen, own, other, group.rows)
        if found is None:
            warn("'logged' is NaN, since those rows have no reward for an action that is needed.")
        return found or (np.nan, np.nan)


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
