"""A learned policy, with its figures."""

import re
import time
from dataclasses import dataclass, replace

from sklearn.exceptions import ConvergenceWarning

from .._inputs.messages import warn
from .._learning.max_min import Learned, Learner, policy_of
from .._learning.rules import greedy_rule
from .._numerics.solvers.settings import Settings
from .._options.capacity import read_capacity
from .._options.solving import PolicyOptions, Solving
from .._sets import set_of
from .._state import DecisionRule, TreeNode
from .._value.given import read_reference
from .._value.objective import Objective, Policy
from .cautions import on_harm
from .evaluation import Evaluation, check, first_stage, report, substituted
from .fit import Fit


@dataclass(frozen=True)
class Figures:
    """A policy's worst case and, if it was learned against a reference, its improvement."""

    worst: Evaluation
    improvement: Evaluation | None = None

    def warn(self) -> None:
        """Each kind once. Warnings of one kind differ in their figures alone."""
        both = [*self.worst.cautions, *(self.improvement.cautions if self.improvement else ())]
        for caution in {re.sub(r"\d+", "", str(it)): it for it in both}.values():
            warn(caution)


@dataclass(frozen=True)
class Result:
    """The `tree` decides if there is one. The `rule` then only says what the actions are worth."""

    rule: DecisionRule
    tree: TreeNode | None
    own: Figures
    unrestricted: Figures


def learn_policy(fit: Fit, solving: Solving, goal: PolicyOptions) -> Result:
    sem, stage = fit.sem, first_stage(fit.sem, solving)
    if stage is not None:
        # In a bandit, one step of policy iteration reaches the greedy policy.
        rule, base = greedy_rule(stage.model, sem.schema.n_actions), Objective.of(sem, Policy(None))
        objective = base.under(policy_of(rule, base))
        figures = Figures(substituted(objective, stage))
        check(fit, objective, figures.worst, None, learned=True)
        return Result(rule, None, figures, figures)
    limits = read_capacity(goal.capacity, sem.schema.actions)
    reference, cautions = read_reference(fit.seen, sem, goal.reference)
    whole = solving.settings(thorough=False)
    n_policies = 1 + (goal.max_depth is not None)
    # In shares of the time: learning each policy, and then its worst case beside its improvement.
    stages = [3] * n_policies + [1] * n_policies * (reference is not None)

    def next_stage() -> Settings:
        share = stages[0] / sum(stages)
        del stages[0]
        return replace(whole, deadline=time.monotonic() + whole.seconds_left * share)

    learner = Learner(set_of(sem).compared_with(reference), next_stage(), reference, limits)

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

    chosen = best = learner.learn()
    rule = best.rule if isinstance(best.rule, DecisionRule) else learner.leading_rule()
    if goal.max_depth is not None:
        learner.restart(next_stage())
        chosen = learner.learn_tree(goal.max_depth, best.minimum.value)
        # A tree is a policy too, and the search among trees can find what the other missed.
        best = max(best, chosen, key=lambda learned: learned.minimum.value)
    own, tree = figures_of(chosen), chosen.rule if isinstance(chosen.rule, TreeNode) else None
    unrestricted = own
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
    return Result(rule, tree, own, unrestricted)
