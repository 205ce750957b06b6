"""The paper's experiments and ours, beside other methods."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from ..harness import Benchmark, Option, Run, page, writes
from . import econml_learners, plan, report, runner
from .settings import Settings

PAGE = "benchmarks.md"


@writes(*report.NAMES)
def compare(run: Run) -> Iterator[str | None]:
    options = run.options
    settings, names = Settings(options.cache, options.data), list(plan.EXPERIMENTS)
    if run.quick:
        settings, names = plan.quick(Settings(run.scratch, options.data)), list(plan.QUICK)
    if options.only:
        names = [name for given in options.only for name in plan.GROUPS.get(given, [given])]
    due = {}
    for name in [] if options.report else names:
        if obstacle := plan.obstacle(name, settings):
            print(f"Skipped {name}: {obstacle}.")
        else:
            due[name] = plan.EXPERIMENTS[name]
    if not econml_learners.available():
        print("Skipped DRPolicyTree and DRPolicyForest: they need the `benchmark` extra.")
    runner.run(due, settings, options.jobs)
    records, times = runner.collect(list(plan.EXPERIMENTS), settings)
    if records.empty:
        raise SystemExit(f"No trial has finished in {settings.cache}, so there is no report.")
    finished = runner.finished(plan.EXPERIMENTS, settings) if run.full else set()
    whole = report.write(records, times, page.DOC / PAGE, settings.cache, finished)
    if run.full:
        print(f"Wrote {settings.cache / PAGE}, which also has the incomplete tables.")
    yield from map(whole.get, report.NAMES)


# A table is written only once the cache has all its trials, so no option changes a figure.
_option = partial(Option, same_figures=True)
_CHOICES = {"nargs": "+", "choices": [*plan.GROUPS, *plan.EXPERIMENTS], "metavar": "NAME"}
BENCHMARK = Benchmark(
    "experiments",
    "Bias and regret beside other methods, as in the paper",
    {PAGE: [compare]},
    options=[
        _option("only", None, "experiments, or main or hull", _CHOICES),
        _option("report", False, "only report the finished trials", {"action": "store_true"}),
        _option("cache", page.DOC.parent / ".benchmark_cache", "keeps the trials", {"type": Path}),
    ],
)
