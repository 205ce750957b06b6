"""Drawing one benchmark problem: its ranges, its action lines and its scales."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ._equations import (
    ACTION,
    ACTIONS,
    PARENTS,
    Equations,
    Values,
    context_average,
    parameter_ranges,
    variable_of,
)

PILOT_ROWS = 2**14


@dataclass(frozen=True)
class Family:
    """The environments that a problem allows."""

    equations: Equations
    ranges: pd.DataFrame  # lower, base and upper by parameter
    reward_range: tuple[float, float]


def draw_family(
    variant: str, uncertain: Collection[str], amount: float, rng: np.random.Generator
) -> Family:
    full = pd.DataFrame(parameter_ranges(variant), index=["lower", "upper"]).T
    full.insert(1, "base", rng.uniform(full["lower"], full["upper"]))
    full.loc[[f"X5:{action}" for action in ACTIONS], "base"] = 0.0
    steepness = rng.uniform(0.4, 0.7, size=2)
    is_uncertain = full.index.map(variable_of).isin(uncertain)

    def shrunk(share: float) -> pd.DataFrame:
        offsets = full.sub(full["base"], axis=0).mul(share * is_uncertain, axis=0)
        return offsets.add(full["base"], axis=0)

    # Each pilot row comes from its own corner of the ranges, where values are most extreme.
    at_upper = rng.random((len(full), PILOT_ROWS)) < 0.5
    noise = {name: rng.standard_normal(PILOT_ROWS) for name in PARENTS}
    actions = {ACTION: rng.integers(len(ACTIONS), size=PILOT_ROWS)}

    def corners(ranges: pd.DataFrame) -> Values:
        ends = np.where(at_upper, ranges[["upper"]], ranges[["lower"]])
        return dict(zip(ranges.index, ends, strict=True))

    # Scales ignore `amount`, so that a larger amount only adds environments.
    equations = _fix_constants(variant, steepness, actions, corners(shrunk(1.0)), noise)
    ranges = shrunk(amount)
    rewards = equations.simulate(PARENTS, actions, corners(ranges), noise)["Y"]
    return Family(equations, ranges, (float(rewards.min()), float(rewards.max())))


def _fix_constants(
    variant: str, steepness: np.ndarray, values: Values, parameters: Values, noise: Values
) -> Equations:
    """Walk down the graph, and set each variable's constants from its parents' pilot rows."""
    if variant == "binary":
        # Between the four values that the average of three binary contexts can take.
        return Equations(variant, *_triangle(np.array([1, 3, 5]) / 6, steepness), {})
    equations = Equations(variant, (), (), {})
    for name in PARENTS:
        if name == "X5":
            vertices = np.quantile(context_average(values), [0.2, 0.5, 0.8])
            equations = Equations(variant, *_triangle(vertices, steepness), equations.scales)
        raw = equations.raw(name, values, parameters, noise[name])
        is_sine = name == "Y" and variant == "sine"
        scale = (-1.0, 1.0) if is_sine else (float(raw.min()), float(raw.max()))
        equations = replace(equations, scales={**equations.scales, name: scale})
        values = equations.simulate([name], values, parameters, noise)
    return equations


def _triangle(
    vertices: np.ndarray, steepness: np.ndarray
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Slopes and intercepts of a V and of a line across it, so that each is on top somewhere."""
    left, middle, right = vertices
    falling, rising = -steepness[0], steepness[1]
    bottom = 0.5
    top_left, top_right = bottom + falling * (left - middle), bottom + rising * (right - middle)
    across = (top_right - top_left) / (right - left)
    intercepts = bottom - falling * middle, top_left - across * left, bottom - rising * middle
    return tuple(map(float, (falling, across, rising))), tuple(map(float, intercepts))
