"""Taking from a learned policy only what its decisions need."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._families.base import Family
from .._families.multinomial import Multinomial
from .._families.poisson import Poisson
from .._inputs.messages import listing
from .._learning.rules import GUESS_PENALTY, constant_of, guessed_regions
from .._state import DecisionRule, Export, Floats, Form, Schema, TreeNode, UncertainSEM
from .._value.layout import Layout, feature_rows
from .._value.rewards import RewardModel
from .arithmetic import Writer, constant, total


def export_of(
    sem: UncertainSEM, asked: list[int], rule: DecisionRule, tree: TreeNode | None, blank: Export
) -> Export:
    """`asked` are the contexts that the policy reads, and `blank` has what does not decide."""
    schema, places = sem.schema, {index: place for place, index in enumerate(asked)}
    if tree is None and (action := constant_of(rule, schema)) is not None:
        tree = TreeNode(np.eye(schema.n_actions)[action])
    blank = replace(blank, schema=_only(schema, places))
    if tree is not None:
        return replace(blank, tree=_renumbered(tree, places), followed=None)
    write = Writer(sum(schema.variables[index].width for index in asked))
    values = [constant(0)] * schema.n_actions
    if rule.shares.any() and (asked or rule.stay != np.inf):
        values = _Rewards(RewardModel(sem), write).of_rule(rule, Layout(sem))
    bare = replace(rule, models=np.empty(0), shares=np.empty(0))
    return replace(blank, rule=bare, steps=tuple(write.steps), values=tuple(values))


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
    """Writes down what `rule_values` computes, but for who is barred."""

    def __init__(self, rewards: RewardModel, write: Writer) -> None:
        self.rewards, self.write = rewards, write
        if names := listing(rewards.variables[index].name for index in rewards.corrected):
            raise ValueError(
                f"The policy acts on your scikit-learn models of {names}, which cannot be written "
                "out. Learn a tree with max_depth, or leave `mechanisms` out."
            )
        rows = feature_rows(rewards.sem.schema, rewards.contexts)
        self.contexts = {index: [write.features[it] for it in own] for index, own in rows.items()}

    def of_rule(self, rule: DecisionRule, layout: Layout) -> list[Form]:
        rewards, values = self.rewards, []
        n_draws = 2**rewards.log2_draws if rewards.noisy else 1
        cases = [(layout.split(it), draw) for it in rule.models for draw in range(n_draws)]
        shares, costs = np.repeat(rule.shares, n_draws) / n_draws, rewards.costs
        for action in range(len(rule.offsets)):
            earned = [self._onward(*case, action, rewards.order, self.contexts) for case in cases]
            priced = [self.write.features[row] for row in costs.rows]
            cost = total(priced, costs.slopes[action], costs.fixed[action, 0])
            factors = [*shares, -shares.sum(), -GUESS_PENALTY]
            values.append(total([*earned, cost, self._is_guess(action)], factors))
        return values

    def _is_guess(self, action: int) -> Form:
        beyond = []
        for region, slopes, rows in guessed_regions(self.rewards):
            along = total([self.write.features[row] for row in rows], slopes)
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
        known: dict[int, list[Form]],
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
