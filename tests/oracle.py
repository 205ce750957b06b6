"""An SEM that is read from a table of coefficients, and shares no code with the package."""

import networkx as nx
import numpy as np
import pandas as pd
from scipy.stats import poisson

ACTION, OUTCOME = "act", "y"
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


class Oracle:
    """`levels` lists each discrete variable's levels. Those without coefficients are references.

    `counts` are Poisson, with a log link.
    """

    def __init__(self, edges, table, levels=None, column="value", counts=()):
        self.order = list(nx.topological_sort(nx.DiGraph(edges)))
        self.levels, self.counts = levels or {}, counts
        self.rows = table.to_dict("records")
        self.values = table[column].to_numpy(float)

    def sample(self, n, policy, rng, values=None):
        data = {}
        for name in self._contexts_first():
            if name == ACTION:
                labels, chances = _choices(policy, data, n)
            elif name in self.levels:
                labels, chances = self.levels[name], self._chances(name, data, n, values)
            else:
                mean, noise = self._equation(name, None, data, n, values)
                counted = name in self.counts
                data[name] = (
                    rng.poisson(np.exp(mean)) if counted else mean + noise * rng.normal(size=n)
                )
                continue
            drawn = (rng.random((n, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
            data[name] = np.array(labels)[drawn]
        return pd.DataFrame(data)

    def mean(self, policy, values=None):
        """The mean reward, by summing over levels and by Gauss-Hermite quadrature."""
        data, weights = {}, np.ones(1)
        for name in self._contexts_first():
            n = len(weights)
            if name == ACTION:
                points, chances = _choices(policy, data, n)
            elif name in self.levels:
                points, chances = self.levels[name], self._chances(name, data, n, values)
            elif name in self.counts:
                points = np.arange(100)
                rates = np.exp(self._equation(name, None, data, n, values)[0])
                chances = poisson.pmf(points, rates[:, None])
            else:
                mean, noise = self._equation(name, None, data, n, values)
                points = mean[:, None] + noise[:, None] * NODES
                chances = np.tile(NODE_WEIGHTS / NODE_WEIGHTS.sum(), (n, 1))
            data = {key: np.repeat(column, chances.shape[1]) for key, column in data.items()}
            data[name] = np.broadcast_to(points, chances.shape).ravel()
            weights = (weights[:, None] * chances).ravel()
        return weights @ data[OUTCOME]

    def linear_means(self, action, values, given):
        """Each row's mean reward in a linear SEM, with some columns `given`."""
        n = len(next(iter(given.values())))
        data = {**given, ACTION: np.full(n, action)}
        for name in self.order:
            if name not in data:
                data[name] = self._equation(name, None, data, n, values)[0]
        return data[OUTCOME]

    def _contexts_first(self):
        after = {row["variable"] for row in self.rows if not pd.isna(row["action"])}
        for name in self.order:
            terms = {str(row["term"]).split("=")[0] for row in self.rows if row["variable"] == name}
            after |= {name} if terms & after else set()
        contexts = [name for name in self.order if name not in after and name != ACTION]
        return [*contexts, ACTION, *(name for name in self.order if name in after)]

    def _equation(self, name, level, data, n, values):
        mean, noise = np.zeros(n), np.zeros(n)
        for row, value in zip(self.rows, self.values if values is None else values, strict=True):
            if row["variable"] != name or (level is not None and row["level"] != level):
                continue
            applies = 1 if pd.isna(row["action"]) else data[ACTION] == row["action"]
            if row["term"] == "noise_scale":
                noise += applies * value
            elif row["term"] == "intercept":
                mean += applies * value
            else:
                mean += applies * value * (self._feature(row["term"], data) - row["center"])
        return mean, noise

    def _feature(self, term, data):
        parent, _, level = term.partition("=")
        if level or data[parent].dtype.kind in "UO":
            return data[parent] == (level or max(self.levels[parent]))
        return data[parent]

    def _chances(self, name, data, n, values):
        odds = np.exp([self._equation(name, lv, data, n, values)[0] for lv in self.levels[name]])
        return (odds / odds.sum(axis=0)).T


def _choices(policy, data, n):
    if callable(policy):
        chosen = np.asarray(policy(pd.DataFrame(data, index=range(n))))
        labels = sorted(set(chosen))
        return labels, (chosen[:, None] == np.array(labels)).astype(float)
    policy = policy if isinstance(policy, dict) else {policy: 1.0}
    return list(policy), np.tile(list(policy.values()), (n, 1))


def random_table(edges, levels, rng, actions=("a", "b")):
    """Random coefficients for a graph, centred at zero, with lower and upper at the value."""
    graph, rows = nx.DiGraph(edges), []
    for name in graph:
        if name == ACTION:
            continue
        terms = ["intercept"]
        for parent in graph.predecessors(name):
            if len(levels.get(parent, ())) > 2:
                terms += [f"{parent}={level}" for level in levels[parent][1:]]
            elif parent != ACTION:
                terms.append(parent)
        for action in actions if graph.has_edge(ACTION, name) else [None]:
            for level in levels[name][1:] if name in levels else [None]:
                rows += [(name, level, action, term, rng.uniform(-1, 1)) for term in terms]
            if name not in levels:
                rows.append((name, None, action, "noise_scale", rng.uniform(0.5, 1)))
    table = pd.DataFrame(
        rows, columns=["variable", "level", "action", "term", "value"], dtype=object
    )
    table["value"] = table["value"].astype(float)
    return table.assign(lower=table["value"], upper=table["value"], center=0.0)


def widened(table, count, rng, most=1.5):
    """The table with intervals around `count` of its coefficients."""
    table = table.copy()
    picked = rng.choice(len(table), count, replace=False)
    table.loc[picked, "lower"] -= rng.uniform(0, most, count)
    table.loc[picked, "upper"] += rng.uniform(0, most, count)
    noise = table["term"] == "noise_scale"
    table.loc[noise, "lower"] = table.loc[noise, "lower"].clip(lower=0)
    return table


def site_logs(edges, table, levels, rng, *, shifted, n_sites=5, n_rows=1500, spread=0.3, counts=()):
    """Uniformly logged rows from sites in which the `shifted` variables' coefficients differ."""
    oracle, sites = Oracle(edges, table, levels, counts=counts), []
    moves = table["variable"].isin(shifted) * np.where(table["term"] == "noise_scale", 0.2, 1)
    uniform = dict.fromkeys(table["action"].dropna(), 1 / table["action"].nunique())
    for site in range(n_sites):
        values = oracle.values + spread * moves.to_numpy() * rng.uniform(-1, 1, len(table))
        sites.append(oracle.sample(n_rows, uniform, rng, values).assign(site=f"s{site}"))
    X = pd.concat(sites, ignore_index=True)
    return X, X.pop(OUTCOME)


def known(*rows):
    return pd.DataFrame(rows, columns=["variable", "action", "term", "lower", "upper"])


# A graph with every kind of variable in every position.
MIXED_EDGES = [
    *[("age", "stage"), ("sex", "age"), ("age", "dose"), ("stage", "dose"), ("act", "dose")],
    *[("dose", "bleed"), ("act", "bleed"), ("bleed", "y"), ("dose", "y"), ("age", "y")],
    *[("stage", "y"), ("sex", "y")],
]
MIXED_LEVELS = {"sex": ["f", "m"], "stage": ["i", "ii", "iii"], "bleed": [0, 1], "y": [0, 1]}


CLINIC_EDGES = [("age", "m"), ("act", "m"), ("m", "y"), ("age", "y"), ("ward", "y")]


def clinics(n_sites=6, n_rows=120, seed=0):
    """Small linear logs in which b suits the old, and only the outcome's mechanism shifts."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), n_rows)
    age, ward = rng.normal(60, 10, len(site)), rng.choice(["east", "north", "west"], len(site))
    act = rng.choice(["a", "b"], len(site))
    m = (act == "b") * (age - 60) / 5 + rng.normal(size=len(site))
    y = np.linspace(-1, 1, n_sites)[site] + m + (ward == "east") + rng.normal(size=len(site))
    return pd.DataFrame({"age": age, "ward": ward, "act": act, "m": m, "site": site}), pd.Series(y)
