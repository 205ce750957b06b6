"""What a worst case promises, on random graphs, sets, policies and references."""

import numpy as np
import pytest
from drawn_problems import POLICIES, REFERENCES, SETS, problems
from hypothesis import given
from hypothesis import strategies as st
from objectives import objective_of

from sklearn_semrobust import SEMRobustEvaluator, sweep_percentiles

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def members(objective, rng, count=40):
    """SEMs of the set, drawn from its definition."""
    sem, layout = objective.sem, objective.layout
    for number in range(count):
        draw = rng.random if number % 2 else lambda size: rng.integers(2, size=size)
        if sem.ellipsoid is not None:
            way = rng.normal(size=sem.ellipsoid.axes.shape[1])
            way *= sem.ellipsoid.radius(sem.percentile) / np.linalg.norm(way)
            yield np.clip(sem.ellipsoid.centre + sem.ellipsoid.axes @ way, layout.lower, None)
        elif sem.hull is not None:
            parts = [rng.choice(vertices.coefficients) for vertices in sem.hull]
            for part, fit in zip(parts, sem.fits, strict=True):
                part[..., 0] += fit.margin[..., 0] * (2 * draw(part.shape[:2]) - 1)
            yield np.concatenate([*(part.ravel() for part in parts), -np.ones(len(parts))])
        else:
            yield layout.lower + (layout.upper - layout.lower) * draw(len(layout.lower))


@pytest.mark.slow
@given(problems(), SETS, st.sampled_from(POLICIES), REFERENCES)
def test_the_bound_the_value_and_the_witness(problem, kind, policy, reference):
    X, y = problem.logs()
    policy, reference = problem.policy(policy), problem.policy(reference)
    evaluator = SEMRobustEvaluator(problem.bounds(kind), policy="a").fit(X, y)
    worst, slack = evaluator.evaluate(policy, reference=reference), 1e-6 * y.std()
    assert worst.lower_bound <= worst.value <= worst.nominal + slack

    objective = objective_of(evaluator.bounds_, policy, reference)
    outcome = objective.sem.schema.variables[objective.sem.schema.outcome]
    lowest = min(map(objective.value, members(objective, np.random.default_rng(0))))
    lowest = outcome.scale * lowest + outcome.location * (reference is None)
    assert worst.lower_bound <= lowest + slack
    assert kind == "ellipsoid" or worst.value <= lowest + 0.02 * y.std()

    # The oracle draws new rows, where the package averages over the logged ones.
    def earned(own):
        own = X["act"].value_counts(normalize=True).to_dict() if own == "logging" else own
        rows = problem.oracle(worst.mechanisms).sample(40_000, own, np.random.default_rng(1))
        return rows["y"].to_numpy(float)

    rewards = earned(policy)
    expected = rewards.mean() - (0 if reference is None else earned(reference).mean())
    error = max(rewards.std(), y.std()) / np.sqrt(len(X))
    assert worst.value == pytest.approx(expected, abs=4 * error)

    rows = X.groupby("act").head(10)
    low, high = evaluator.bounds_.predict_interval(rows).T
    predicted = evaluator.bounds_.predict(rows)
    assert (low - slack <= predicted).all() and (predicted <= high + slack).all()


@pytest.mark.slow
@given(problems(), SETS, st.sampled_from(POLICIES), REFERENCES)
def test_sets_are_nested(problem, kind, policy, reference):
    X, y = problem.logs(150)
    question = {"policies": [problem.policy(policy)], "reference": problem.policy(reference)}
    table = sweep_percentiles(problem.bounds(kind), X, y, percentiles=[0, 50, 95], **question)
    assert (np.diff(table["worst_case"]) <= 0.01 * y.std()).all()
    assert (table["lower_bound"].to_numpy()[1:] <= table["worst_case"][:-1] + 1e-6).all()
