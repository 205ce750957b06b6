"""Acting on a tree of questions about the contexts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from .._state import Bools, Floats, Ints, Schema, TreeNode
from .._value.layout import feature_rows
from .._value.objective import Policy
from .rules import barred_in


class Questions:
    """Answers a tree's questions on the stacked `features` of the contexts in `indices`."""

    def __init__(self, schema: Schema, indices: list[int], features: Floats) -> None:
        self.schema, self.features, self.rows = schema, features, feature_rows(schema, indices)
        self.indices, self.size = indices, features.shape[1]

    def answers(self, node: TreeNode) -> Bools:
        variable, own = (
            self.schema.variables[node.variable],
            self.features[self.rows[node.variable]],
        )
        if not variable.discrete:
            return own[0] <= (node.threshold - variable.location) / variable.scale
        # A level that was never logged is coded as an average one, and so is in no list.
        indicators = (own[level - 1] if level else 1 - own.sum(axis=0) for level in node.levels)
        return reduce(np.logical_or, (np.abs(indicator - 1) < 1e-9 for indicator in indicators))

    def leaves(self, node: TreeNode, among: Bools | None = None) -> Iterator[tuple[Floats, Bools]]:
        """Each leaf's chances and rows, those of a yes before those of a no."""
        among = np.ones(self.size, dtype=bool) if among is None else among
        if node.chances is not None:
            yield node.chances, among
            return
        yes = self.answers(node)
        for child, rows in zip(children(node), (yes, ~yes), strict=True):
            yield from self.leaves(child, among & rows)

    def choices(self, tree: TreeNode) -> Floats:
        chances, rows = zip(*self.leaves(tree), strict=True)
        choices = np.transpose(chances) @ np.array(rows, dtype=float)
        if not tree.fallback:
            return choices
        given = np.zeros(choices.shape)
        np.add.at(given, (self.substitutes(tree.fallback), np.arange(self.size)), choices)
        return given

    def substitutes(self, fallback: tuple[int, ...]) -> Ints:
        """What each row gets in place of each action: itself, unless the row is barred from it."""
        barred, order = barred_in(self.schema, self.indices, self.features), np.array(fallback)
        if not fallback:
            return np.indices(barred.shape)[0]
        return np.where(
            barred, order[barred[order].argmin(axis=0)], np.arange(len(barred))[:, None]
        )


def children(node: TreeNode) -> list[TreeNode]:
    return [child for child in (node.yes, node.no) if child is not None]


def nodes(tree: TreeNode) -> list[TreeNode]:
    return [tree, *(node for child in children(tree) for node in nodes(child))]


def asked_about(tree: TreeNode, schema: Schema) -> list[int]:
    asked = {node.variable for node in nodes(tree) if node.chances is None}
    return sorted(asked.union(schema.eligibility_columns if tree.fallback else ()))


def restricted_actions(tree: TreeNode, schema: Schema) -> list[int]:
    """Those that a leaf gives, and not every row may get."""
    given = np.any([node.chances for node in nodes(tree) if node.chances is not None], axis=0)
    return [action for action in np.flatnonzero(given).tolist() if schema.is_restricted(action)]


def with_leaves(node: TreeNode, chances: Iterator[Floats]) -> TreeNode:
    """The tree with new leaves, in the order of `leaves`, and no question that changes nothing."""
    if node.chances is not None:
        return TreeNode(next(chances))
    return joined(node, *(with_leaves(child, chances) for child in children(node)))


def joined(question: TreeNode, yes: TreeNode, no: TreeNode) -> TreeNode:
    both_leaves = yes.chances is not None and no.chances is not None
    alike = both_leaves and np.array_equal(yes.chances, no.chances)  # type: ignore[arg-type]
    return yes if alike else replace(question, yes=yes, no=no)


def tree_policy(tree: TreeNode, schema: Schema) -> Policy:
    reads = asked_about(tree, schema)

    def act(rows: Ints, features: Floats) -> Floats:
        return Questions(schema, reads, features).choices(tree)

    return Policy(act, tuple(reads))


def has_lots(tree: TreeNode) -> bool:
    return any(it.chances is not None and it.chances.max() < 1 for it in nodes(tree))
