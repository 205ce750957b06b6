"""A learned policy, with its figures."""

import time
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._inputs.messages import warn_once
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
from .._sets.predictive import check_options
from .._state import DecisionRule, Mixture, Schema, TreeNode, UncertainSEM
from .._value.given import read_reference
from .._value.objective import Objective, Policy
from .._value.variables import with_outcome
from .all_rows import on_all_rows
from .cautions import cautions_on_rows, on_harm
from .checks.answers import mismatches
from .checks.comparison import Answer
from .checks.logged import error_of_difference
from .evaluation import Evaluation, check, first_stage, report, substituted
from .fit import Fit
from .forecasts import Forecasts
from .single_action import beside_single_action


@dataclass(frozen=True)
class Figures:
    """A policy's worst case and, if it was learned against a reference, its improvement."""

    worst: Evaluation
    improvement: Evaluation | None = None

    def warn(self) -> None:
        both = [*self.worst.cautions, *(self.improvement.cautions if self.improvement else ())]
        warn_once(both)


@dataclass(frozen=True)
class Result:
    """A `tree` or a `mixture` decides, if any. The `rule` then only says what actions are worth.

    The policy reads new rows by its `schema`.
    """

    rule: DecisionRule
    tree: TreeNode | None
    own: Figures
    unrestricted: Figures
    schema: Schema
    mixture: Mixture | None = None
    guardrails: pd.DataFrame | None = None
    gain: str = ""


def learn_policy(fit: Fit, solving: Solving, goal: PolicyOptions) -> Result:
    sem, stage = fit.sem, first_stage(fit.sem, solving)
    if stage is not None:
        # In a bandit, one step of policy iteration reaches the greedy policy.
        rule, base = greedy_rule(stage.model, sem.schema.n_actions), Objective.of(sem, Policy(None))
        objective = base.under(policy_of(rule, base))
        figures = Figures(substituted(objective, stage))
        check(fit, objective, figures.worst, None, learned=True)
        return Result(rule, None, figures, figures, sem.schema)
    limits = read_capacity(goal.capacity, sem.schema.actions)
    features = read_features(goal.features, sem.schema)
    guardrails = read_guardrails(goal.guardrails, sem.schema)
    scope = Scope(sem, features, [it.variable for it in guardrails])
    reference, cautions = read_reference(fit.seen, sem, goal.reference)
    whole = solving.settings(thorough=False)
    n_policies = 1 + (goal.max_depth is not None)
    # In shares of the time: learning each policy and keeping any guardrails, and then its worst
    # case beside its improvement.
    stages = [3] * (n_policies * (1 + bool(guardrails)) + bool(goal.exploration))
    stages += [1] * n_policies * (reference is not None)

    def next_stage() -> Settings:
        share = stages[0] / sum(stages)
        del stages[0]
        return replace(whole, deadline=time.monotonic() + whole.seconds_left * share)

    learner = Learner(set_of(sem).compared_with(reference), next_stage(), reference, limits, scope)
    keeper = Keeper(learner, sem, guardrails, on_all_rows) if guardrails else None

    def guarded(learned: Learned, depth: int | None = None) -> Kept:
        return Kept(learned, []) if keeper is None else keeper.keep(learned, next_stage(), depth)

    def figures_of(learned: Learned) -> Figures:
        own = report(sem, learned.objective, learned.minimum, learner.settings)
        if reference is None:
            return Figures(own)
        policy = replace(learned.objective.policy, also_distinct=reference.also_distinct)
        objective = Objective.of(sem, policy)
        settings = next_stage()
        minimum = set_of(sem).adversary(settings).minimise(objective)
        own.cautions.extend([*cautions, *on_harm(own.worst_case.value, learned.minimum)])
        return Figures(report(sem, objective, minimum, settings), own)

    free = learner.learn()
    rule = free.rule if isinstance(free.rule, DecisionRule) else learner.leading_rule()
    kept = guarded(free)
    chosen = best = kept.learned
    if goal.max_depth is not None:
        learner.restart(next_stage())
        rivals, free = [best] * kept.is_kept, learner.learn_tree(goal.max_depth, free.minimum.value)
        chosen = (kept := guarded(free, goal.max_depth)).learned
        # A tree is a policy too, and the search among trees can find what the other missed.
        best = max([*rivals, chosen], key=lambda learned: learned.minimum.value)
        if kept.is_kept:
            error_of = partial(error_of_difference, sem, fit.seen)
            pruned = Pruner(learner, error_of, keeper.keeps if keeper else None).prune(chosen)
            if pruned is not chosen:
                kept = Kept(pruned, keeper.findings(pruned.objective.policy) if keeper else [])
                chosen, free = pruned, pruned if chosen is free else free
                best = max(best, chosen, key=lambda learned: learned.minimum.value)
    if not kept.is_kept:
        names = ("capacity", "max_depth", "features")
        raise refusal(kept.findings, [name for name in names if getattr(goal, name) is not None])
    if isinstance(chosen.rule, DecisionRule):
        rule = chosen.rule
    if goal.exploration:
        learner.restart(next_stage())
        kept = Explorer(learner, keeper, _posterior_of(fit)).explore(kept, goal.exploration)
        chosen, best = kept.learned, best if goal.max_depth else kept.learned
    own, tree = figures_of(chosen), chosen.rule if isinstance(chosen.rule, TreeNode) else None
    unrestricted = own
    own.worst.cautions.extend(
        caution
        for it in kept.findings
        for caution in _cautions_about(it) + _mismatches_of(fit, it, chosen.objective.policy)
    )
    if chosen is free:  # else it is a guardrail that gives up mean reward
        (own.improvement or own.worst).cautions.extend(learner.cautions_about(chosen))
    check(fit, chosen.objective, own.improvement or own.worst, chosen.minimum, learned=True)
    if best is not chosen:
        unrestricted = figures_of(best)
        for evaluation in filter(None, (unrestricted.worst, unrestricted.improvement)):
            own.worst.cautions.extend(
                ConvergenceWarning(f"For the unrestricted policy: {caution}")
                for caution in evaluation.cautions
                if isinstance(caution, ConvergenceWarning)
            )
    mixture = chosen.rule if isinstance(chosen.rule, Mixture) else None
    table = _guardrails_table(kept.findings) if guardrails else None
    gain = ""
    if goal.max_depth is not None:
        gain = beside_single_action(fit, chosen.objective.policy, limits, whole.seed)
    return Result(
        rule, tree, own, unrestricted, as_read(sem.schema, features), mixture, table, gain
    )


def _posterior_of(fit: Fit) -> UncertainSEM:
    if fit.options.mechanisms is not None and not set_of(fit.sem).holds_error:
        raise ValueError(
            "`exploration` with `mechanisms` needs the posterior of their curves. Set "
            "uncertainty_set='ellipsoid'."
        )
    check_options(fit.options, "`exploration`")
    return Forecasts(fit, 0).sem


def _cautions_about(finding: Finding) -> list[Warning]:
    name, minimum = finding.aim.variable.name, finding.minimum
    message = (
        f"time_limit was reached, so an SEM that breaks the guardrail on {name!r} may have been "
        "missed. Raise time_limit, or make fewer mechanisms uncertain."
    )
    on_rows = cautions_on_rows(finding.objective, minimum.model, f"worst SEM for {name!r}")
    return [ConvergenceWarning(message)] * minimum.timed_out + on_rows


def _mismatches_of(fit: Fit, finding: Finding, policy: Policy) -> list[Warning]:
    """A limit is kept only as far as the model is right about the mean that it guards."""
    own_set, variable = set_of(fit.sem), finding.aim.variable.name
    spread = abs(finding.nominal - finding.minimum.value) / 2
    answer = Answer(policy, None, spread, own_set.target.logged, is_described=True)
    return mismatches(with_outcome(fit.sem, variable, "guardrails"), fit.seen, answer)


def _guardrails_table(findings: list[Finding]) -> pd.DataFrame:
    rows = [
        (aim.variable.name, own.end, own.limit, *map(aim.in_units, (it.minimum.value, it.nominal)))
        for it in findings
        if (own := (aim := it.aim).guardrail)
    ]
    columns = ["variable", "end", "limit", "worst_case", "nominal"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])
