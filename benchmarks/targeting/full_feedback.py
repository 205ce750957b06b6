"""Learners at held-out sites of data in which every action's reward is known."""

import itertools

import numpy as np
import pandas as pd

from ..harness import Run, markdown, writes
from ..next_site import learners
from ..next_site.experiments import Experiment, filled

N_SPLITS = 8
OURS = {"ours, boosting": {"mechanisms": "boosting"}, "ours, linear": {}}


def band(n_rows: int = 500) -> pd.DataFrame:
    """Treating helps only where one of five contexts is near its middle, at 20 sites."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(20), n_rows)
    table = pd.DataFrame(rng.normal(size=(len(site), 5)), columns=list("abcde")).assign(site=site)
    table["a"] += rng.normal(0, 0.2, 20)[site]
    level = 0.4 + rng.normal(0, 0.05, 20)[site] + 0.05 * table["b"]
    effect = np.where(table["a"].abs() < 0.7, 0.3, -0.3) * rng.normal(1, 0.2, 20)[site]
    lots = rng.random(len(site))
    return table.assign(y_control=1 * (lots < level), y_treat=1 * (lots < level + effect))


def arms_of(table: pd.DataFrame) -> np.ndarray:
    return np.array([it for it in table if it.startswith("y_")])


def logged(training: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """Each row with one arm, drawn at random, and its reward."""
    arms = arms_of(training)
    drawn = np.random.default_rng(seed).integers(len(arms), size=len(training))
    X = training.drop(columns=arms).assign(arm=arms[drawn])
    return X, pd.Series(training[arms].to_numpy()[np.arange(len(X)), drawn], X.index)


def true_rewards(name: str, table: pd.DataFrame, seed: int) -> list[dict]:
    """Half of the sites log an arm at random. The others score each policy exactly."""
    training, held_out = Experiment(name, table).split(seed)
    (X, y), arms = logged(training, seed), arms_of(table)
    policies = {it: learners.learner(**own).fit(X, y).predict for it, own in OURS.items()}
    policies |= learners.peers(X, y)
    policies["best arm"] = lambda rows: np.full(len(rows), y.groupby(X["arm"]).mean().idxmax())
    rows, contexts = [], held_out.drop(columns=[*arms, "site"])
    for learner, policy in policies.items():
        earned = (held_out[arms] * (np.asarray(policy(contexts))[:, None] == arms)).sum(axis=1)
        sites = earned.groupby(held_out["site"]).mean()
        figures = {"mean": sites.mean(), "lowest tenth": sites[sites <= sites.quantile(0.1)].mean()}
        rows.append({"data": name, "learner": learner, **figures})
    return rows


def tables(run: Run) -> dict[str, pd.DataFrame]:
    """Those of `targeting/*.csv.gz`, with their gaps filled, as the peers need."""
    paths = sorted(run.options.data.glob("targeting/*.csv.gz")) if run.has("targeting") else []
    return {it.name.removesuffix(".csv.gz"): filled(pd.read_csv(it)) for it in paths}


@writes("targeting")
def held_out(run: Run) -> str:
    run.installed("econml")  # Without it, the table lacks two peers.
    named = {"band": band(run.size(500, 40))} | ({} if run.quick else tables(run))
    jobs = ((*it, seed) for it, seed in itertools.product(named.items(), run.seeds(N_SPLITS)))
    found = run.table(true_rewards, jobs).groupby(["learner", "data"], sort=False).mean()
    cells = found["mean"].map("{:.3f}".format) + found["lowest tenth"].map(" ({:.3f})".format)
    return markdown(cells.unstack(sort=False))
