"""Learning from Parquet files on two workers that could not hold the table."""

import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy
from sklearn_semrobust.metrics import policy_value

from ..harness import Run, markdown, writes

ROLES = {"action": "arm", "environment": "site", "propensity": "chance"}


def write_part(path: Path, seed: int, n_rows: int) -> None:
    """30 sites, 3 arms, three continuous contexts and a category."""
    rng, levels = np.random.default_rng(seed), np.random.default_rng(0).normal(0, 0.3, (2, 30))
    site, arm, ward = (rng.integers(count, size=n_rows) for count in (30, 3, 3))
    table = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=list("abc"))
    table["a"] += levels[0, site]
    y = rng.normal(levels[1, site] + table["a"] * (arm - 1) / 2 + table["b"] / 2 + 0.2 * ward)
    ward = pd.Categorical.from_codes(ward, ["east", "north", "west"])
    table.assign(ward=ward, site=site, arm=arm, chance=1 / 3, y=y).to_parquet(path)


def learned(table, kind: str) -> SEMRobustPolicy:
    bounds = SEMBoundEstimator(**ROLES, uncertainty_set=kind)
    return SEMRobustPolicy(bounds, time_limit=None).fit(table.drop(columns="y"), table["y"])


def gaps(one: SEMRobustPolicy, other: SEMRobustPolicy) -> str:
    ends = [it.bounds_.bounds_[["lower", "nominal", "upper"]].to_numpy() for it in (one, other)]
    worst = abs(one.worst_case_.value - other.worst_case_.value)
    return f"coefficients differ by {np.ptp(ends, axis=0).max():.0e}, worst cases by {worst:.0e}"


@writes("cluster")
def cluster(run: Run) -> str | None:
    if not run.installed("distributed"):
        return None
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    n_files, size = run.size((60, 500_000), (4, 2000))
    paths = [run.scratch / f"{number:03}.parquet" for number in range(n_files)]
    run.map(write_part, ((path, 1 + number, size) for number, path in enumerate(paths)))
    rows = []

    def timed(name: str, files: int, work, beside: SEMRobustPolicy | None = None):
        start, result = time.perf_counter(), work(dd.read_parquet(paths[:files]))
        seconds = time.perf_counter() - start
        note = "" if beside is None else gaps(result, beside)
        rows.append((name, f"{files * size:,}", seconds, 1e6 * seconds / (files * size), note))
        return result

    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1.5GB"}
    with LocalCluster(**workers, dashboard_address=None) as local, Client(local) as client:
        few = run.size(4, 2)
        exact = learned(pd.concat(map(pd.read_parquet, paths[:few])), "box")
        timed("Box, beside pandas", few, lambda table: learned(table, "box"), exact)
        quarter = timed("Box", n_files // 4, lambda table: learned(table, "box"))
        policy = timed("Box", n_files, lambda table: learned(table, "box"))
        timed("Ellipsoid", n_files, lambda table: learned(table, "ellipsoid"))
        timed(
            "`policy_value`",
            n_files,
            lambda it: policy_value(policy, it.drop(columns="y"), it["y"]),
        )
        worker = next(iter(client.run(os.getpid).values()))
        ending = threading.Timer(rows[1][2] / 3, os.kill, (worker, signal.SIGKILL))
        ending.start()
        timed("Box, a worker ended mid-fit", n_files // 4, lambda it: learned(it, "box"), quarter)
        ending.join()
    return markdown(
        pd.DataFrame(rows, columns=["work", "rows", "seconds", "per million", ""]), "{:.1f}"
    )
