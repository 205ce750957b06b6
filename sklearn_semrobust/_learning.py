"""Learning a policy with an estimator's parameters."""

from dataclasses import dataclass, replace
from typing import Any

from ._evaluation import Evaluation, first_stage, report, solver_settings, substituted
from ._inputs.capacity import read_capacity
from ._inputs.messages import check_count, listing
from ._policy_objective import comparison_set, read_reference
from ._state import DecisionRule, TreeNode, UncertainSEM
from ._worst_case.adversary import adversary_of
from ._worst_case.cautions import on_harm
from ._worst_case.max_min import Learned, Learner, policy_of
from ._worst_case.objective import Objective, Policy
from ._worst_case.rules import greedy_rule

JOINT_ONLY = ("capacity", "max_depth", "reference")


@dataclass(frozen=True)
class Result:
    """A learned policy's worst case and, if it was learned against a reference, improvement."""

    rule: DecisionRule | TreeNode
    worst: Evaluation
    improvement: Evaluation | None = None


def check_learning_parameters(estimator: Any) -> None:
    if estimator.max_depth is not None:
        check_count("max_depth", estimator.max_depth, 1)
    given = [name for name in JOINT_ONLY if getattr(estimator, name) is not None]
    if given and estimator.method != "joint":
        raise ValueError(f"The published method has no {listing(given)}. Set method='joint'.")


def learn_policy(estimator: Any, bounds: Any, sem: UncertainSEM) -> tuple[Result, Result]:
    """The policy that was asked for, and the unrestricted one, which differ only for a tree."""
    stage = first_stage(estimator, sem)
    if stage is not None:
        # In a bandit, one step of policy iteration reaches the greedy policy.
        rule, base = greedy_rule(stage.model, sem.schema.n_actions), Objective.of(sem, Policy(None))
        result = Result(rule, substituted(base.under(policy_of(rule, base)), stage))
        return result, result
    limits = read_capacity(estimator.capacity, sem.schema.actions)
    reference, cautions = read_reference(bounds, sem, estimator.reference)
    learner = Learner(comparison_set(sem, reference), solver_settings(estimator), reference, limits)

    def result_of(learned: Learned) -> Result:
        own = report(sem, learned.objective, learned.minimum)
        if reference is None:
            return Result(learned.rule, own)
        policy = replace(learned.objective.policy, also_distinct=reference.also_distinct)
        objective = Objective.of(sem, policy)
        minimum = adversary_of(sem, solver_settings(estimator)).minimise(objective)
        own.cautions.extend([*cautions, *on_harm(own.worst_case.value, learned.minimum)])
        return Result(learned.rule, report(sem, objective, minimum), own)

    unrestricted = learner.learn()
    if estimator.max_depth is None:
        result = result_of(unrestricted)
        return result, result
    learner.restart(solver_settings(estimator))
    tree = learner.learn_tree(estimator.max_depth, unrestricted)
    # A tree is a policy too, and the search among trees can find what the other missed.
    best = max(unrestricted, tree, key=lambda learned: learned.minimum.value)
    result = result_of(tree)
    other = result if best is tree else result_of(best)
    return result, replace(other, rule=unrestricted.rule)
