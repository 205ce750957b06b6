"""A learned policy, with its figures."""

import time
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._inputs.graph import cautions_by_graph
from .._inputs.messages import listing, warn_once
from .._learning.exploring import Explorer
from .._learning.guardrails.aims import Finding, refusal
from .._learning.guardrails.keeping import Keeper, Kept
from .._learning.max_min import Learned, Learner, policy_of
from .._learning.pruning import Pruner
from .._learning.rules import greedy_rule
from .._learning.scope import Scope
from .._numerics.solvers.settings import Settings
from .._options.capacity import read_capacity
from .._options.restrictions import as_read, read_features, read_guardrails
from .._options.solving import PolicyOptions, Solving
from .._sets import set_of
from .._sets.base import Minimum
from .._sets.predictive import check_options
from .._state import DecisionRule, Mixture, Schema, TreeNode, UncertainSEM
from .._value.doubt.confounding import Confounding
from .._value.doubt.joined import JoinedSEM, joined_sem
from .._value.doubt.mixture import blank_objective, parts_of
from .._value.given import read_reference
from .._value.objective import Objective, Policy
from .._value.variables import with_outcome
from .all_rows import on_all_rows
from .cautions import cautions_on_rows, on_harm
from .checks.answers import mismatches
from .checks.comparison import Answer
from .checks.logged import error_of_difference
from .confounding import confounding_of, is_confounded
from .evaluation import Evaluation, check, lowest, report, substituted, with_first_stages
from .fit import Fit, Fits, for_each
from .forecasts import Forecasts
from .single_action import beside_single_action


@dataclass(frozen=True)
class Figures:
    """A policy's worst case and, if it was learned against a reference, its improvement."""

    worst: Evaluation
    improvement: Evaluation | None = None

    @property
    def cautions(self) -> list[Warning]:
        return [*self.worst.cautions, *(self.improvement.cautions if self.improvement else ())]

    def warn(self) -> None:
        warn_once(self.cautions)


@dataclass(frozen=True)
class Result:
    """A `tree` or a `mixture` decides, if any. The `rule` then only says what actions are worth.

    The policy reads new rows by its `schema`, which is no one graph's if it `is_joined`.
    """

    rule: DecisionRule
    tree: TreeNode | None
    own: Figures
    unrestricted: Figures
    schema: Schema
    mixture: Mixture | None = None
    guardrails: pd.DataFrame | None = None
    gain: str = ""
    is_joined: bool = False


def learn_policy(fits: Fits, solving: Solving, goal: PolicyOptions) -> Result:
    if not solving.is_joint:
        return _published(fits, solving)
    return Learning(fits, solving, goal).result()


def _published(fits: Fits, solving: Solving) -> Result:
    """In a bandit, one step of policy iteration reaches the greedy policy."""
    if len(fits) > 1:
        raise ValueError("The published method learns on one graph. Set method='joint'.")
    (fit,) = with_first_stages(fits, solving)
    assert fit.stage is not None
    rule = greedy_rule(fit.stage.model, fit.sem.schema.n_actions)
    base = Objective.of(fit.sem, Policy(None))
    objective = base.under(policy_of(rule, base))
    check(fit, objective, worst := substituted(objective, fit.stage), None, learned=True)
    figures = Figures(lowest(fits, [worst]))
    return Result(rule, None, figures, figures, fit.sem.schema)


class Learning:
    """The stages: a rule, any tree, any exploring, and then the figures. They share the time."""

    def __init__(self, fits: Fits, solving: Solving, goal: PolicyOptions) -> None:
        self.fits, self.goal, self.sem = fits, goal, _learned_in(fits, goal)
        sem, seen = self.sem, fits[0].seen
        self.limits = read_capacity(goal.capacity, sem.schema.actions)
        self.features = _read_features(goal.features, sem)
        guardrails = read_guardrails(goal.guardrails, sem.schema)
        self.whole = solving.settings(thorough=False)
        scope = Scope(sem, self.features, [it.variable for it in guardrails])
        shown = sem.as_moving() if isinstance(sem, JoinedSEM) else sem
        self.reference, self.cautions = read_reference(seen, shown, goal.reference)
        n_policies = 1 + (goal.max_depth is not None)
        # In shares of the time: learning each policy and keeping any guardrails, and then its worst
        # case beside its improvement.
        self.stages = [3] * (n_policies * (1 + bool(guardrails)) + bool(goal.exploration))
        self.stages += [1] * n_policies * (self.reference is not None)
        compared = set_of(sem).compared_with(self.reference)
        self.learner = Learner(
            compared,
            self._next_stage(),
            self.reference,
            self.limits,
            scope,
            is_guarded=bool(guardrails),
        )
        self.keeper = Keeper(self.learner, sem, guardrails, on_all_rows) if guardrails else None

    def result(self) -> Result:
        learner, goal, free = self.learner, self.goal, self.learner.learn()
        rule = free.rule if isinstance(free.rule, DecisionRule) else learner.leading_rule()
        kept = self._guarded(free)
        is_free, best = kept.learned is free, kept.learned
        if goal.max_depth is not None:
            rivals = [best] * kept.is_kept
            kept, is_free, grown = self._tree(goal.max_depth, free.minimum.value)
            # A tree is a policy too, and the search among trees can find what the other missed.
            best = max([*rivals, grown, kept.learned], key=lambda it: it.minimum.value)
        if not kept.is_kept:
            names = ("capacity", "max_depth", "features")
            raise refusal(kept.findings, [it for it in names if getattr(goal, it) is not None])
        if isinstance(kept.learned.rule, DecisionRule):
            rule = kept.learned.rule
        if goal.exploration:
            learner.restart(self._next_stage())
            explorer = Explorer(learner, self.keeper, for_each(self.fits, _posterior_of))
            kept, is_free = explorer.explore(kept, goal.exploration), False
            best = best if goal.max_depth else kept.learned
        chosen = kept.learned
        own = unrestricted = self._figures(chosen, checked=True)
        own.worst.cautions.extend(
            it for found in kept.findings for it in self._cautions(found, chosen)
        )
        if is_free:  # else it is a guardrail, or exploring, that gives up mean reward
            (own.improvement or own.worst).cautions.extend(learner.cautions_about(chosen))
        if best is not chosen:
            unrestricted = self._figures(best, checked=False)
            own.worst.cautions.extend(
                ConvergenceWarning(f"For the unrestricted policy: {caution}")
                for caution in unrestricted.cautions
                if isinstance(caution, ConvergenceWarning)
            )
        gain, schema = "", self.sem.schema
        if goal.max_depth is not None:
            gain = beside_single_action(self.fits, chosen.objective, self.limits, self.whole)
        return Result(
            rule,
            chosen.rule if isinstance(chosen.rule, TreeNode) else None,
            own,
            unrestricted,
            as_read(schema, learner.scope.contexts if learner.scope.hides else self.features),
            chosen.rule if isinstance(chosen.rule, Mixture) else None,
            _guardrails_table(kept.findings) if self.keeper else None,
            gain,
            isinstance(self.sem, JoinedSEM),
        )

    def _next_stage(self) -> Settings:
        share = self.stages[0] / sum(self.stages)
        del self.stages[0]
        return replace(self.whole, deadline=time.monotonic() + self.whole.seconds_left * share)

    def _guarded(self, learned: Learned, depth: int | None = None) -> Kept:
        if self.keeper is None:
            return Kept(learned, [])
        return self.keeper.keep(learned, self._next_stage(), depth)

    def _tree(self, depth: int, ceiling: float) -> tuple[Kept, bool, Learned]:
        """The pruned tree, whether no guardrail has changed it, and the tree as it was grown."""
        learner, keeper = self.learner, self.keeper
        learner.restart(self._next_stage())
        free = learner.learn_tree(depth, ceiling)
        grown = (kept := self._guarded(free, depth)).learned
        if kept.is_kept:
            pruned = Pruner(learner, self._error_of, keeper.keeps if keeper else None).prune(grown)
            if pruned is not grown:
                kept = Kept(pruned, keeper.findings(pruned.objective.policy) if keeper else [])
        return kept, grown is free, grown

    def _error_of(self, policy: Policy, other: Policy) -> float:
        if not isinstance(self.sem, JoinedSEM):
            return error_of_difference(self.sem, self.fits[0].seen, policy, other)
        return max(
            error_of_difference(fit.sem, fit.seen, it.policy(policy), it.policy(other))
            for fit, it in zip(self.fits, self.sem.members, strict=True)
        )

    def _figures(self, learned: Learned, *, checked: bool) -> Figures:
        own = self._reported(learned.objective, learned.minimum, self.learner.settings, checked)
        if self.reference is None:
            return Figures(own)
        policy = replace(learned.objective.policy, also_distinct=self.reference.also_distinct)
        objective, settings = (
            blank_objective(self.sem, policy, None).under(policy),
            self._next_stage(),
        )
        minimum = set_of(self.sem).adversary(settings).minimise(objective)
        own.cautions.extend([*self.cautions, *on_harm(own.worst_case.value, learned.minimum)])
        return Figures(self._reported(objective, minimum, settings, False), own)

    def _reported(
        self, objective: Objective, minimum: Minimum, settings: Settings, checked: bool
    ) -> Evaluation:
        each = []
        for fit, part, own in self._by_graph(objective, minimum):
            each.append(report(fit.sem, part, own, settings))
            if checked:
                check(fit, part, each[-1], own, learned=True)
        return lowest(self.fits, each)

    def _by_graph(
        self, objective: Objective, minimum: Minimum
    ) -> Iterator[tuple[Fit, Objective, Minimum]]:
        each = [replace(it, timed_out=minimum.timed_out) for it in minimum.each] or [minimum]
        return zip(self.fits, parts_of(objective), each, strict=True)

    def _cautions(self, finding: Finding, chosen: Learned) -> list[Warning]:
        """A limit is kept only as far as the model is right about the mean that it guards."""
        name, due = finding.aim.variable.name, {}
        message = (
            f"time_limit was reached, so an SEM that breaks the guardrail on {name!r} may have "
            "been missed. Raise time_limit, or make fewer mechanisms uncertain."
        )
        each = self._by_graph(finding.objective, finding.minimum)
        for (fit, part, own), acting in zip(each, parts_of(chosen.objective), strict=True):
            spread = abs(part.value(part.layout.nominal) - own.value - own.drop) / 2
            logged = set_of(fit.sem).target.logged
            answer = Answer(acting.policy, None, spread, logged, is_described=True)
            due[fit.graph] = [
                *[ConvergenceWarning(message)] * own.timed_out,
                *cautions_on_rows(part, own.model, f"worst SEM for {name!r}"),
                *mismatches(with_outcome(fit.sem, name, "guardrails"), fit.seen, answer),
            ]
        return cautions_by_graph(due)


def _learned_in(fits: Fits, goal: PolicyOptions) -> UncertainSEM:
    """A lone graph's own set, unless there is confounding."""
    if len(fits) == 1 and not is_confounded(fits[0]):
        return fits[0].sem
    for_each(fits, lambda fit: read_guardrails(goal.guardrails, fit.sem.schema))
    guarded = list(goal.guardrails) if isinstance(goal.guardrails, Mapping) else []

    def confoundings(fit: Fit) -> dict[Hashable, Confounding]:
        each = [*(with_outcome(fit.sem, name, "guardrails") for name in guarded), fit.sem]
        each = each * is_confounded(fit)
        return {it.schema.names[it.schema.outcome]: confounding_of(fit, it) for it in each}

    graphs = [fit.sem for fit in fits]
    return joined_sem(graphs, list(map(confoundings, fits)), guarded, fits[0].seen.contexts)


def _read_features(given: object, sem: UncertainSEM) -> list[int] | None:
    features = read_features(given, sem.schema)
    if isinstance(sem, JoinedSEM) and (late := sem.hidden.intersection(features or ())):
        raise ValueError(
            f"features names {listing(sem.schema.names[index] for index in sorted(late))}, which "
            "in some graph follows the action. Name only what is a context in all of them."
        )
    return features


def _posterior_of(fit: Fit) -> UncertainSEM:
    if fit.options.mechanisms is not None and not set_of(fit.sem).holds_error:
        raise ValueError(
            "`exploration` with `mechanisms` needs the posterior of their curves. Set "
            "uncertainty_set='ellipsoid'."
        )
    check_options(fit.options, "`exploration`")
    return Forecasts(fit, 0).sem


def _guardrails_table(findings: list[Finding]) -> pd.DataFrame:
    rows = [
        (aim.variable.name, own.end, own.limit, *map(aim.in_units, (it.minimum.value, it.nominal)))
        for it in findings
        if (own := (aim := it.aim).guardrail)
    ]
    columns = ["variable", "end", "limit", "worst_case", "nominal"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])
