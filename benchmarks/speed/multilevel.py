"""The time to fit the multilevel model: beside lme4, and as one dimension grows tenfold.

`lmer` needs an `Rscript` with lme4 on `PATH`. In the other rows, 10 is linear growth.
"""

import os
import subprocess
from collections.abc import Callable, Iterator

import pandas as pd
from sklearn.utils import Bunch

from ..harness import Run, markdown, writes
from . import problems, work
from .comparisons import KINDS, Row, row, timed
from .measuring import Measurement, hardware

LMER = """
logs <- transform(read.csv(file("stdin")), site = factor(site), arm = factor(arm))
invisible(loadNamespace("lme4"))
cat(system.time(lme4::lmer({formula}, logs))[["elapsed"]])
"""


@writes("model")
def model(run: Run) -> str:
    return f"{markdown(pd.DataFrame([*beside_lmer(run), *growth(run)]))}\n\n{hardware()}"


def fits(run: Run, data: Bunch) -> list[Measurement]:
    return [timed(run, work.fit_bounds, data, kind=kind) for kind in KINDS]


def beside_lmer(run: Run) -> Iterator[Row]:
    if run.installed_in_r("lme4"):
        n_rows, n_sites, n_slopes = run.size((50_000, 50, 5), (1000, 5, 1))
        data = problems.varying_slopes(n_rows, n_sites, n_slopes)
        name = f"{n_rows:,} rows, {n_sites} sites, {n_slopes} varying slopes"
        yield row(name, "`lmer`", fits(run, data), [lmer_seconds(data)])


def lmer_seconds(data: Bunch) -> float:
    slopes = " + ".join(data.X.columns.drop(["arm", "site"]))
    formula = f"y ~ arm * ({slopes}) + (1 + {slopes} || site) + (1 + {slopes} || site:arm)"
    seconds = subprocess.check_output(
        ["Rscript", "-e", LMER.format(formula=formula).strip().replace("\n", "; ")],
        input=data.X.assign(y=data.y).to_csv(index=False),
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        text=True,
    )
    return float(seconds)


def growth(run: Run) -> Iterator[Row]:
    def tenfold(name: str, count: int, make: Callable[[int], Bunch]) -> Row:
        many, few = fits(run, make(10 * count)), fits(run, make(count))
        return row(name.format(f"{10 * count:,}"), f"{count}", many, [it.seconds for it in few])

    shape, count = run.size((20_000, 50, 5), (1000, 5, 2)), run.size(10, 1)
    yield tenfold("{} contexts", count, lambda it: problems.many_contexts(*shape, it))
    yield tenfold("A context of {} levels", max(count, 2), lambda it: problems.levels(*shape, it))
    yield tenfold("{} sites", run.size(500, 5), lambda it: problems.varying_slopes(100 * it, it, 2))
