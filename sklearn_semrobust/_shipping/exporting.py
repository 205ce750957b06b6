"""Taking from a learned policy only what its decisions need."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from .._families.base import Family
from .._families.multinomial import Multinomial
from .._families.poisson import Poisson
from .._inputs.messages import listing
from .._learning.rules import (
    GUESS_PENALTY,
    constant_of,
    guessed_regions,
    is_blind,
    model_of,
    rules_in,
)
from .._state import (
    DecisionRule,
    Export,
    Floats,
    Form,
    Mixture,
    Projection,
    Schema,
    TreeNode,
    UncertainSEM,
)
from .._value.layout import Layout, feature_rows
from .._value.rewards import RewardModel
from .arithmetic import Writer, constant, total

# Each variable's features.
Known = dict[int, list[Form]]


def export_of(
    sem: UncertainSEM,
    asked: list[int],
    rule: DecisionRule | Mixture,
    tree: TreeNode | None,
    blank: Export,
) -> Export:
    """`asked` are the contexts that the policy reads, and `blank` has what does not decide."""
    schema, places = sem.schema, {index: place for place, index in enumerate(asked)}
    if tree is None and isinstance(rule, DecisionRule):
        action = constant_of(rule, schema)
        tree = None if action is None else TreeNode(np.eye(schema.n_actions)[action])
    blank = replace(blank, schema=_only(schema, places))
    if tree is not None:
        return replace(blank, tree=_renumbered(tree, places), followed=None)
    write = Writer(sum(schema.variables[index].width for index in asked))
    rows = feature_rows(schema, asked)
    known = {index: [write.features[row] for row in own] for index, own in rows.items()}
    rewards, rules = RewardModel(sem), rules_in(rule)
    values = tuple(form for it in rules for form in _net(it, rewards, known, write))
    bare = [DecisionRule(np.empty(0), np.empty(0), it.offsets, it.width, it.stay) for it in rules]
    rule = replace(rule, rules=tuple(bare)) if isinstance(rule, Mixture) else bare[0]
    return replace(blank, rule=rule, steps=tuple(write.steps), values=values)


def _net(rule: DecisionRule, rewards: RewardModel, known: Known, write: Writer) -> list[Form]:
    """Writes down what `Appraisal.net` computes."""
    schema, layout = rewards.sem.schema, Layout(rewards.sem)
    if is_blind(rule, schema) or not rule.shares.any():
        return [constant(0)] * schema.n_actions
    if rule.projection is not None:
        return _projected(rule.projection, known, write)
    own = _Rewards(rewards, known, write)
    charged = [(_Rewards(model_of(rewards, it.variable), known, write), it) for it in rule.charges]
    factors = [*rule.shares, *(-it.price for it in rule.charges), -GUESS_PENALTY]
    return [
        total(
            [
                *(own.mean(layout.split(model), action) for model in rule.models),
                *(other.mean(layout.split(it.model), action) for other, it in charged),
                own.is_guess(action),
            ],
            factors,
        )
        for action in range(schema.n_actions)
    ]


def _projected(fit: Projection, known: Known, write: Writer) -> list[Form]:
    features = [form for index in fit.contexts for form in known[index]]

    def factor(row: int, knot: float) -> Form:
        if knot == -np.inf:
            return features[row]
        beyond = total([features[row]], [1], -knot)
        return write("times", write("positive", beyond), beyond)

    times = partial(write, "times")
    basis = [reduce(times, (factor(*it) for it in own), constant(1)) for own in fit.products]
    return [
        total([*basis, write("positive", total(basis, untried, -0.5))], [*net, -GUESS_PENALTY])
        for net, untried in zip(fit.rewards - fit.charges, fit.untried, strict=True)
    ]


def _only(schema: Schema, places: dict[int, int]) -> Schema:
    kept = tuple(replace(schema.variables[index], parents=(), gap=None) for index in places)
    costs = tuple(replace(it, amount=0.0, column=places.get(it.column)) for it in schema.costs)  # type: ignore[arg-type]
    eligible = tuple(map(places.get, schema.eligible))  # type: ignore[arg-type]
    heeded = set(schema.eligibility_columns) <= places.keys()
    return Schema(kept, -1, schema.action_name, schema.actions, (), (), costs, eligible * heeded)


def _renumbered(node: TreeNode, places: dict[int, int]) -> TreeNode:
    if node.yes is None or node.no is None:
        return node
    yes, no = _renumbered(node.yes, places), _renumbered(node.no, places)
    return replace(node, variable=places[node.variable], yes=yes, no=no)


class _Rewards:
    """Writes down what a `RewardModel` computes."""

    def __init__(self, rewards: RewardModel, known: Known, write: Writer) -> None:
        self.rewards, self.write = rewards, write
        if names := listing(rewards.variables[index].name for index in rewards.corrected):
            raise ValueError(
                f"The policy acts on your scikit-learn models of {names}, which cannot be written "
                "out. Learn a tree with max_depth, or leave `mechanisms` out."
            )
        self.contexts = known
        self.features = [form for index in rewards.contexts for form in known[index]]

    def mean(self, parts: list[Floats], action: int) -> Form:
        rewards, costs = self.rewards, self.rewards.costs
        draws = range(2**rewards.log2_draws if rewards.noisy else 1)
        earned = [self._onward(parts, it, action, rewards.order, self.contexts) for it in draws]
        priced = [self.features[row] for row in costs.rows]
        cost = total(priced, costs.slopes[action], costs.fixed[action, 0])
        return total([*earned, cost], [*[1 / len(draws)] * len(draws), -1])

    def is_guess(self, action: int) -> Form:
        beyond = []
        for region, slopes, rows in guessed_regions(self.rewards):
            along = total([self.features[row] for row in rows], slopes)
            for sign, end in zip((-1, 1), region.ends, strict=True):
                if region.action == action and np.isfinite(end):
                    beyond.append(self.write("positive", total([along], [sign], -sign * end)))
        return self.write("positive", total(beyond, np.ones(len(beyond))))

    def _onward(
        self,
        parts: list[Floats],
        draw: int,
        action: int,
        order: Sequence[int],
        known: Known,
    ) -> Form:
        """The expected reward, given the features that are `known`."""
        (index, *later), rewards = order, self.rewards
        variable, family = rewards.variables[index], rewards.families[index]
        inputs = [form for parent in variable.parents for form in known[parent]]
        noise = rewards.draws[index][draw] if index in rewards.noisy else 0.0
        predictors = [
            total(
                inputs, it[1:-1], it[0] - it[1:-1] @ rewards.sem.fits[index].center + it[-1] * noise
            )
            for it in parts[index][action * variable.intervened]
        ]
        if index in rewards.summed:
            levels = variable.features(rewards.summed[index].codes)
            earned = [
                self._onward(parts, draw, action, later, known | {index: list(map(constant, it))})
                for it in levels
            ]
            pairs = zip(self._chances(family, predictors), earned, strict=True)
            return total([self.write("times", *pair) for pair in pairs], np.ones(len(levels)))
        means = self._means(family, predictors)
        if later:
            return self._onward(parts, draw, action, later, known | {index: means})
        if isinstance(family, Multinomial):
            return total(means, family.rewards[1:] - family.rewards[0], family.rewards[0])
        return means[0]

    def _means(self, family: Family, predictors: list[Form]) -> list[Form]:
        if isinstance(family, Poisson):
            ratio = family.variable.location / family.variable.scale
            return [total([self.write("exp", predictors[0])], [ratio], -ratio)]
        return predictors if family.is_linear else self._chances(family, predictors)[1:]

    def _chances(self, family: Family, predictors: list[Form]) -> list[Form]:
        write = self.write
        if isinstance(family, Multinomial):
            odds = total([write("exp", it) for it in predictors], np.ones(len(predictors)))
            scale = write("log1p", odds)
            return [write("exp", total([it, scale], [1, -1])) for it in (constant(0), *predictors)]
        if not isinstance(family, Poisson):
            raise ValueError(
                f"The {family.adjective} equation of {family.variable.name!r} cannot be written "
                "out. Learn a tree with max_depth."
            )
        size, mean, counts = (
            family.shape[2],
            family.variable.location,
            np.arange(len(family.codes) - 1),
        )
        damping = write("log1p", total([write("exp", predictors[0])], [mean / size]))
        logs = family.log_factors[:-1] + counts * np.log(mean)
        chances = [
            write("exp", total([predictors[0], damping], [count, -count - size], log))
            for count, log in enumerate(logs)
        ]
        return [*chances, total(chances, -np.ones(len(chances)), 1.0)]
