"""The tables of the unkind worlds.

Errors are the bias of the mean treatment effect, and its root mean squared error, in standard
deviations of the reward. A world is biased if its mean error exceeds both 0.02 and three Monte
Carlo errors, and too high if over 15% of new sites fall below the unwarned 10th percentiles. It is
reckless if the learner picks harm over 5 points more often than the plain difference does. Chance
fails many worlds in 10 trials, so those get 30 fresh ones, which decide.
"""

from collections.abc import Callable
from itertools import product

import pandas as pd

from ..harness import Run, markdown, writes
from .trials import METHODS, PROMISES, one_trial, summarise
from .worlds import WORLDS, World

# A world that fails its first trials gets fresh ones, since chance alone fails some of so many.
FIRST_TRIALS, FRESH_TRIALS = 10, 30
FACTORS = list(World._fields)


@writes("unkind-errors", "unkind-tails", "unkind-failures")
def truths(run: Run) -> tuple[str, str, str]:
    worlds = run.size(WORLDS, WORLDS[::41])
    first = run.table(one_trial, product(worlds, run.seeds(FIRST_TRIALS)))
    suspects = [World(*it) for it in summarise(first).query("fails").index]
    seeds = [FIRST_TRIALS + seed for seed in run.seeds(FRESH_TRIALS)]
    fresh = run.table(one_trial, product(suspects or worlds[:1], seeds))
    return _errors(first), _tails(first), _failures(summarise(fresh), len(worlds))


def _by_factor(trials: pd.DataFrame, figures: Callable[[pd.DataFrame], dict]) -> pd.DataFrame:
    """A row for each level of each factor, over all the other factors, and one for all worlds."""
    rows = {
        f"{factor}: {level}": figures(own)
        for factor in FACTORS
        for level, own in trials.groupby(factor, sort=False)
    }
    return pd.DataFrame(rows | {"all": figures(trials)}).T.rename_axis("worlds")


def _errors(trials: pd.DataFrame) -> str:
    scale = trials.groupby(FACTORS)["variance"].transform("mean") ** 0.5

    def figures(own: pd.DataFrame) -> dict[str, str]:
        errors = {method: own[f"error: {method}"] / scale[own.index] for method in METHODS}
        return {
            name: f"{it.mean():+z.3f} ({(it**2).mean() ** 0.5:.3f})" for name, it in errors.items()
        }

    return markdown(_by_factor(trials, figures))


def _tails(trials: pd.DataFrame) -> str:
    def figures(own: pd.DataFrame) -> dict[str, float]:
        return {
            "fits that warn": own["warned"].mean(),
            "below ours, unwarned": own.loc[~own["warned"], "below: ours"].mean(),
            "below the meta-analysis's": own["below: meta-analysis"].mean(),
            "we pick harm": own["harmful: ours"].mean(),
            "the plain difference does": own["harmful: plain difference"].mean(),
            "rows that we harm": own["rows harmed"].mean(),
        }

    return markdown(_by_factor(trials, figures), "{:.0%}")


def _failures(worlds: pd.DataFrame, count: int) -> str:
    """A row for each reward and kind of sites that breaks a promise, with the worlds that do."""
    shown = {
        "biased": lambda it: f"{it['error: ours']:+.3f}",
        "too high": lambda it: f"{it['below: ours']:.0%}",
        "reckless": lambda it: (
            f"{it['harmful: ours']:.0%} against {it['harmful: plain difference']:.0%}"
        ),
    }
    rows = []
    for promise in PROMISES:
        for (reward, sites), own in worlds[worlds[promise]].groupby(FACTORS[:2], sort=False):
            cases = [
                f"{sizes}, {logging}: {shown[promise](row)}"
                for (*_, sizes, logging), row in own.iterrows()
            ]
            rows.append((promise, reward, sites, "; ".join(cases)))
    table = pd.DataFrame(rows, columns=["fault", "reward", "sites", "worlds, with the figure"])
    counts = ", ".join(f"{worlds[promise].sum()} {promise}" for promise in PROMISES)
    return f"Of {count} worlds, {worlds['fails'].sum()} fail: {counts}.\n\n{markdown(table)}"
