"""Summaries against metafor, whose figures are stored in references/, and against their rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from references import studies
from scipy.special import logit

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator

METAFOR = json.loads(Path(studies.__file__).with_name("metafor.json").read_text("utf-8"))
ROLES = {"action": "arm", "environment": "site"}
SUMMARIES = {"trials": "n", "y_std": "sd"}
# The median, and the ends of the 80% interval.
QUANTILES = [0.5, 0.1, 0.9]


def fitted(name, table, *attributes):
    assert table["y"] @ table["y"] == pytest.approx(METAFOR[name]["sum of squares"], rel=1e-5)
    bounds = SEMBoundEstimator([("arm", "y")], **ROLES, **SUMMARIES)
    return SEMRobustEvaluator(bounds).fit(
        table[["site", "arm", "n", "sd", *attributes]], table["y"]
    )


def log_odds_ratio(evaluator, arm, reference, environment=None):
    own, other = (evaluator.forecast(it, environment=environment).draws for it in (arm, reference))
    return np.quantile(logit(own) - logit(other), QUANTILES)


def assert_near(ours, theirs, shift, widths):
    """The `shift` of the estimate and the range of `widths` are shares of metafor's width."""
    width = theirs[2] - theirs[1]
    assert ours[0] == pytest.approx(theirs[0], abs=shift * width)
    assert widths[0] < (ours[2] - ours[1]) / width < widths[1]


@pytest.mark.parametrize(
    ("name", "arm", "attribute"),
    [("bcg", "vaccine", "site_latitude"), ("cholesterol", "lowering", "site_chol_reduction")],
)
def test_a_described_study_is_near_metafors_regression(shared_file, name, arm, attribute):
    """Unlike metafor's, our slope is shrunk and the heterogeneity has a prior.

    A study's size is a predictor too. That widens the intervals, and takes a part of latitude's
    slope, since the large trials of BCG were near the equator.
    """
    evaluator = fitted(name, pd.read_csv(shared_file(f"groups/{name}.csv.gz")), attribute)
    pairs = [
        (log_odds_ratio(evaluator, arm, "control", {attribute: float(value)}), theirs)
        for value, theirs in METAFOR[name]["effects"].items()
    ]
    for ours, theirs in pairs:
        assert_near(ours, theirs, 1 / 3, (1, 1.6))
    our_rise, their_rise = np.subtract(pairs[-1], pairs[0])[:, 0]
    assert 2 / 3 < our_rise / their_rise < 1


def test_a_network_of_shares_is_near_metafors(shared_file):
    """The drugs are drawn together, which moves and narrows those that few trials have."""
    table = pd.read_csv(shared_file("groups/antidepressants.csv.gz"))
    evaluator = fitted("antidepressants", table)
    for arm, theirs in METAFOR["antidepressants"]["effects"].items():
        assert_near(log_odds_ratio(evaluator, arm, "Placebo"), theirs, 0.2, (0.75, 1.1))


def test_a_network_of_means_is_near_metafors():
    """No study has both c and the control. Each of our arms has a heterogeneity of its own."""
    evaluator = fitted("means", pd.DataFrame(studies.network()))
    for arm, theirs in METAFOR["means"]["effects"].items():
        ours = evaluator.forecast(arm, reference="control").quantile(QUANTILES)
        assert_near(ours, theirs, 0.1, (0.9, 1.3))


@pytest.mark.filterwarnings("ignore:The environments")
@pytest.mark.parametrize("kind", ["box", "ellipsoid"])
def test_summaries_of_star_give_what_its_rows_give(star, kind):
    rows = pd.DataFrame({it: star.X[star.roles[role]] for role, it in ROLES.items()})
    cells = star.y.groupby([rows["site"], rows["arm"]], observed=True)
    table = cells.agg(y="mean", n="size", sd="std").reset_index()
    exact, summed = (
        SEMRobustEvaluator(SEMBoundEstimator(**ROLES, **roles, uncertainty_set=kind)).fit(X, y)
        for X, y, roles in [(rows, star.y, {}), (table.drop(columns="y"), table["y"], SUMMARIES)]
    )
    for arm, reference in ("small", None), ("small", "regular"):
        for site in None, rows["site"].iloc[0]:
            ours, theirs = (
                it.forecast(arm, reference=reference, environment=site) for it in (summed, exact)
            )
            assert ours.interval() == pytest.approx(theirs.interval(), abs=0.02 * theirs.std)
        ours, theirs = (it.evaluate(arm, reference=reference).value for it in (summed, exact))
        assert ours == pytest.approx(theirs, abs=0.001 * star.y.std())
