"""The expected value of a pilot, by its size."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from ..._inputs.environments.descriptions import read_description
from ..._inputs.messages import check_count, one_or_several, warn_once
from ..._sets.ellipsoid.draws import world_models
from ..._state import Floats, mixed_draws
from ..fit import Fit, Fits, for_each
from ..forecasts import Forecasts, Question
from .information import signals
from .table import named_policies

COLUMNS = ["gain", "share", "chance_of_switch"]
# In each world, for the noise that is not integrated exactly.
N_PILOTS = 4


def pilot_table(
    fits: Fits, policies: object, sizes: object, environment: object, seed: int
) -> pd.DataFrame:
    named, counts = named_policies(policies), one_or_several(sizes)
    if len(named) < 2:
        raise ValueError("A pilot serves a choice, so policies needs two or more. Add another.")
    for size in counts or [sizes]:
        check_count("Each of sizes", size, len(named))
    each = for_each(fits, lambda fit: _worlds(fit, named.values(), environment, seed))
    pilots = Pilots(*(each[0] if len(each) == 1 else _mixed(each)), seed)
    table = pd.DataFrame(map(pilots.figures, counts), pd.Index(counts, name="size"), COLUMNS)
    table.attrs = {"choice": list(named)[pilots.choice], "perfect_gain": pilots.perfect_gain}
    return table


def _worlds(
    fit: Fit, policies: Iterable[object], environment: object, seed: int
) -> tuple[Floats, Floats]:
    """The policies' values and the `signals`, with a row for each world."""
    forecasts = Forecasts(fit, seed)
    sem, description = forecasts.sem, forecasts.target
    if environment is not None:
        description = read_description(sem.schema, sem.attributes, environment, "environment")
    values = [forecasts.value(Question(it), description) for it in policies]
    due = (it.cautions + forecasts.mismatches(it, even=False) + it.on_rows() for it in values)
    warn_once(caution for cautions in due for caution in cautions)
    draws, objective = np.column_stack([it.draws() for it in values]), values[0].objective
    models = world_models(objective.sem, seed)
    return draws, signals(objective, [it.answer.policy for it in values], models, description)


def _mixed(each: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Graphs share no coefficients, so the pilot shows the values, with their mean noise."""
    slopes = [
        np.linalg.lstsq(seen - seen.mean(0), own - own.mean(0), 1e-8)[0] for own, seen in each
    ]
    sizes, axes = np.linalg.eigh(np.mean([it.T @ it for it in slopes], axis=0))
    kept, values = sizes > 1e-12 * sizes.max(), mixed_draws([own for own, _ in each])
    return values, np.column_stack(
        [0 * values[:, 0], values @ axes[:, kept] / np.sqrt(sizes[kept])]
    )


class Pilots:
    """From the policies' `values` and the `signals`, which both have a row for each world.

    The signals' principal scores u have unit variance, and eigenvalues k. A pilot of n rows has the
    reliability ``r = n k / (1 + n k)`` for each, so its best linear estimate of u is ``r u`` plus
    a noise of variance ``r (1 - r)``.
    """

    def __init__(self, values: Floats, signals: Floats, seed: int) -> None:
        self.choice, self.seed = int(values.mean(axis=0).argmax()), seed
        leads = np.delete(values - values[:, [self.choice]], self.choice, axis=1)
        # The likeliest rival comes first, since its noise is the one that is integrated exactly.
        self.leads = leads[:, np.argsort(-leads.clip(0).mean(axis=0), kind="stable")]
        self.perfect_gain = float(leads.max(axis=1).clip(0).mean())
        signals = signals - signals.mean(axis=0)
        strengths, axes = np.linalg.eigh(signals.T @ signals / len(signals))
        kept = strengths > 1e-14 * strengths.max()
        self.strengths = strengths[kept]
        self.scores = signals @ (axes[:, kept] / np.sqrt(self.strengths))
        # Beside the leads stands the level, on which they depend behind a link.
        wanted = np.column_stack([self.leads, values.mean(axis=1)])
        wanted = wanted / np.maximum(np.ptp(wanted, axis=0), 1e-300)
        self.loadings = self.scores.T @ (wanted - wanted.mean(axis=0)) / len(values)

    def figures(self, size: int) -> tuple[float, float, float]:
        if not (self.perfect_gain > 0 and len(self.strengths)):
            return 0.0, 0.0, 0.0
        reliability = 1 / (1 + 1 / (size * self.strengths[:, None]))
        noise = np.sqrt(reliability * (1 - reliability)) * self.loadings
        root = np.asarray(np.linalg.qr(noise, mode="r"))
        linear = np.tile((self.scores @ (reliability * self.loadings)).T, N_PILOTS)
        linear += root[1:].T @ _normals(len(root), len(self.leads), self.seed)[1:]
        # Each estimate is now a line in the first noise. So are the leads' products with the part
        # of the level that this noise leaves alone.
        slopes = root[0][:, None] + 0 * linear
        level = root[0, 0] * linear[-1] - root[0, -1] * linear[0]
        level /= max(np.hypot(*root[0, [0, -1]]), 1e-300)
        fixed = np.vstack([np.ones(len(level)), linear, linear[:-1] * level])
        moving = np.vstack([np.zeros(len(level)), slopes, slopes[:-1] * level])
        leads = np.tile(self.leads.T, N_PILOTS)
        fitted = leads @ fixed.T @ np.linalg.pinv(fixed @ fixed.T + moving @ moving.T, 1e-12)
        chances = _chances_of_highest(fitted @ fixed, fitted @ moving)
        if (gain := float((chances * leads).sum(axis=0).mean())) <= 0:
            return 0.0, 0.0, 0.0  # the best rule that was found is never to switch
        return gain, gain / self.perfect_gain, float(chances.sum(axis=0).mean())


def _chances_of_highest(heights: Floats, slopes: Floats) -> Floats:
    """That each row's ``height + slope * e`` is above the others and 0, for a standard normal e."""
    heights, slopes = (np.vstack([0 * it[0], it]) for it in (heights, slopes))
    chances = []
    for own in range(1, len(heights)):
        low, high = np.full(heights.shape[1], -np.inf), np.full(heights.shape[1], np.inf)
        for other in (it for it in range(len(heights)) if it != own):
            gap, rise = heights[other] - heights[own], slopes[own] - slopes[other]
            # A tie goes to the earlier one.
            beaten = np.where((gap > 0) | ((gap == 0) & (other < own)), np.inf, -np.inf)
            crossing = np.divide(gap, rise, out=beaten, where=rise != 0)
            low = np.where(rise >= 0, np.maximum(low, crossing), low)
            high = np.where(rise < 0, np.minimum(high, crossing), high)
        chances.append((ndtr(high) - ndtr(low)).clip(0))
    return np.array(chances)


@lru_cache(2)
def _normals(size: int, n_worlds: int, seed: int) -> Floats:
    """Sobol's points, shifted anew in each world. Callers must not change them."""
    points = qmc.Sobol(size, seed=seed).random(N_PILOTS).T[..., None]
    shifts = np.random.default_rng([seed, 5]).random((size, 1, n_worlds))
    return ndtri(((points + shifts) % 1).clip(1e-12)).reshape(size, -1)
