"""Judge forecasts and policies at new sites. A full run of a part rewrites its tables in doc/."""

import argparse
import os
import tempfile
from pathlib import Path

from ..page import fill
from . import forecast_tables, learner_tables
from .report import Run

DOC = Path(__file__).resolve().parents[2] / "doc"
PAGES = {
    "calibration.md": [
        forecast_tables.held_out,
        forecast_tables.synthetic,
        forecast_tables.agreement,
        forecast_tables.speed,
    ],
    "learning.md": [
        learner_tables.learning,
        learner_tables.searching,
        learner_tables.robustness,
        learner_tables.honesty,
    ],
}
PARTS = {part.__name__: (page, part) for page, parts in PAGES.items() for part in parts}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.next_site", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=os.environ.get("SEMROBUST_DATA") or None, help="trials' files")
    add("--only", nargs="+", choices=PARTS, help="parts to run")
    add("--quick", action="store_true", help="one split of STAR, and one trial of each world")
    add("--jobs", type=int, default=-1, help="processes")
    options = parser.parse_args(arguments)
    # A partial run must not replace the pages' results with fewer.
    full = not options.quick and options.data is not None and (options.data / "sites").is_dir()
    with tempfile.TemporaryDirectory() as scratch:
        figures = DOC / "figures" if full else Path(scratch)
        run = Run(options.data, figures, options.quick, 1 if options.quick else options.jobs)
        for page, part in map(PARTS.get, options.only or PARTS):
            tables = part(run)
            print(*tables.values(), sep="\n\n", end="\n\n", flush=True)
            if full:
                fill(DOC / page, tables)


if __name__ == "__main__":
    main()
