"""The policies among which the program for guardrails chooses: mixtures of rules, or trees."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..._state import DecisionRule, Floats, Mixture, TreeNode
from ..max_min import TREE_ROWS, Learner, Rule
from ..rules import appraisal
from ..tree_game import CHARGE_PER_NODE
from ..tree_growing import Grower
from ..trees import Questions, nodes, restricted_actions, with_leaves
from .cuts import Cut, Rows, Solution

Solve = Callable[[Floats], Solution | None]
KEPT_TREES = 4


@dataclass(frozen=True)
class Plan:
    """A policy, with its payoff in each cut and the `solution` that gave it."""

    rule: Rule
    payoffs: Floats
    solution: Solution


class Menu(ABC):
    """`cuts` grows as the search goes on."""

    def __init__(self, learner: Learner, cuts: Sequence[Cut]) -> None:
        self.learner, self.cuts = learner, cuts

    @abstractmethod
    def add(self, priced: DecisionRule) -> Floats:
        """Add the policy that acts most like that rule, and return its payoff in each cut."""

    @abstractmethod
    def best(self, solve: Solve) -> Plan | None: ...


class Rules(Menu):
    """Any mixture of the rules, among which are the learner's own."""

    def __init__(self, learner: Learner, cuts: Sequence[Cut]) -> None:
        super().__init__(learner, cuts)
        own = (it.rule for it in learner.candidates if isinstance(it.rule, DecisionRule))
        self.payoffs: dict[DecisionRule, list[float]] = {rule: [] for rule in own}
        self.lasting = set(self.payoffs)

    def add(self, priced: DecisionRule) -> Floats:
        self.payoffs[rule := self.learner.scope.project(priced)] = []
        return self._payoffs(rule)

    def best(self, solve: Solve) -> Plan | None:
        rules = list(self.payoffs)
        payoffs = np.transpose([self._payoffs(rule) for rule in rules])
        if (solution := solve(payoffs[:, None])) is None:
            return None
        chances = solution.chances[0]
        mixed = tuple(rules[at] for at in np.flatnonzero(chances))
        # Each rule costs a pass over the rows of each later cut.
        self.lasting.update(mixed)
        self.payoffs = {rule: self.payoffs[rule] for rule in rules if rule in self.lasting}
        return Plan(Mixture(mixed, chances[chances > 0]), payoffs @ chances, solution)

    def _payoffs(self, rule: DecisionRule) -> Floats:
        @cache
        def choices(rows: Rows) -> Floats:
            return rows.seen.choices(rule, rows.reference)

        known = self.payoffs[rule]
        known += [cut.payoff(choices(cut.rows)) for cut in self.cuts[len(known) :]]
        return np.array(known)


class Trees(Menu):
    """One of the trees, with any chances in its leaves."""

    def __init__(self, learner: Learner, cuts: Sequence[Cut], depth: int, unit: float) -> None:
        super().__init__(learner, cuts)
        self.depth, self.charge, self.schema = (
            depth,
            CHARGE_PER_NODE / unit,
            learner.base.sem.schema,
        )
        sample = learner.base.thinned(TREE_ROWS, [nominal := learner.base.layout.nominal])
        state = sample.state(nominal)
        self.rows = appraisal(sample, sample.contexts.as_seen(state.realised.features))
        self.questions = Questions(self.schema, self.rows.indices, self.rows.features)
        self.weights, n_actions = state.weights, self.schema.n_actions
        self.limits = np.ones(n_actions) if learner.capacity is None else learner.capacity.limits
        self.trees = [it.rule for it in learner.candidates if isinstance(it.rule, TreeNode)]

    def add(self, priced: DecisionRule) -> Floats:
        values = self.rows.net(priced) + priced.offsets[:, None]
        values[self.limits == 0] = values[self.limits > 0].min(axis=0) - 1
        # A row that is barred turns to the actions without a limit, the richest first.
        order = np.lexsort([-values @ self.weights, -self.limits])
        fallback = tuple(order.tolist()) if self.schema.eligible else ()
        values = np.take_along_axis(values, self.questions.substitutes(fallback), axis=0)
        gains = (values - values.mean(axis=0)) * self.weights
        tree = Grower(self.questions, self.learner.scope.contexts, gains).grow(gains, self.depth)
        self.trees.append(tree := replace(tree, fallback=fallback))
        chances = [it.chances for it in nodes(tree) if it.chances is not None]
        return np.tensordot(self._payoffs(tree), np.array(chances))

    def best(self, solve: Solve) -> Plan | None:
        plans = {tree: plan for tree in self.trees if (plan := self._plan(tree, solve))}
        self.trees = sorted(plans, key=lambda it: -plans[it].solution.merit)[:KEPT_TREES]
        return plans[self.trees[0]] if plans else None

    def _plan(self, tree: TreeNode, solve: Solve) -> Plan | None:
        if self.schema.eligible and not tree.fallback:  # its leaves may come to give any action
            tree = replace(tree, fallback=tuple(np.argsort(-self.limits, kind="stable").tolist()))
        if (solution := solve(payoffs := self._payoffs(tree))) is None:
            return None
        chances = solution.chances * (self.limits > 0)
        filled = with_leaves(tree, iter(chances / chances.sum(axis=1, keepdims=True)))
        filled = replace(
            filled, fallback=tree.fallback * bool(restricted_actions(filled, self.schema))
        )
        solution = replace(solution, merit=solution.merit - self.charge * len(nodes(filled)))
        return Plan(filled, np.tensordot(payoffs, solution.chances), solution)

    def _payoffs(self, tree: TreeNode) -> Floats:
        """Cuts by leaves by actions."""
        payoffs = []
        for cut in self.cuts:
            questions = Questions(self.schema, cut.rows.seen.indices, cut.rows.seen.features)
            earnings = np.take_along_axis(cut.earnings, questions.substitutes(tree.fallback), 0)
            payoffs.append([earnings @ rows for _, rows in questions.leaves(tree)])
        return np.array(payoffs)
