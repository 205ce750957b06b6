"""The paper's experiments and ours, beside other methods."""

from functools import partial
from pathlib import Path

from ..harness import Option, Run, page, writes
from . import econml_learners, plan, report, runner
from .settings import Settings
from .tables import TABLES

CACHE = page.DOC.parent / ".benchmark_cache"
# A table is printed only once the cache has all its trials, so no option changes a figure.
_option = partial(Option, same_figures=True)
OPTIONS = [
    _option("only", None, nargs="+", choices=list(plan.EXPERIMENTS), metavar="NAME"),
    _option("report", False, action="store_true", help="run nothing; report the finished trials"),
    _option("cache", CACHE, type=Path, help="results of the full run"),
]


@writes(*TABLES)
def compare(run: Run) -> list[str | None]:
    options = run.options
    settings, names = Settings(options.cache, options.data), list(plan.EXPERIMENTS)
    if run.quick:
        settings, names = plan.quick(Settings(run.scratch, options.data)), list(plan.QUICK)
    due = {}
    for name in [] if options.report else options.only or names:
        if obstacle := plan.obstacle(name, settings):
            print(f"Skipped {name}: {obstacle}.")
        else:
            due[name] = plan.EXPERIMENTS[name]
    if not econml_learners.available():
        print("Skipped DRPolicyTree and DRPolicyForest: they need the `benchmark` extra.")
    runner.run(due, settings, options.jobs)
    records = runner.collect(list(plan.EXPERIMENTS), settings)
    if records.empty:
        raise SystemExit(f"No trial has finished in {settings.cache}, so there is no report.")
    finished = runner.finished(plan.EXPERIMENTS, settings) if run.full else set()
    whole = report.write(records, settings.cache, finished)
    if run.full:
        print(
            f"Wrote {settings.cache / report.TEMPLATE.name}, which also has the incomplete tables."
        )
    return [whole.get(name) for name in TABLES]
