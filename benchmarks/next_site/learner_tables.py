"""The tables of doc/learning.md."""

import itertools

import pandas as pd

from ..harness import Run, markdown, writes
from . import learners, shifting_effects
from .experiments import experiments

N_SPLITS, N_SEARCHES = 5, 1
VARIABLES = [*(f"X{number}" for number in range(9)), "Y"]


@writes("free", "charged")
def learning(run: Run) -> tuple[str, str]:
    run.installed("econml")  # Without it, the tables lack two peers.
    jobs = itertools.product(experiments(run), run.seeds(N_SPLITS))
    gains = run.table(learners.one_split, jobs).groupby("experiment").mean()
    gains.insert(2, "difference", gains["ours"] - gains["best arm"])
    gains = pd.concat([gains.mean().to_frame("**mean**").T, gains]).rename_axis("experiment")
    charged = gains.iloc[:, 3:].rename(columns=lambda name: name.removeprefix("charged: "))
    return markdown(gains.iloc[:, :3], "{:z.3f}"), markdown(charged, "{:z.3f}")


@writes("searching")
def searching(run: Run) -> str:
    jobs = itertools.product(experiments(run), run.seeds(N_SEARCHES))
    gains = run.table(learners.tuned, jobs).groupby("experiment").mean()
    gains["difference"] = gains["searched"] - gains["default"]
    summary = gains.agg(["mean", "min", "max"]).rename_axis("over the experiments")
    return markdown(summary, "{:z.3f}")


@writes("signs", "regret")
def robustness(run: Run) -> tuple[str, str]:
    run.installed("econml")  # Without it, the tables lack two peers.
    jobs = itertools.product(run.some([0.0, 0.5]), run.seeds(20))
    gains = run.table(shifting_effects.sign_changes, jobs)
    gains = gains.groupby(["learner", "level"], sort=False).mean().unstack(sort=False)
    gains = gains.swaplevel(axis=1).sort_index(axis=1)
    gains.columns = [f"base rates ± {level:g}: {figure}" for level, figure in gains.columns]
    jobs = itertools.product(run.some(VARIABLES), run.seeds(5))
    regrets = run.table(shifting_effects.regret, jobs).groupby("shifted")
    means, highest = (it.map("{:z.3f}".format) for it in (regrets.mean(), regrets.max()))
    return markdown(gains, "{:z.3f}"), markdown(means + " (" + highest + ")")


@writes("noise", "failures")
def honesty(run: Run) -> tuple[str, str]:
    sets = ["box", "hull", "ellipsoid"]
    jobs = itertools.product(sets, run.some([2, 20, 80]), [False, True], run.seeds(30))
    found = run.table(shifting_effects.pure_noise, jobs).groupby(["reward", "arms", "set"])["found"]
    share = found.agg(lambda values: (values > 0.005).mean()).map(" ({:.0%})".format)
    noise = (found.mean().map("{:z.3f}".format) + share).unstack()[sets]
    sizes = run.some([(4, 200), (10, 100), (30, 300)])
    cases = itertools.product(run.some([2, 10]), sizes, [False, True], run.seeds(50))
    jobs = ((n_arms, *size, *rest) for n_arms, size, *rest in cases)
    below = run.table(shifting_effects.learned_failures, jobs)
    below = below.groupby(["sites", "rows", "problem"], sort=False)["below"].mean()
    return markdown(noise), markdown(below.unstack(sort=False), "{:.1%}")
