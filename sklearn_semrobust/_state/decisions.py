"""A learned policy."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .problem import Floats, Schema


@dataclass(frozen=True, eq=False)
class Charge:
    """A `price` for each coded unit of a `variable`'s mean under the SEM `model`."""

    variable: int
    model: Floats
    price: float


# Pairs of a feature's row and a knot. Each gives max(feature - knot, 0), or with -inf the feature.
Product = tuple[tuple[int, float], ...]


@dataclass(frozen=True, eq=False)
class Projection:
    """What a rule acts on, regressed on `products` of the features of some `contexts`.

    The coefficients, as actions by products, give the expected `rewards`, the `charges`, and the
    share of like rows on which an action was `untried`.
    """

    contexts: tuple[int, ...]
    products: tuple[Product, ...]
    rewards: Floats
    charges: Floats
    untried: Floats


@dataclass(frozen=True, eq=False)
class DecisionRule:
    """Take the action whose expected reward under a mixture of SEMs, plus its offset, is highest.

    ``models`` has one flat coefficient vector for each SEM. An offset of -inf rules an action out.
    Actions that come within `width` of the best share the row. With `stay`, a row follows the
    reference policy unless another action beats it by that much. `charges` come off the rewards.
    A `projection` stands in for both, where the rule may not read all that they depend on.
    """

    models: Floats
    shares: Floats
    offsets: Floats
    width: float = 0.0
    stay: float | None = None
    charges: tuple[Charge, ...] = ()
    projection: Projection | None = None

    @property
    def constant_action(self) -> int | None:
        """The only action that is not ruled out, if there is just one."""
        allowed = np.flatnonzero(np.isfinite(self.offsets))
        return int(allowed[0]) if len(allowed) == 1 else None


@dataclass(frozen=True, eq=False)
class Mixture:
    """Follow one of the `rules`, by lot. A row on which they agree needs none."""

    rules: tuple[DecisionRule, ...]
    chances: Floats


@dataclass(frozen=True, eq=False)
class TreeNode:
    """A leaf with the actions' `chances`, or a question about the context `variable`.

    The answer is yes if it is at most `threshold`, in the user's units, or has one of the coded
    `levels`. A row that may not get its leaf's action gets the first that it may of the root's
    `fallback`.
    """

    chances: Floats | None = None
    variable: int = -1
    threshold: float = np.nan
    levels: tuple[int, ...] = ()
    yes: "TreeNode | None" = None
    no: "TreeNode | None" = None
    fallback: tuple[int, ...] = ()


# A sum: a constant, and then pairs of a quantity's number and its factor.
Form = tuple[float, tuple[tuple[int, float], ...]]
# An operation, and its arguments.
Step = tuple[str, tuple[Form, ...]]
# What is done to a column, and its arguments.
Preparation = tuple[str, tuple[Any, ...]]


@dataclass(frozen=True)
class Source:
    """What a policy reads as `name` is a raw `column` after a Pipeline's `steps`."""

    name: Hashable
    column: Hashable
    steps: tuple[Preparation, ...] = ()


@dataclass(frozen=True, eq=False)
class Export:
    """A learned policy without its logs. The `schema` has only the contexts that it reads.

    Either the `tree` decides, or the `rule` does from the actions' `values`. Those are sums of
    quantities: first the contexts' features, and then the results of the `steps`. The rule may stay
    with a policy that is `followed`. A mixture has the values of each of its rules in turn.
    `columns` are all those of the fit. With `sources`, they are those of a Pipeline.
    """

    schema: Schema
    columns: tuple[Hashable, ...]
    seed: int
    lots_in_blocks: bool
    tree: TreeNode | None = None
    rule: DecisionRule | Mixture | None = None
    steps: tuple[Step, ...] = ()
    values: tuple[Form, ...] = ()
    followed: "Export | None" = None
    sources: tuple[Source, ...] = ()
