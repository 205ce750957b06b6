"""Thompson sampling: giving a share of the decisions to each action's chance of being best.

With the learned policy pi, and posterior draws of the SEM that expect the rewards m_k::

    explored(a | x) = (1 - share) pi(a | x) + share * mean over k of [a = argmax m_k(x, .) - prices]

A tree explores by leaf: it takes the mean of m_k over the leaf's rows. The prices are zero, or the
least that keep the capacities and the guardrails for the whole policy.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._sets.ellipsoid.draws import even_models
from .._state import Charge, DecisionRule, Floats, Mixture, TreeNode, UncertainSEM
from .._value.doubt.mixture import MixedLayout, parts_of
from .._value.layout import flatten
from .._value.objective import Objective
from .capacity import TOLERANCE
from .guardrails.keeping import MARGIN, Keeper, Kept
from .max_min import TREE_ROWS, Learned, Learner, Rule, policy_of
from .rules import appraisal, rules_in
from .trees import Questions, nodes, restricted_actions, with_leaves

# Each is a rule that every prediction and export evaluates. A chance is then right to about 0.02.
N_DRAWS = 64
MOST_ROUNDS, BISECTIONS = 12, 10
# In the outcome's coded units. A price starts here, and at most doubles so many times.
FIRST_PRICE, DOUBLINGS = 1e-2, 16


class Explorer:
    """`posteriors` are each graph's ellipsoid about the environment in which it is to act."""

    def __init__(
        self, learner: Learner, keeper: Keeper | None, posteriors: list[UncertainSEM]
    ) -> None:
        self.learner, self.keeper = learner, keeper
        self.aims, self.capacity = keeper.aims[1:] if keeper else [], learner.capacity
        self.models = _draws(learner.base, posteriors, learner.settings.seed)
        self.limits = np.ones(learner.n_actions) if self.capacity is None else self.capacity.limits

    def explore(self, kept: Kept, share: float) -> Kept:
        self.rule, self.share, learner = kept.learned.rule, share, self.learner
        if self.keeper is not None:
            self.keeper.restart(learner.settings)
        self.worst = [[it.minimum.model] for it in kept.findings]
        prices = np.zeros(len(self.aims) + len(self.limits))
        for _ in range(MOST_ROUNDS):
            excess = self._excess(prices)
            if excess.max() > 0:
                prices = _raised(prices, int(excess.argmax()), self._excess)
                continue
            objective = learner.objective_of(rule := self._explored(prices))
            findings = self.keeper.findings(objective.policy) if self.keeper else []
            if all(it.is_kept for it in findings):
                minimum = learner.adversary.minimise(objective, [kept.learned.minimum.model])
                return Kept(Learned(rule, objective, minimum), findings)
            for known, finding in zip(self.worst, findings, strict=True):
                known.append(finding.minimum.model)
        raise ValueError(
            f"No way was found to explore in a share {share:g} of the decisions and keep "
            "`capacity` and `guardrails`. Lower `exploration`, or ease those limits."
        )

    def _excess(self, prices: Floats) -> Floats:
        """Over each guardrail, in the SEMs met so far, and then over each action's capacity."""
        base, excess = self.learner.base, np.full(len(prices), -1.0)
        if not self.aims and self.capacity is None:
            return excess
        policy = policy_of(rule := self._explored(prices), base)
        for at, (aim, known) in enumerate(zip(self.aims, self.worst, strict=True)):
            lowest = min(map(aim.under(policy).value, known))
            # As cuts close in from outside, each new one aims further inside.
            excess[at] = self.share * MARGIN * (2 ** len(known) - 2) - aim.slack(lowest) - 1e-9
        if (capacity := self.capacity) is not None:
            rows = appraisal(base, capacity.features)
            if isinstance(rule, TreeNode):
                choices = Questions(rows.schema, rows.indices, rows.features).choices(rule)
            else:
                choices = rows.choices(rule, capacity.reference)
            excess[len(self.aims) :] = choices @ capacity.weights - self.limits - TOLERANCE
        return excess

    def _explored(self, prices: Floats) -> Rule:
        charges = tuple(
            Charge(aim.guardrail.variable, aim.base.layout.resolve(known[0]), -aim.sign * price)
            for aim, known, price in zip(self.aims, self.worst, prices, strict=False)
            if price and aim.guardrail
        )
        offsets = np.where(self.limits > 0, -prices[len(self.aims) :], -np.inf)
        drawn = [DecisionRule(it[None], np.ones(1), offsets, charges=charges) for it in self.models]
        if isinstance(self.rule, TreeNode):
            return self._by_leaf(self.rule, drawn)
        own = self.rule.chances if isinstance(self.rule, Mixture) else np.ones(1)
        chances = np.r_[(1 - self.share) * own, np.full(N_DRAWS, self.share / N_DRAWS)]
        rules = (*rules_in(self.rule), *map(self.learner.scope.project, drawn))
        return Mixture(tuple(rules[at] for at in np.flatnonzero(chances)), chances[chances > 0])

    def _by_leaf(self, tree: TreeNode, drawn: list[DecisionRule]) -> TreeNode:
        base, schema = self.learner.base, self.learner.base.sem.schema
        state = base.thinned(TREE_ROWS, [base.layout.nominal]).state(base.layout.nominal)
        rows = appraisal(base, base.contexts.as_seen(state.realised.features))
        questions = Questions(schema, rows.indices, rows.features)
        fallback = tree.fallback or tuple(np.argsort(-self.limits, kind="stable").tolist())
        given = questions.substitutes(fallback := fallback * bool(schema.eligible))
        members = np.transpose([state.weights * it for _, it in questions.leaves(tree)])
        own = np.array([it.chances for it in nodes(tree) if it.chances is not None])
        chances = (1 - self.share) * own
        for rule in drawn:
            net = rows.net(rule) + np.where(self.limits > 0, rule.offsets, 0)[:, None]
            totals = np.take_along_axis(net, given, axis=0) @ members
            best = np.where(self.limits[:, None] > 0, totals, -np.inf).argmax(axis=0)
            chances[np.arange(len(own)), best] += self.share / N_DRAWS
        tree = with_leaves(tree, iter(chances / chances.sum(axis=1, keepdims=True)))
        return replace(tree, fallback=fallback * bool(restricted_actions(tree, schema)))


def _draws(base: Objective, posteriors: list[UncertainSEM], seed: int) -> list[Floats]:
    """Resolved SEMs. The graphs take turns, each with a pair of opposite draws."""
    each = []
    for part, posterior in zip(parts_of(base), posteriors, strict=True):
        nominal = part.layout.resolve(part.layout.nominal)
        models = even_models(posterior, part.rewards.order, N_DRAWS, seed)
        each.append([np.r_[it, nominal[len(it) :]] for it in models])
    if not isinstance(layout := base.layout, MixedLayout):
        return each[0]
    shares = np.eye(len(each))[np.arange(N_DRAWS) % (N_DRAWS // 2) % len(each)]
    unbiased = np.zeros(layout.bias_shape)
    return [flatten([it, unbiased, *own]) for it, *own in zip(shares, *each, strict=True)]


def _raised(prices: Floats, at: int, excess: Callable[[Floats], Floats]) -> Floats:
    """With the least rise in one price that ends its own excess, found by bisection."""
    unit, low, high = np.eye(len(prices))[at], 0.0, FIRST_PRICE
    for _ in range(DOUBLINGS):
        if excess(prices + high * unit)[at] <= 0:
            break
        low, high = high, 2 * high
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if excess(prices + middle * unit)[at] <= 0 else (middle, high)
    return prices + high * unit
