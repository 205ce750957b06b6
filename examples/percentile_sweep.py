"""
A parallel sweep over percentiles
=================================

The mechanisms are fitted once. joblib then solves each pair of a percentile and a policy, to show
how fast each policy's worst case falls as the uncertainty set grows.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

from sklearn_semrobust import SEMBoundEstimator, SEMRobustPolicy, sweep_percentiles
from sklearn_semrobust.datasets import load_star
from sklearn_semrobust.plots import PercentileDisplay

warnings.filterwarnings("ignore", "The environments 14 lack an action")
data = load_star()
policies = {
    "as logged": None,
    "regular": "regular",
    "small if free lunch": lambda pupils: np.where(pupils["lunchk"] == "free", "small", "regular"),
    "learned": SEMRobustPolicy(),
}
table = sweep_percentiles(
    SEMBoundEstimator(data.graph, **data.roles),
    data.X,
    data.y,
    percentiles=[0, 50, 80, 90, 100],
    policies=policies,
    n_jobs=2,
)
print(table.pivot(index="percentile", columns="policy", values="worst_case").round(1))
PercentileDisplay(table).plot()
plt.show()
