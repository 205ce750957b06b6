"""Run a benchmark, and rewrite its tables in doc/. With no NAME, list the benchmarks."""

import argparse
import os
import tempfile
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

from .harness import Benchmark, Run, data, page

NAMES = (
    "decisions",
    "experiments",
    "held_out_sites",
    "interval_coverage",
    "misfit_detection",
    "next_site",
    "off_policy_coverage",
    "shift_test",
    "speed",
    "voting_graph",
)
BENCHMARKS: list[Benchmark] = [import_module(f"benchmarks.{name}").BENCHMARK for name in NAMES]


def make_parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    add = common.add_argument
    add(
        "--data",
        type=Path,
        default=os.environ.get("SEMROBUST_DATA") or None,
        metavar="DIRECTORY",
        help="holds the real trials (default: SEMROBUST_DATA)",
    )
    add("--quick", action="store_true", help="a smoke run, which leaves doc/ alone")
    add("--jobs", type=int, default=-1, help="processes (default: one for each core)")

    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    commands = parser.add_subparsers(dest="name", metavar="NAME", title="benchmarks")
    for benchmark in BENCHMARKS:
        needs = f"; needs {', '.join(benchmark.needs)}" if benchmark.needs else ""
        about = f"{benchmark.purpose} ({', '.join(benchmark.pages)}{needs})"
        command = commands.add_parser(
            benchmark.name, parents=[common], help=about, description=about
        )
        add = command.add_argument
        if len(parts := list(benchmark.parts)) > 1:
            add("--only", dest="parts", nargs="+", choices=parts, help="parts (default: all)")
        for option in benchmark.options:
            add(f"--{option.name}", default=option.default, help=option.help, **option.settings)
    commands.add_parser("all", parents=[common], help="Each of these that has its data")
    return parser


def execute(benchmark: Benchmark, given: argparse.Namespace) -> None:
    defaults = {option.name: option.default for option in benchmark.options}
    options = argparse.Namespace(**{"parts": None} | defaults | vars(given))
    full = not options.quick and all(
        option.same_figures or getattr(options, option.name) == option.default
        for option in benchmark.options
    )
    for name in options.parts or benchmark.parts:
        print(f"# {benchmark.name}: {name}\n", flush=True)
        file, part = benchmark.parts[name]
        with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
            run = Run(options, Path(scratch), full)
            texts = zip(part.tables, part.measure(run), strict=True)
            tables = {table: text for table, text in texts if text is not None}
        for table, text in tables.items():
            print(f"{table}:\n{text}\n")
        if run.full and tables:
            page.fill(page.DOC / file, tables)
            print(f"Wrote {', '.join(tables)} in doc/{file}.\n", flush=True)
        else:
            print(f"Left doc/{file} as it is: this was not the full run.\n", flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = make_parser()
    options = parser.parse_args(arguments)
    if options.name is None:
        parser.print_help()
        return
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
