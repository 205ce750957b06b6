"""The tables and the plot of doc/calibration.md."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

from ..harness import Run, markdown, writes
from . import forecasts, worlds
from .dots import dots
from .experiments import experiments, unseen_half

N_SPLITS, N_TRIALS = 10, 200
COLUMNS = {
    ("arm", "peer"): "arm: meta-analysis",
    ("arm", "nothing"): "arm: nothing known",
    ("arm", "contexts"): "arm: contexts",
    ("arm", "status quo"): "arm: status quo",
    ("arm", "own mean plus lead"): "arm: own mean plus lead",
    ("lead", "peer"): "lead: meta-analysis",
    ("lead", "nothing"): "lead: nothing known",
}


@writes("summary")
def held_out(run: Run) -> str:
    real = experiments(run)
    scores = run.table(forecasts.one_split, itertools.product(real, run.seeds(N_SPLITS)))
    scores["forecast"] = [
        COLUMNS[it] for it in zip(scores["question"], scores["known"], strict=True)
    ]

    def by_experiment(values: pd.Series) -> pd.DataFrame:
        means = values.groupby([scores["experiment"], scores["forecast"]]).mean()
        return means.unstack()[list(COLUMNS.values())]

    crps, peers = by_experiment(scores["crps"]), [COLUMNS[asked, "peer"] for asked, _ in COLUMNS]
    ratios = crps / crps[peers].to_numpy()
    summary = {
        "CRPS ratio, geometric mean": np.exp(np.log(ratios).mean()),
        "in the unseen half": np.exp(np.log(ratios.loc[unseen_half(ratios.index)]).mean()),
        "lowest": ratios.min(),
        "highest": ratios.max(),
        "on": ratios.idxmax(),
        "sites above the 10th percentile": by_experiment(scores["rank"] > 0.1)
        .mean()
        .map("{:.1%}".format),
    }
    levels = np.linspace(0, 1, 41)
    shares = [by_experiment(scores["rank"] <= level).mean() for level in levels]
    _plot(pd.DataFrame(shares, levels), run.figures / "calibration.png")
    own = ratios.drop(columns=list(set(peers)))
    dots(own, 1, "CRPS over the meta-analysis's", run.figures / "calibration_experiments.png")
    table = pd.DataFrame(summary)
    table.loc[list(set(peers)), ["lowest", "highest", "on"]] = np.nan
    return markdown(table.rename_axis(f"forecast, {len(real)} experiments"), "{:.3f}")


def _plot(shares: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    titles = {"arm": "The best arm", "lead": "Its lead over the worst"}
    styles = {"meta-analysis": ("#8c8c8c", "--"), "nothing known": ("#0072b2", "-")}
    styles |= {"contexts": ("#009e73", "-."), "status quo": ("#d55e00", ":")}
    for ax, (asked, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        ax.plot([0, 1], [0, 1], color="black", lw=0.5)
        for known, (colour, dashes) in styles.items():
            if (name := f"{asked}: {known}") in shares:
                ax.plot(shares[name], color=colour, ls=dashes, label=known)
        ax.set(title=title, xlabel="Stated share of sites below", xlim=(0, 1), ylim=(0, 1))
        ax.legend(frameon=False)
    figure.axes[0].set_ylabel("Observed share of held-out sites below")
    figure.savefig(path, dpi=100)


@writes("synthetic", "contexts")
def synthetic(run: Run) -> tuple[str, str]:
    sizes = [("normal", k, n) for k, n in itertools.product((3, 10, 50), (50, 1000))]
    sizes += [(shape, k, 1000) for shape in ("skewed", "bad site") for k in (10, 50)]
    jobs = [
        (name, *size, seed)
        for name, size in itertools.product(worlds.WORLDS, run.some(sizes))
        for seed in run.seeds(N_TRIALS if size[1] < 50 else N_TRIALS // 4)
    ]
    found = run.table(worlds.failures, jobs).groupby(
        ["shape", "sites", "rows", "world"], sort=False
    )
    shares = found.mean().map("{:.1%}".format)
    both = (shares["value"] + " / " + shares["lead"]).unstack(sort=False)
    crps = run.table(worlds.contexts_known, zip(run.seeds(30))).mean()
    ratios = (crps / crps["peer"]).drop("peer").rename_axis("known of the site")
    return markdown(both), markdown(ratios.to_frame("CRPS ratio"))
