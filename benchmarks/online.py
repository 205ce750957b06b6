"""Learning on at a new site, beside bandits that start cold or warm."""

import copy
import itertools
import time
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy
from sklearn_semrobust.metrics import policy_value

from .harness import Run, markdown, writes
from .next_site.experiments import ROLES, Experiment
from .next_site.learners import learner
from .speed import problems
from .targeting.full_feedback import arms_of, band, logged, tables

FIRST_ROWS, BATCH_ROWS = 600, 25
# Of each table. A site costs 24 fits.
MOST_SITES = 8
# From a batch's contexts to its actions, and from those with their rewards to nothing.
Agent = tuple[Callable[[pd.DataFrame], np.ndarray], Callable[[pd.DataFrame, np.ndarray], object]]


def earned(agent: Agent, rows: pd.DataFrame) -> float:
    (act, update), arms, rewards = agent, arms_of(rows), []
    for start in range(0, len(rows), BATCH_ROWS):
        batch = rows[start : start + BATCH_ROWS]
        chosen = np.asarray(act(contexts := batch.drop(columns=arms)))
        rewards.append((batch[arms].to_numpy() * (chosen[:, None] == arms)).sum(axis=1))
        if start + BATCH_ROWS < len(rows):
            update(contexts.assign(arm=chosen), rewards[-1])
    return np.concatenate(rewards).mean()


def peers(X: pd.DataFrame, y: pd.Series) -> dict[str, Agent]:
    """They read the contexts as indicators and standard scores, with a constant."""
    known, arms = (
        pd.get_dummies(X.drop(columns=list(ROLES.values())), dtype=float),
        X["arm"].unique(),
    )

    def coded(rows: pd.DataFrame) -> np.ndarray:
        own = pd.get_dummies(rows, dtype=float).reindex(columns=known.columns, fill_value=0)
        return ((own - known.mean()) / known.std().clip(1e-9)).assign(one=1.0).to_numpy()

    seen = [(coded(X), X["arm"].to_numpy(), y.to_numpy())]

    def pooled(rows: pd.DataFrame) -> np.ndarray:
        x, arm, reward = map(np.concatenate, zip(*seen, strict=True))
        fits = (
            LogisticRegression(max_iter=500).fit(x[arm == it], reward[arm == it]) for it in arms
        )
        return arms[np.argmax([it.decision_function(coded(rows)) for it in fits], axis=0)]

    agents: dict[str, Agent] = {
        "pooling all rows": (pooled, lambda rows, r: seen.append((coded(rows), rows["arm"], r)))
    }
    if not find_spec("mabwiser"):
        return agents
    from mabwiser.mab import MAB, LearningPolicy

    def bandit(kind: object, first: slice) -> Agent:
        model, (x, arm, reward) = MAB(list(arms), kind, seed=0), seen[0]
        model.fit(arm[first], reward[first], x[first])
        return (
            lambda rows: np.atleast_1d(model.predict(coded(rows))),
            lambda rows, r: model.partial_fit(rows["arm"].to_numpy(), r, coded(rows)),
        )

    kinds = {"LinGreedy": LearningPolicy.LinGreedy(0.05)}
    kinds |= {f"LinUCB {it:g}": LearningPolicy.LinUCB(it) for it in (0.25, 1.0)}
    kinds |= {f"LinTS {it:g}": LearningPolicy.LinTS(it) for it in (0.1, 0.5)}
    # MABWiser needs one row to start from.
    starts = {"cold": slice(1), "warm": slice(None)}
    return agents | {
        f"MABWiser, {start}: {name}": bandit(kinds[name], starts[start])
        for start, name in itertools.product(starts, kinds)
    }


def one_site(name: str, training: pd.DataFrame, rows: pd.DataFrame, seed: int) -> list[dict]:
    X, y = logged(training, seed)
    ours = learner(target=rows["site"].iloc[0]).fit(X, y)
    agents = {"never updating": (copy.deepcopy(ours).predict, lambda *batch: None)}
    agents = {"ours": (ours.predict, ours.partial_fit)} | agents | peers(X, y)
    return [{"data": name, "learner": it, "reward": earned(agents[it], rows)} for it in agents]


def sites_of(name: str, table: pd.DataFrame, seed: int, first_rows: int) -> list[tuple]:
    training, held_out = Experiment(name, table).split(seed)
    sites = np.random.default_rng(seed).permutation(held_out["site"].unique())[:MOST_SITES]
    return [(name, training, held_out[held_out["site"] == it][:first_rows], seed) for it in sites]


@writes("online")
def new_sites(run: Run) -> str | None:
    run.installed("mabwiser")  # Without it, the table lacks the bandits.
    named = {"band": band(60)} if run.quick else tables(run)
    jobs = [it for own in named.items() for it in run.some(sites_of(*own, 0, FIRST_ROWS))]
    if not jobs:
        return None
    found = run.table(one_site, jobs).groupby(["learner", "data"], sort=False)["reward"].mean()
    found = found.unstack(sort=False).assign(mean=lambda it: it.mean(axis=1))
    # Each start has its best bandit on each table, chosen in hindsight.
    return markdown(found.groupby(lambda it: it.partition(":")[0], sort=False).max(), "{:.3f}")


@writes("updates")
def updates(run: Run) -> str:
    size, count = run.size(100_000, 2000), run.size(1000, 2)
    data = problems.independent_contexts(size + 100 * count, 5)
    bounds, rows = SEMBoundEstimator(**ROLES, uncertainty_set="ellipsoid"), {}

    def seconds(work: Callable, *arguments: object) -> float:
        start = time.process_time()
        work(*arguments)
        return time.process_time() - start

    for it in run.some([bounds, SEMRobustEvaluator(bounds, policy=0), SEMRobustPolicy(bounds)]):
        fit = min(seconds(it.fit, data.X[:size], data.y[:size]) for _ in range(2))
        batches = [slice(start, start + 100) for start in range(size, len(data.X), 100)]
        first = seconds(
            lambda it=it, own=batches[0]: it.partial_fit(data.X[own], data.y[own]).bounds_
        )
        each = [seconds(it.partial_fit, data.X[own], data.y[own]) for own in batches[1:]]
        times = {"first hundred": np.mean(each[:100]), "last hundred": np.mean(each[-100:])}
        rows[type(it).__name__] = pd.Series(times | {"with an answer": first}) / fit
    return markdown(pd.DataFrame(rows).T.rename_axis("estimator"), "{:.2f}")


def covers(share: float, seed: int) -> list[dict]:
    """A policy is learned at six sites, and explores on 2,000 rows of a seventh."""
    rng = np.random.default_rng(seed)
    effects = rng.normal(0.1, 0.3, 7)

    def mean(X: pd.DataFrame, arm: np.ndarray) -> pd.Series:
        return X["x"] / 2 + arm * (effects[X["site"]] + 0.3 * X["x"])

    X = pd.DataFrame({"x": rng.normal(size=1200), "site": np.arange(1200) % 6})
    X["arm"] = rng.integers(2, size=len(X))
    policy = learner(target=6).set_params(exploration=share).fit(X, rng.normal(mean(X, X["arm"])))
    new = pd.DataFrame({"x": rng.normal(size=2000), "site": 6})
    arms, chances = policy.predict(new), policy.predict_proba(new)
    logs = new.assign(arm=arms, chance=chances[np.arange(len(new)), arms])
    y, rows = rng.normal(mean(new, arms)), []
    people = pd.DataFrame({"x": rng.normal(size=20_000), "site": 6})
    rules = {
        "the likeliest action": lambda it: policy.predict_proba(it).argmax(axis=1),
        "treat if x > 0": lambda it: 1 * (it["x"] > 0).to_numpy(),
        "treat all": lambda it: np.ones(len(it), dtype=int),
    }
    for name, rule in rules.items():
        found = policy_value(rule, logs, y, action="arm", propensity="chance", contexts=["x"])
        lower, upper = found.interval()
        covered = lower <= mean(people, rule(people)).mean() <= upper
        rows.append({"policy": name, "share": f"exploration={share:g}", "covered": covered})
    return rows


@writes("explored")
def explored_logs(run: Run) -> str:
    found = run.table(covers, itertools.product(run.some([0.2, 1.0]), run.seeds(100)))
    return markdown(
        found.groupby(["policy", "share"], sort=False)["covered"].mean().unstack(), "{:.0%}"
    )
