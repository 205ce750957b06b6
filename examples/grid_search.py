"""
A Pipeline in a grid search
===========================

A ``ShiftSelector`` decides which mechanisms the policy guards against. A search tunes both steps
on environments that it holds out. Here one action earns more on average, but fails at some sites.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy, ShiftSelector

rng, site = np.random.default_rng(0), np.repeat(np.arange(24), 200)
severity, arm = rng.normal(size=len(site)), rng.choice(["drug", "surgery"], len(site))
skill = rng.normal(size=24)[site]
y = np.where(arm == "surgery", 1.4 + severity + skill, 1) + rng.normal(0, 0.5, len(site))
X = pd.DataFrame({"severity": severity, "arm": arm, "site": site})

graph = [("severity", "recovery"), ("arm", "recovery")]
roles = {"action": "arm", "environment": "site"}
pipe = Pipeline(
    [
        ("shift", ShiftSelector(graph, **roles)),
        ("policy", SEMRobustPolicy(SEMBoundEstimator(graph, **roles))),
    ]
)

# %%
# The score is the policy's lowest value among the held-out sites, from their logged rewards.
grid = {"policy__bounds__percentile": [0, 50, 80, 100], "shift__alpha": [0.01, 0.1]}
search = GridSearchCV(pipe, grid, cv=GroupKFold(4), n_jobs=2).fit(X, y, groups=X["site"])
results = pd.DataFrame(search.cv_results_["params"]).assign(
    lowest_site=search.cv_results_["mean_test_score"]
)
print(results.round(3).to_string(index=False))
scores = results.pivot(index="policy__bounds__percentile", columns="shift__alpha")["lowest_site"]
scores.plot(style=["o-", "x--"], xlabel="Percentile", ylabel="Value at the lowest held-out site")

# %%
# The fitted search is a policy, and needs only the contexts.
patients = pd.DataFrame({"severity": [-1.0, 0.0, 1.0, 2.0]})
print(patients.assign(arm=search.predict(patients)).to_string(index=False))
plt.show()
