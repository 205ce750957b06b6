"""Results display as summaries, in which users' names are only text."""

import pandas as pd
import pytest
from oracle import clinics

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy

TAG = "<img src=x>"
X, y = clinics()
X = pd.DataFrame(
    {f"age{TAG}": X["age"], f"act{TAG}": X["act"] + TAG, "site": X["site"].astype(str) + TAG}
)
BOUNDS = SEMBoundEstimator(
    action=f"act{TAG}", environment="site", outcome=f"y{TAG}", uncertainty_set="hull"
)


def test_a_worst_case_and_a_forecast():
    evaluator = SEMRobustEvaluator(BOUNDS).fit(X, y + 100_000)
    worst, effect = evaluator.explain(f"b{TAG}"), evaluator.forecast(f"b{TAG}", reference=f"a{TAG}")
    page = worst._repr_html_()
    assert float(page.partition("Worst case: ")[2].partition("<")[0]) == pytest.approx(
        worst.value, abs=0.01
    )
    assert "0&lt;img src=x&gt;" in page and "Drop due to y&lt;img" in page and TAG not in page
    assert f"{effect.probability_below(0):.1%}" in effect._repr_html_()


@pytest.mark.parametrize("max_depth", [None, 1])
def test_a_learned_policy(max_depth):
    policy = SEMRobustPolicy(BOUNDS, max_depth=max_depth)
    assert "Learned policy" not in policy._repr_html_()
    page = policy.fit(X, y)._repr_mimebundle_()["text/html"]
    share = (policy.predict(X) == f"b{TAG}").mean()
    assert f"to {share:.0%} of the logged rows" in page and TAG not in page
    assert page == policy._repr_html_() and ("if age&lt;img" in page) == bool(max_depth)
