"""A tree as rules in the user's names and units."""

from collections.abc import Iterator

import numpy as np

from .._inputs.messages import listing
from .._learning.trees import children, restricted_actions
from .._state import Schema, TreeNode
from .._state.summaries import figure

INDENT = "    "


def rules_text(
    tree: TreeNode, schema: Schema, figures: dict[str, tuple[float, float]], gain: str
) -> str:
    """`figures` has the tree's and the unrestricted policy's value, by what was measured."""
    scale = schema.variables[schema.outcome].scale
    summary = [
        f"{name}: {figure(own, scale)} (unrestricted policy: {figure(unrestricted, scale)})"
        for name, (own, unrestricted) in figures.items()
    ]
    exceptions = [
        _exception(tree, schema, action)
        for action in restricted_actions(tree, schema)
        if len(tree.fallback) > 1
    ]
    return "\n".join([*_lines(tree, schema), *exceptions, "", *summary, *filter(None, [gain])])


def _lines(node: TreeNode, schema: Schema) -> Iterator[str]:
    if node.chances is not None:
        yield _leaf(node.chances, schema)
        return
    for heading, child in zip(
        (f"if {_question(node, schema)}:", "else:"), children(node), strict=True
    ):
        yield heading
        yield from (INDENT + line for line in _lines(child, schema))


def _question(node: TreeNode, schema: Schema) -> str:
    variable = schema.variables[node.variable]
    if variable.gaps_of is not None:
        return f"{variable.gaps_of} is {'' if node.levels == (1,) else 'not '}missing"
    if not variable.discrete:
        gaps = variable.gap is not None and variable.location <= node.threshold
        return (
            f"{variable.name} <= {repr(node.threshold).removesuffix('.0')}" + " or missing" * gaps
        )
    labels = [repr(variable.levels[level]) for level in node.levels]
    if len(labels) == 1:
        return f"{variable.name} == {labels[0]}"
    return f"{variable.name} in [{', '.join(labels)}]"


def _leaf(chances: np.ndarray, schema: Schema) -> str:
    taken = np.flatnonzero(chances)
    if len(taken) == 1:
        return f"{schema.action_name} = {schema.actions[taken[0]]!r}"
    lots = ", ".join(f"{schema.actions[code]!r} for {chances[code]:.1%}" for code in taken)
    return f"{schema.action_name} = by lot: {lots}"


def _exception(tree: TreeNode, schema: Schema, action: int) -> str:
    others = [schema.actions[other] for other in tree.fallback if other != action]
    instead = f"the first eligible of {listing(others)}" if len(others) > 1 else repr(others[0])
    column = schema.names[schema.eligible[action] or 0]
    return f"Unless {column} is true, {schema.actions[action]!r} gives way to {instead}."
