"""Run the experiments, and write their tables and figures."""

import argparse
import os
import tempfile
from pathlib import Path

from . import econml_learners, plan, report, runner
from .settings import Settings

ROOT = Path(__file__).resolve().parents[2]
PAGE = ROOT / "doc" / "benchmarks.md"


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.experiments", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="one small trial of each kind; leaves doc/ alone")
    add("--jobs", type=int, default=-1, help="processes (default: one for each core)")
    names = [*plan.GROUPS, *plan.EXPERIMENTS]
    add("--only", nargs="+", choices=names, metavar="NAME", help="experiments, or main or hull")
    add("--report", action="store_true", help="run nothing, and report the finished trials")
    add("--data", type=Path, default=os.environ.get("SEMROBUST_DATA") or None, help="trials' files")
    add("--cache", type=Path, default=ROOT / ".benchmark_cache", help="results of the full run")
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    with tempfile.TemporaryDirectory() as scratch:
        settings, names = Settings(options.cache, options.data), list(plan.EXPERIMENTS)
        if options.quick:
            settings, names = plan.quick(Settings(Path(scratch), options.data)), list(plan.QUICK)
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
        finished = set() if options.quick else runner.finished(plan.EXPERIMENTS, settings)
        replaced = report.write(records, times, PAGE, settings.cache, finished)
        if not options.quick:
            print(f"Wrote {settings.cache / PAGE.name}, and {len(replaced)} tables in {PAGE}.")


if __name__ == "__main__":
    main()
