"""Time and memory beside each peer."""

from collections.abc import Iterator

from ..harness import Benchmark, Option, Run, writes
from . import report
from .comparisons import COMPARISONS


@writes("speed")
def compare(run: Run) -> Iterator[str]:
    rows = []
    for name in run.options.only or COMPARISONS:
        for row in COMPARISONS[name](run):
            rows.append(row)
            print(f"{row.work}: {row.result}", flush=True)
    yield f"{report.table(rows)}\n\n{report.hardware()}"


BENCHMARK = Benchmark(
    "speed",
    "Time and memory beside other tools",
    {"speed.md": [compare]},
    # The comparisons share one table, so they are not parts.
    options=[Option("only", None, "comparisons to run", {"nargs": "+", "choices": COMPARISONS})],
)
