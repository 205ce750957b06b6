"""Run a benchmark, and rewrite the tables that doc/ has. With no NAME, list the benchmarks."""

import argparse
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

from .harness import Part, Run, data, page

PRINTED_ONLY = "This was not the full run, so doc/ is unchanged.\n"


@dataclass
class Benchmark:
    """The module `name`, with some tables in `pages` of doc/. It cannot run without `needs`.

    The module has its purpose as its docstring's first line, its parts, and perhaps `OPTIONS`.
    """

    name: str
    pages: Sequence[str] = ()
    needs: Sequence[str] = ()

    def __post_init__(self) -> None:
        module = import_module(f"benchmarks.{self.name}")
        self.purpose = module.__doc__.splitlines()[0]
        self.parts = {name: it for name, it in vars(module).items() if isinstance(it, Part)}
        self.options = getattr(module, "OPTIONS", [])


BENCHMARKS = [
    Benchmark("after_the_forecast"),
    Benchmark("confounding", ["calibration.md"]),
    Benchmark("decisions", needs=["STAR", "voting"]),
    Benchmark("experiments"),
    Benchmark("guardrails", ["learning.md"]),
    Benchmark("interval_coverage"),
    Benchmark("misfit_detection"),
    Benchmark("next_site", ["calibration.md", "learning.md"], needs=["STAR"]),
    Benchmark("off_policy_coverage"),
    Benchmark("online", ["learning.md"]),
    Benchmark("related", ["calibration.md"]),
    Benchmark("shift_test"),
    Benchmark("speed", ["speed.md"]),
    Benchmark("subgroups"),
    Benchmark("targeting", ["learning.md"]),
    Benchmark("unkind_worlds", ["calibration.md"], needs=["STAR"]),
    Benchmark("untidy_logs", needs=["STAR"]),
    Benchmark("voting_graph", needs=["voting"]),
]


def make_parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    add, directory = common.add_argument, os.environ.get("SEMROBUST_DATA") or None
    add("--data", type=Path, default=directory, metavar="DIRECTORY", help="or SEMROBUST_DATA")
    add("--quick", action="store_true", help="a smoke run, which leaves doc/ alone")
    add("--jobs", type=int, default=-1, help="processes (default: one for each core)")

    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    commands = parser.add_subparsers(dest="name", metavar="NAME", title="benchmarks")
    for benchmark in BENCHMARKS:
        needs = f"; needs {', '.join(benchmark.needs)}" if benchmark.needs else ""
        about = f"{benchmark.purpose} ({', '.join(benchmark.pages) or 'printed'}{needs})".replace(
            "%", "%%"
        )
        add = commands.add_parser(benchmark.name, parents=[common], help=about).add_argument
        if len(parts := list(benchmark.parts)) > 1:
            add("--only", dest="parts", nargs="+", choices=parts, help="parts (default: all)")
        for option in benchmark.options:
            add(f"--{option.name}", default=option.default, **option.settings)
    commands.add_parser("all", parents=[common], help="Each of these that has its data")
    return parser


def execute(benchmark: Benchmark, given: argparse.Namespace) -> None:
    defaults = {option.name: option.default for option in benchmark.options}
    options = argparse.Namespace(**{"parts": None} | defaults | vars(given))
    changed = [it for it in benchmark.options if getattr(options, it.name) != it.default]
    full = not options.quick and all(it.same_figures for it in changed)
    for name in options.parts or benchmark.parts:
        print(f"# {benchmark.name}: {name}\n", flush=True)
        with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
            part, run = benchmark.parts[name], Run(options, Path(scratch), full)
            found = part.measure(run)
        texts = zip(part.tables, [found] if isinstance(found, str | None) else found, strict=True)
        tables = {table: text for table, text in texts if text is not None}
        print(*(f"{table}:\n{text}\n" for table, text in tables.items()), sep="\n")
        count = sum(page.fill(page.DOC / file, tables) for file in benchmark.pages if run.full)
        print(f"Tables written to doc/: {count}.\n" if run.full else PRINTED_ONLY)


def main(arguments: list[str] | None = None) -> None:
    parser = make_parser()
    options = parser.parse_args(arguments)
    if options.name is None:
        return parser.print_help()
    if options.data and not options.data.is_dir():
        parser.error(f"--data or SEMROBUST_DATA must name a directory; {options.data} is none.")
    for benchmark in [it for it in BENCHMARKS if options.name in (it.name, "all")]:
        lacking = [data.missing(name, options.data) for name in benchmark.needs]
        obstacles = "; ".join(filter(None, lacking))
        if not obstacles:
            execute(benchmark, options)
        elif options.name == "all":
            print(f"Skipped {benchmark.name}: {obstacles}.\n")
        else:
            parser.error(f"{benchmark.name} cannot run: {obstacles}.")


if __name__ == "__main__":
    main()
