"""From the program's duals to rules that put a price on each harm and each place."""

from collections.abc import Sequence

import numpy as np

from ..._numerics.solvers import Settings
from ..._state import Charge, DecisionRule, Floats
from ..capacity import Capacity
from .aims import Aim
from .cuts import Cut
from .menus import Menu

# A price is multiplied or divided by 2 ** step. Steps grow by half until they overshoot, so that
# eight reach a factor of 250, and then halve.
N_STEPS, FIRST_STEP = 8, 0.25
# SEMs, each with its share.
Shared = list[tuple[float, Floats]]


def add_responses(
    menu: Menu, aims: Sequence[Aim], duals: Floats, needed: Floats, settings: Settings
) -> None:
    """Respond to the duals, scaled by bisection until each aim just has its `needed` slack.

    The duals alone would not do, since each SEM has rows of its own, and a tree is coarse.
    """
    groups, size = [cut.group for cut in menu.cuts], len(aims) + menu.learner.n_actions
    prices, needed = np.bincount(groups, duals, size), np.pad(needed, (0, size - len(aims)))
    models = [_merged(aim, menu.cuts, duals * np.equal(groups, at)) for at, aim in enumerate(aims)]
    steps, ways, turned = np.full(size, FIRST_STEP), np.zeros(size), np.zeros(size, dtype=bool)
    for _ in range(N_STEPS if prices[1:].any() else 1):
        lowest = np.full(size, np.inf)
        rule = _priced(aims, models, prices * aims[0].unit, menu.learner.capacity)
        np.minimum.at(lowest, groups, menu.add(rule))
        way = np.where(lowest < needed, 1.0, -1.0)
        turned |= way * ways < 0
        steps, ways = steps * np.where(turned, 0.5, 1 + np.abs(ways) / 2), way
        prices[1:] *= 2 ** (steps * ways)[1:]
        if settings.seconds_left < 0:
            break
    for cut in menu.cuts:  # later responses have other SEMs
        cut.rows.seen.means.clear()


def _merged(aim: Aim, cuts: Sequence[Cut], duals: Floats) -> Shared:
    """The cuts' mean SEM, or one for each graph and each choice among the hull's models."""
    layout, kinds = aim.base.layout, dict[bytes, Shared]()
    for at in np.flatnonzero(duals).tolist():
        model = layout.resolve(cuts[at].model)
        kinds.setdefault(layout.kind(model), []).append((duals[at] / duals.sum(), model))
    merged = []
    for shares, models in (map(np.array, zip(*it, strict=True)) for it in kinds.values()):
        # Taken from the first, so that what they all agree in stays exact.
        merged.append((shares.sum(), models[0] + shares @ (models - models[0]) / shares.sum()))
    return merged


def _priced(
    aims: Sequence[Aim], models: list[Shared], prices: Floats, capacity: Capacity | None
) -> DecisionRule:
    """`prices` are in the reward's coded units, for each unit of slack and for each place."""
    charges = tuple(
        Charge(aim.guardrail.variable, model, -aim.sign * share * price / aim.unit)
        for aim, price, own in zip(aims, prices, models, strict=False)
        if aim.guardrail is not None
        for share, model in own
    )
    offsets = -prices[len(aims) :]
    offsets = offsets if capacity is None else np.where(capacity.limits > 0, offsets, -np.inf)
    shares, own = map(np.array, zip(*models[0], strict=True))
    return DecisionRule(own, shares, offsets, charges=charges)
