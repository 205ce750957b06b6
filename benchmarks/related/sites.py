"""Forecasts of held-out sites that are described by their attributes, beside the meta-analysis."""

import itertools

import numpy as np
import pandas as pd

from sklearn_semrobust.baselines import MetaAnalysisEvaluator

from ..harness import Run, markdown, writes
from ..next_site.experiments import ROLES, Experiment, experiments, logs
from ..next_site.forecasts import beside, fitted, tested

N_SPLITS, MOST_HELD_OUT = 10, 40
N_NOISE, NOISE_SITES, NOISE_SPLITS = 30, 15, 3
GROUPED = {"wallets": ["group"], "gusto": ["group"]}


def one_split(experiment: Experiment, seed: int) -> list[dict]:
    """Every column but the roles describes the site. "blind" is our forecast without them."""
    training, held_out = experiment.split(seed)
    worst, *_, best = training.groupby("arm")["y"].mean().sort_values().index
    X, y = logs(training)
    peer = MetaAnalysisEvaluator(**ROLES).fit(X[["site", "arm"]], y)
    blind, ours = fitted(X[["site", "arm"]], y), fitted(X, y)
    sites = np.random.default_rng(seed).permutation(np.sort(held_out["site"].unique()))
    held_out, rows = held_out[held_out["site"].isin(sites[:MOST_HELD_OUT])], []
    for question, reference in {"arm": None, "lead": worst}.items():
        own = tested(ours, held_out, best, reference)
        others = {
            name: beside(it.forecast(best, reference=reference).draws, own)["crps"]
            for name, it in {"peer": peer, "blind": blind, "undescribed": ours}.items()
        }
        scores = own[["rank"]].assign(data=experiment.name, of=question, **others, ours=own["crps"])
        rows += scores.to_dict("records")
    return rows


def described(experiment: Experiment, columns: list[str] | None = None) -> Experiment:
    table = experiment.table
    constant = table.groupby("site").nunique().max().loc[lambda it: it <= 1].index
    return Experiment(experiment.name, table[["site", "arm", "y", *(columns or constant)]])


def with_noise(experiment: Experiment, seed: int) -> list[dict]:
    """Its training half has `NOISE_SITES`, and each site `N_NOISE` numbers that say nothing."""
    rng, table = np.random.default_rng(seed), experiment.table[["site", "arm", "y"]]
    sites = rng.permutation(np.sort(table["site"].unique()))[: 2 * NOISE_SITES]
    noise = pd.DataFrame(rng.normal(size=(len(sites), N_NOISE)), sites).add_prefix("noise")
    return one_split(Experiment(experiment.name, table.join(noise, on="site", how="inner")), seed)


def summary(scores: pd.DataFrame) -> pd.DataFrame:
    means = scores.assign(rank=(scores["rank"] - 0.5).abs() < 0.4).groupby(["data", "of"]).mean()
    table = {
        "over the meta-analysis": means["ours"] / means["peer"],
        "over ours without attributes": means["ours"] / means["blind"],
        "the same, undescribed": means["undescribed"] / means["blind"],
        "in the 80% interval": means["rank"],
    }
    return pd.DataFrame(table).rename(index={"lead": "effect"})


@writes("related-attributes", "related-noise")
def sites(run: Run) -> tuple[str | None, str | None]:
    if not (run.has("groups") and run.has("sites")):
        return None, None
    real, percent = experiments(run), ["in the 80% interval"]
    cases = [
        described(Experiment.of(name, pd.read_csv(run.options.data / f"groups/{name}.csv.gz")), own)
        for name, own in run.some(GROUPED.items())
    ] + [described(it) for it in real if it.name.startswith("manylabs2")]
    table = summary(run.table(one_split, itertools.product(cases, run.seeds(N_SPLITS))))
    large = [it for it in real if it.n_sites >= 2 * NOISE_SITES]
    noise = summary(run.table(with_noise, itertools.product(large, run.seeds(NOISE_SPLITS))))
    ratios = noise[["over ours without attributes", "the same, undescribed"]].groupby("of")
    found = {
        "geometric mean": ratios.agg(lambda it: np.exp(np.log(it).mean())),
        "highest": ratios.max(),
    }
    noise = pd.concat(found, names=[f"of {len(large)} experiments"])
    return markdown(table, percent=percent), markdown(noise, "{:.3f}")
