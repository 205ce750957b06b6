"""How often the check objects where the model is right and on real experiments, and its cost.

A fit counts if a worst case, that of a gain, the gain's forecast or a learned policy warns. The
cost is the check's processor time over the rest of the fit's.
"""

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Bunch

from sklearn_semrobust import (
    ModelMismatchWarning,
    SEMBoundEstimator,
    SEMRobustEvaluator,
    SEMRobustPolicy,
    _bounds,
)
from sklearn_semrobust._results import evaluation

from ..harness import Run, markdown, writes
from ..next_site import worlds as kind_worlds
from ..next_site.experiments import ROLES, Experiment, experiments, logs
from ..speed import problems
from .worlds import World

SETS = ("box", "hull", "ellipsoid")
SIZES = ((3, 50), (10, 200), (50, 50), (10, 1000))


def objections(
    X: pd.DataFrame, y: object, graph: object, kind: str, policy: object, reference: object
) -> list[str]:
    """Of one fit, asked for a policy's worst case, that of its gain, a forecast and a policy."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        bounds = FrozenEstimator(SEMBoundEstimator(graph, **ROLES, uncertainty_set=kind).fit(X, y))
        evaluator = SEMRobustEvaluator(bounds, policy=policy).fit(X, y)
        evaluator.evaluate(policy, reference=reference)
        evaluator.forecast(policy, reference=reference)
        SEMRobustPolicy(bounds).fit(X, y)
    return [str(it.message) for it in said if it.category is ModelMismatchWarning]


def where_right(name: str, kind: str, n_sites: int, n_rows: int, seed: int) -> dict:
    world, rng = kind_worlds.WORLDS[name], np.random.default_rng([seed, n_sites, n_rows])
    X, y = kind_worlds.trial(world, rng, kind_worlds.site_effects(world, rng, n_sites), n_rows)
    found = objections(X, y, world.graph and list(world.graph), kind, world.policy, 0)
    return {"logs": name, "set": kind, "warned": bool(found)}


def where_real(experiment: Experiment, kind: str) -> dict:
    ranking = experiment.table.groupby("arm")["y"].mean().sort_values().index
    found = objections(*logs(experiment.table), experiment.graph, kind, ranking[-1], ranking[0])
    if found:
        print(f"{experiment.name}, {kind}: {found[0]}")
    return {"logs": "real experiments", "set": kind, "warned": bool(found)}


@writes("alarms")
def alarms(run: Run) -> str:
    cases = product(kind_worlds.WORLDS, SETS, run.some(SIZES), run.seeds(10))
    right = run.table(where_right, ((name, kind, *size, seed) for name, kind, size, seed in cases))
    real = experiments(run, fill=False, fewest_sites=2, standardise=False)
    found = pd.concat([right, run.table(where_real, product(real, run.some(SETS)))])
    counts = found.groupby(["logs", "set"], sort=False)["warned"]
    return markdown(counts.agg(lambda it: f"{it.sum()} of {len(it)}").unstack(sort=False))


def added_share(data: Bunch, kind: str) -> float:
    """The processor time within the check, over that of the rest of a learner's fit."""
    spent = []

    def timed(function: Callable) -> Callable:
        def wrapper(*arguments, **keywords):
            start = time.process_time()
            result = function(*arguments, **keywords)
            spent.append(time.process_time() - start)
            return result

        return wrapper

    bounds = SEMBoundEstimator(data.graph, **data.roles, uncertainty_set=kind)
    with ExitStack() as patches:
        for module, name in (evaluation, "mismatches"), (_bounds, "warn_of_logger"):
            patches.enter_context(patch.object(module, name, timed(getattr(module, name))))
        start = time.process_time()
        SEMRobustPolicy(bounds).fit(data.X, data.y)
        return sum(spent) / (time.process_time() - start - sum(spent))


def _confounded(sizes: str) -> Bunch:
    X, roles = World("normal", "normal", sizes, "on contexts").draw_logs(0)
    return Bunch(y=X.pop("y"), X=X, graph=None, roles=roles)


@writes("check-cost")
def cost(run: Run) -> str:
    rows = run.size(150_000, 1000)
    tables = {
        "2,000 rows, logged on a context": _confounded("100 rows"),
        "40,000 rows, logged on a context": _confounded("2,000 rows"),
        f"{rows:,} rows, no edges": problems.independent_contexts(rows, run.size(20, 2)),
        f"{rows:,} rows, a graph": problems.sites(rows, *run.size((20, 50, 5), (4, 3, 2))),
    }
    tables |= {name: run.load(name, 1000) for name in ("STAR", "voting") if run.has(name)}
    kinds, repeats = ("box", "ellipsoid"), len(run.seeds(3))
    jobs = [(data, kind) for data in tables.values() for kind in kinds for _ in range(repeats)]
    shares = np.median(np.reshape(run.map(added_share, jobs), (len(tables), 2, repeats)), axis=2)
    return markdown(pd.DataFrame(shares, tables, kinds).rename_axis("learning on"), "{:.0%}")
