"""Running one piece of work in a process of its own."""

import multiprocessing
import os
import pickle
import platform
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

from sklearn.utils import Bunch
from threadpoolctl import threadpool_limits

from . import work

PATIENCE = 600
# Short work is repeated for up to this many seconds and runs, and the fastest run counts.
REPEAT_SECONDS, MOST_RUNS = 3, 5


@dataclass(frozen=True)
class Measurement:
    """`megabytes` is how far the peak resident memory rose after the imports, table included."""

    seconds: float
    megabytes: float = float("nan")
    facts: dict = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    finished: bool = True


def measure(
    prepare: Callable, data: Bunch, *, repeat: bool, threads: int | None = 1, **arguments
) -> Measurement:
    """With None for `threads`, each library has its default."""
    # The server has only imported the libraries, so each of its children starts clean.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, work.__name__])
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "logs.pickle")
        with path.open("wb") as file:
            pickle.dump(data, file, protocol=5)
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(
            target=_run, args=(sender, prepare, path, repeat, threads, arguments)
        )
        process.start()
        sender.close()
        try:
            if not receiver.poll(PATIENCE):
                return Measurement(PATIENCE, finished=False)
            return receiver.recv()
        except EOFError:
            raise RuntimeError(f"{prepare.__name__} failed; its traceback is above.") from None
        finally:
            process.kill()
            process.join()


def _run(
    sender, prepare: Callable, path: Path, repeat: bool, threads: int | None, arguments: dict
) -> None:
    with warnings.catch_warnings(record=True) as caught:
        before = _peak_megabytes()
        with path.open("rb") as file:
            call = prepare(pickle.load(file), **arguments)
        runs, peaks = [], []
        with threadpool_limits(threads):
            while not runs or (repeat and len(runs) < MOST_RUNS and sum(runs) < REPEAT_SECONDS):
                start = time.perf_counter()
                result = call()
                runs.append(time.perf_counter() - start)
                peaks.append(_peak_megabytes() - before)
    facts = result if isinstance(result, dict) else {}
    sender.send(Measurement(min(runs), peaks[0], facts, tuple(str(w.message) for w in caught)))


def _peak_megabytes() -> float:
    import resource  # Windows lacks it, and can still run the other benchmarks.

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def import_times(modules: list[str], runs: int) -> list[Measurement]:
    """Import each in new interpreters, in turns. Bytecode is cached, as it is once installed."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    script = "import time; t = time.perf_counter(); import {}; print(time.perf_counter() - t)"

    def seconds(module: str) -> float:
        command = [sys.executable, "-c", script.format(module)]
        return float(subprocess.check_output(command, env=environment))

    times = [[seconds(module) for module in modules] for _ in range(runs)]
    return [Measurement(min(own)) for own in zip(*times, strict=True)]


def hardware() -> str:
    described = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.+)", described.read_text()) if described.exists() else []
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    return (
        f"Measured on {os.cpu_count()} cores ({names[0] if names else platform.machine()}), "
        f"with {platform.system()}, Python {platform.python_version()}, {libraries}."
    )
