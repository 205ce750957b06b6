"""Cutting a tree back to the questions that clearly gain.

From the leaves up, a question gives way to one of its branches, or to one action for all its rows,
unless it beats each of those by two standard errors, in the worst case or in the nominal model. The
error is that of the two trees' difference in the logged rewards. Where a limit calls for lots, a
lottery with the question's own shares is one more rival. A rival must keep every limit.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._state import Bools, Floats, TreeNode
from .._value.objective import Policy
from .max_min import TREE_ROWS, Learned, Learner
from .rules import guess_penalties
from .tree_game import rounded_chances
from .trees import Questions, children, joined, nodes, restricted_actions

CLEAR = 2.0
Rebuild = Callable[[TreeNode], TreeNode]


class Pruner:
    """`error_of` gives a difference's error, and `keeps` whether any guardrails hold."""

    def __init__(
        self,
        learner: Learner,
        error_of: Callable[[Policy, Policy], float],
        keeps: Callable[[Policy], bool] | None,
    ) -> None:
        self.learner, self.error_of, self.keeps = learner, error_of, keeps
        base, capacity = learner.base, learner.capacity
        self.schema, self.nominal = base.sem.schema, base.layout.nominal
        sample = base.thinned(TREE_ROWS, [self.nominal])
        state = sample.state(self.nominal)
        features = sample.contexts.as_seen(state.realised.features)
        features = features if capacity is None else capacity.features
        self.weights = state.weights if capacity is None else capacity.weights
        self.questions = Questions(self.schema, base.contexts.indices, features)
        self.untried = guess_penalties(base.rewards, features) > 0
        self.values = base.rewards.expected(state.parts, features, None, base.actions)

    def prune(self, learned: Learned) -> Learned:
        tree = learned.rule
        assert isinstance(tree, TreeNode)
        self.fallback, self.worst = tree.fallback, learned.minimum.model
        everyone = np.ones(self.questions.size, dtype=bool)
        pruned = self._whole(self._pruned(tree, everyone, self._whole))
        if len(nodes(pruned)) == len(nodes(tree)):
            late = learned.minimum.timed_out or self.learner.was_hurried
            return replace(learned, minimum=replace(learned.minimum, timed_out=late))
        self.learner.candidates = [
            it
            for it in self.learner.candidates
            if isinstance(it.rule, TreeNode)
            and not children(it.rule)
            and (self.keeps is None or self.keeps(it.objective.policy))
        ]
        self.learner.propose(pruned)
        if self.learner.capacity is not None and self.keeps is None and self.learner.has_time():
            # The best lotteries.
            self.learner.propose(self.learner.tree_response(0, [self.nominal]), plain=True)
            self.learner.propose(self.learner.tree_response(0, [self.worst, self.nominal]))
        leader = self.learner.settled_leader()
        return self.learner.prudent(leader) if self.learner.set.holds_error else leader

    def _whole(self, tree: TreeNode) -> TreeNode:
        return replace(tree, fallback=self.fallback * bool(restricted_actions(tree, self.schema)))

    def _pruned(self, node: TreeNode, among: Bools, within: Rebuild) -> TreeNode:
        """`within` puts a node in this one's place in the tree."""
        if not children(node):
            return node
        (yes, no), answers = children(node), self.questions.answers(node)
        yes = self._pruned(yes, among & answers, lambda it: within(replace(node, yes=it)))
        no = self._pruned(no, among & ~answers, lambda it: within(replace(node, yes=yes, no=it)))
        if not children(node := joined(node, yes, no)) or not self.learner.has_time():
            return node
        own, ours = self._figures(tree := within(node))
        rivals = [(it, *self._figures(within(it))) for it in self._rivals(node, among)]
        for rival, policy, theirs in sorted(rivals, key=lambda it: -it[2][0]):
            is_close = (ours - theirs).max() <= CLEAR * self.error_of(own, policy)
            if is_close and self._admits(within(rival), policy, tree):
                return rival
        return node

    def _rivals(self, node: TreeNode, among: Bools) -> Iterator[TreeNode]:
        yield from children(node)
        weights = self.weights * among
        yield TreeNode(np.eye(len(self.values))[(self.values @ weights).argmax()])
        if (self.learner.capacity or self.keeps) and weights.any():
            shares = self.questions.choices(replace(node, fallback=())) @ weights / weights.sum()
            capacity = self.learner.capacity
            limits = np.ones(len(shares)) if capacity is None else capacity.limits
            yield TreeNode(rounded_chances(shares[None], limits)[0])

    def _figures(self, tree: TreeNode) -> tuple[Policy, Floats]:
        """Its policy, with its lowest value that a quick search finds, and its nominal one."""
        objective = self.learner.objective_of(tree)
        probed = self.learner.adversary.probe(objective, self.worst)
        lowest = min(objective.value(it) for it in (probed, self.worst, *self.learner.opponents))
        return objective.policy, np.array([lowest, objective.value(self.nominal)])

    def _admits(self, rival: TreeNode, policy: Policy, tree: TreeNode) -> bool:
        theirs, ours = self.questions.choices(rival), self.questions.choices(tree)
        if ((theirs - ours) * self.untried).sum(axis=0) @ self.weights > 0:
            return False
        if self.learner.capacity is not None and not self.learner.capacity.admits(theirs):
            return False
        return self.keeps is None or self.keeps(policy)
