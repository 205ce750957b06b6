"""
Cross-validated policy selection
================================

Candidates are compared on schools that they were not fitted on, by the mean, lower quartile and
worst of those schools' off-policy values.
"""

import warnings

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.model_selection import GroupKFold, cross_validate

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy
from sklearn_semrobust.datasets import load_star
from sklearn_semrobust.metrics import make_policy_scorer, policy_value

# Schools are small: one lacks a kind of class, and a school's value can rest on a dozen pupils.
warnings.filterwarnings("ignore", "The environments|The lowest value|.*environment 14")
data = load_star()
candidates = {
    "no robustness": SEMBoundEstimator(data.graph, **data.roles, uncertain=[]),
    "middle half of the schools": SEMBoundEstimator(data.graph, **data.roles, percentile=50),
    "all schools": SEMBoundEstimator(data.graph, **data.roles),
}
scoring = {
    "mean": make_policy_scorer("mean"),
    "quartile": make_policy_scorer(0.25),
    "worst": make_policy_scorer("worst"),
}
scores = {}
for name, bounds in candidates.items():
    folds = cross_validate(
        SEMRobustPolicy(bounds),
        data.X,
        data.y,
        groups=data.X["schoolidk"],
        cv=GroupKFold(3),
        scoring=scoring,
    )
    scores[name] = {score: folds[f"test_{score}"].mean() for score in scoring}
table = pd.DataFrame(scores)
print(table.T.round(1))
table.plot(style=["o-", "s--", "x:"], xlabel="Held-out schools", ylabel="Maths + reading score")

# %%
# A standard error shows how little a small difference between candidates means.
for arm in ["small", "regular"]:
    result = policy_value(arm, data.X, data.y, action="stark", environment="schoolidk")
    print(f"always {arm}: {result.value:.1f} ± {1.96 * result.std_error:.1f}")
plt.show()
