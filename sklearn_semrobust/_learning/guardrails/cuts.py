"""The linear program that chooses chances, against the SEMs that have been met so far.

A policy's mean under one SEM is linear in its chances x, so each SEM is one cut::

    maximise    t - PENALTY * sum(shortfall)
    subject to  reward[k] @ x >= t                       for the reward's SEMs k
                slack[g, k] @ x >= margin - shortfall[g]  for each guardrail g and its SEMs k
                room[a] @ x >= 0                          for each action a with a capacity

The chances come in blocks that each sum to 1. The duals are the prices of the harms and places.
"""

from dataclasses import dataclass

import numpy as np

from ..._numerics.solvers import Settings, solve_small
from ..._state import Floats, Ints
from ..capacity import TOLERANCE
from ..rules import Appraisal

# No guardrail is worth more than this, in the reward's unit for each of its own.
PENALTY = 1e4
# Among equals, the first cut decides, which is the nominal reward.
TIE_BREAK = 1e-4


@dataclass(frozen=True, eq=False)
class Rows:
    """One SEM's rows as a policy sees them, and the choices of a `reference` that it may follow."""

    seen: Appraisal
    reference: Floats | None


@dataclass(frozen=True, eq=False)
class Cut:
    """A policy's payoff is the sum of its choices times the weighted `earnings`.

    `group` is 0 for the reward, and then counts the guardrails and then the actions' capacities.
    """

    group: int
    model: Floats
    rows: Rows
    earnings: Floats

    def payoff(self, choices: Floats) -> float:
        return float(np.vdot(choices, self.earnings))


@dataclass(frozen=True)
class Solution:
    """`chances` are blocks by options, and `duals` has one entry for each cut."""

    chances: Floats
    duals: Floats
    merit: float


def best_chances(
    payoffs: Floats, groups: Ints, needed: Floats, settings: Settings
) -> Solution | None:
    """`payoffs` are cuts by blocks by options, and `needed` has each guardrail's margin.

    There is none if the options cannot keep the capacities.
    """
    n_cuts, n_blocks, n_options = payoffs.shape
    flat, blocks = payoffs.reshape(n_cuts, -1), np.kron(np.eye(n_blocks), np.ones(n_options))
    # After the chances come the two signs of t, and the shortfalls.
    of_reward = (groups == 0)[:, None] * [1.0, -1.0]
    of_guardrail = groups[:, None] == 1 + np.arange(len(needed))
    cuts = np.hstack([-flat, of_reward, -1.0 * of_guardrail])
    sums = np.pad(blocks, ((0, 0), (0, 2 + len(needed))))
    matrix = np.vstack([cuts, sums, -sums])
    most = np.r_[
        TOLERANCE * (groups > len(needed)) - of_guardrail @ needed, np.repeat([1, -1], n_blocks)
    ]
    cost = np.r_[-TIE_BREAK * flat[0], -1, 1, np.full(len(needed), PENALTY)]
    point = solve_small(cost, matrix, most, np.tile([0, np.inf], (len(cost), 1)), settings)
    # Not every solver's interface gives duals, so they are a program of their own.
    duals = solve_small(most, -matrix.T, cost, np.tile([0, np.inf], (len(most), 1)), settings)
    if point is None or duals is None:
        return None
    chances = point[: flat.shape[1]].reshape(n_blocks, n_options)
    chances = np.where(chances > 1e-9, chances, 0)
    chances /= chances.sum(axis=1, keepdims=True)
    return Solution(chances, np.where(duals > 1e-9, duals, 0)[:n_cuts], float(-cost @ point))
