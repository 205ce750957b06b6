"""The tables of doc/learning.md."""

import itertools

import pandas as pd

from ..harness import Run, markdown, writes
from . import learners, shifting_effects
from .experiments import experiments, unseen_half

N_SPLITS, N_SEARCHES = 5, 1
TIE = 0.005


@writes("gains")
def learning(run: Run) -> str:
    run.installed("econml")  # Without it, the table lacks two peers.
    jobs = itertools.product(experiments(run), run.seeds(N_SPLITS))
    gains = run.table(learners.one_split, jobs).groupby("experiment").mean()
    peers = gains.drop(columns=["ours", "charged: ours"])
    ours = pd.DataFrame({it: gains["charged: ours" if ":" in it else "ours"] for it in peers})
    leads = ours - peers
    table = {"our gain": ours.mean(), "theirs": peers.mean()}
    table["our lead in the unseen half"] = leads.loc[unseen_half(leads.index)].mean()
    table |= {"ahead": (leads > TIE).sum(), "behind": (leads < -TIE).sum()}
    table |= {"lowest lead": leads.min(), "on": leads.idxmin()}
    return markdown(pd.DataFrame(table).rename_axis(f"beside, {len(gains)} experiments"), "{:z.3f}")


@writes("searching")
def searching(run: Run) -> str:
    jobs = itertools.product(experiments(run), run.seeds(N_SEARCHES))
    gains = run.table(learners.tuned, jobs).groupby("experiment").mean()
    gains["difference"] = gains["searched"] - gains["default"]
    summary = gains.agg(["mean", "min", "max"]).rename_axis("over the experiments")
    return markdown(summary, "{:z.3f}")


@writes("signs")
def robustness(run: Run) -> str:
    run.installed("econml")  # Without it, the tables lack two peers.
    jobs = itertools.product(run.some([0.0, 0.5]), run.seeds(20))
    gains = run.table(shifting_effects.sign_changes, jobs)
    gains = gains.groupby(["learner", "level"], sort=False).mean().unstack(sort=False)
    gains = gains.swaplevel(axis=1).sort_index(axis=1)
    gains.columns = [f"base rates ± {level:g}: {figure}" for level, figure in gains.columns]
    return markdown(gains, "{:z.3f}")


@writes("noise", "failures")
def honesty(run: Run) -> tuple[str, str]:
    sets = ["box", "hull", "ellipsoid"]
    jobs = itertools.product(sets, run.some([2, 20, 80]), [False, True], run.seeds(30))
    found = run.table(shifting_effects.pure_noise, jobs).groupby(["reward", "arms", "set"])["found"]
    share = found.agg(lambda values: (values > 0.005).mean()).map(" ({:.0%})".format)
    noise = (found.mean().map("{:z.3f}".format) + share).unstack()[[*sets, "ellipsoid, boosting"]]
    sizes = run.some([(4, 200), (10, 100), (30, 300)])
    cases = itertools.product(run.some([2, 10]), sizes, [False, True], run.seeds(50))
    jobs = ((n_arms, *size, *rest) for n_arms, size, *rest in cases)
    below = run.table(shifting_effects.learned_failures, jobs)
    below = below.groupby(["sites", "rows", "mechanisms", "problem"], sort=False)["below"].mean()
    return markdown(noise), markdown(below.unstack(sort=False), "{:.1%}")
