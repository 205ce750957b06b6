"""The logging policy's worst case under a wrong graph, shift list, noise family or sigmoid."""

from dataclasses import replace

import networkx as nx
import numpy as np

from sklearn_semrobust.datasets import make_benchmark

from . import trials
from .methods import EVALUATORS, READ_GRAPH, Logs, evaluate
from .problems import logs_of, redraw
from .settings import Settings


def rewire(graph: nx.DiGraph, roles: dict, share: float, rng: np.random.Generator) -> nx.DiGraph:
    """Give a share of the edges another parent, with no cycle and no action before a context."""
    graph, action = graph.copy(), roles["action"]
    later = nx.descendants(graph, action)
    edges = sorted(edge for edge in graph.edges if action not in edge)
    for index in rng.permutation(len(edges))[: round(share * len(edges))]:
        parent, child = edges[index]
        barred = {child, action, roles["outcome"], *graph.pred[child]}
        barred |= nx.descendants(graph, child) | (set() if child in later else later)
        # The outcome of a trial has every context as a parent already, so its edge is just lost.
        graph.remove_edge(parent, child)
        if choices := sorted(set(graph) - barred):
            graph.add_edge(choices[rng.integers(len(choices))], child)
    return graph


def on_synthetic(settings: Settings, trial: int) -> list[dict]:
    problem = {"variant": "linear", "uncertain": 10, "amount": 1.0, "random_state": trial}
    logs = logs_of(make_benchmark(settings.rows, **problem), uncertain="all")
    return _wrong_structure(logs, settings.truth(problem, "logging"), trial)


def on_voting(settings: Settings, trial: int) -> list[dict]:
    logs, held_out = trials.split(settings, "voting", trial, rows=settings.rows)
    return _wrong_structure(logs, held_out.targets(None), trial)


def noise_family(settings: Settings, trial: int) -> list[dict]:
    """Both families have mean 0 and variance 1, so the logging policy's true values are equal."""
    problem = {"variant": "noisy", "uncertain": "all", "random_state": trial}
    data, records = make_benchmark(settings.rows, **problem), []
    targets = settings.truth(problem, "logging")
    rng = np.random.default_rng([trial, 1])
    uniform = {name: rng.uniform(-1, 1, settings.rows) * 3**0.5 for name in data.truth.uncertain}
    for family, noise in {"normal noise": {}, "uniform noise": uniform}.items():
        logs = redraw(data, data.truth.environments, 5, np.random.default_rng(trial), noise)
        logs = replace(logs, uncertain="all")
        records += _measure(logs, EVALUATORS, targets, family)
    return records


def sigmoid(settings: Settings, trial: int) -> list[dict]:
    """Only the two-stage program approximates the sigmoid, so only it is run twice."""
    problem = {"variant": "binary", "uncertain": 3, "random_state": trial}
    data, targets = make_benchmark(settings.rows, **problem), settings.truth(problem, "logging")
    logs = logs_of(data, uncertain=list(data.truth.uncertain), time_limit=settings.time_limit)
    records = _measure(logs, EVALUATORS, targets, "4 breakpoints")
    logs.breakpoints = 16
    return records + _measure(logs, ("published",), targets, "16 breakpoints")


def _wrong_structure(logs: Logs, targets: dict, trial: int) -> list[dict]:
    records = _measure(logs, EVALUATORS, targets, "as given")
    shifted = np.random.default_rng(trial).permutation(logs.shifted()).tolist()
    for share in (0.25, 0.5):
        graph = rewire(logs.graph, logs.roles, share, np.random.default_rng(trial))
        wrong = replace(logs, graph=graph, uncertain=shifted)
        records += _measure(wrong, READ_GRAPH, targets, f"{share:.0%} rewired")
    for share in (0.5, 1):
        wrong = replace(logs, uncertain=shifted[round(share * len(shifted)) :])
        records += _measure(wrong, READ_GRAPH, targets, f"{share:.0%} missed")
    return records


def _measure(logs: Logs, methods: tuple[str, ...], targets: dict, level: str) -> list[dict]:
    records = evaluate(logs, methods, {"logging": None}, {"logging": targets})
    return [record | {"level": level} for record in records]
