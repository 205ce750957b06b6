"""A row's lot follows from what its label says, and any batch keeps the shares."""

import numpy as np
import pandas as pd
import pytest

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy
from sklearn_semrobust._state import TreeNode

NUMBERS, DAYS = pd.Index(np.arange(300) + 5000), pd.date_range("2020-01-01", periods=300)
NAMES = NUMBERS.map("id {}".format)


@pytest.fixture(scope="module")
def policy():
    """Gives b by lot to 60% of the older half."""
    rng, site = np.random.default_rng(0), np.arange(2000) % 2
    X = pd.DataFrame(
        {"site": site, "age": rng.normal(size=2000), "arm": rng.choice(["a", "b"], 2000)}
    )
    y = (X["arm"] == "b") + 0.2 * site + rng.normal(0, 0.3, 2000)
    bounds = SEMBoundEstimator(action="arm", environment="site")
    policy = SEMRobustPolicy(bounds, capacity={"b": 0.3}, max_depth=1).fit(X, y)
    leaves = {"yes": TreeNode(np.array([1.0, 0])), "no": TreeNode(np.array([0.4, 0.6]))}
    policy._tree = TreeNode(variable=0, threshold=0.0, **leaves)
    return policy


def treated(policy, index):
    return policy.predict(pd.DataFrame({"age": 1.0}, index=index)) == "b"


@pytest.mark.parametrize(
    ("index", "other"),
    [
        *[
            (NUMBERS, NUMBERS.astype(it))
            for it in ("Int64", float, "uint16", object, "category", str)
        ],
        (NUMBERS, NUMBERS.astype("int64[pyarrow]")),
        *[(DAYS, DAYS.as_unit(unit)) for unit in ("s", "ns")],
        (DAYS, pd.Index(DAYS.date)),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("+09:00")),
        (NAMES, NAMES.astype("category")),
        (
            pd.MultiIndex.from_arrays([NUMBERS, DAYS]),
            pd.MultiIndex.from_arrays([NUMBERS * 1.0, DAYS.as_unit("s")]),
        ),
    ],
)
def test_the_type_of_a_label_does_not_matter(policy, index, other):
    assert (treated(policy, index) == treated(policy, other)).all()
    assert treated(policy, index).mean() == pytest.approx(0.6, abs=0.1)


def test_no_spacing_of_identifiers_is_worse_than_chance(policy):
    steps = [*range(1, 150), 233, 256, 377, 1000, 1024, 4181, 10**6]
    errors = np.array([treated(policy, np.arange(1, 401) * step).mean() - 0.6 for step in steps])
    chance = np.sqrt(0.24 / 400)
    assert np.abs(errors).max() < 4 * chance and errors.std() < 1.1 * chance


@pytest.mark.slow
def test_rows_that_come_singly_draw_by_their_values(policy):
    with pytest.warns(UserWarning, match="numbered from 0"):
        given = [policy.predict(pd.DataFrame({"age": [age]}))[0] for age in np.linspace(1, 2, 300)]
    assert np.mean(np.array(given) == "b") == pytest.approx(0.6, abs=0.1)
