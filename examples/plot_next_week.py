"""
Will the voucher still pay next week?
=====================================

A shop has offered a voucher to a random half of its customers for 26 weeks. It paid well at first,
but its novelty wears off. The data are simulated, so we can set the forecast beside the truth.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator
from sklearn_semrobust.plots import TimelineDisplay

rng = np.random.default_rng(0)
weeks = pd.date_range("2026-01-05", periods=27, freq="7D")  # the last is not logged
true_gain = np.linspace(3, -1, 27) + rng.normal(scale=0.2, size=27)
week, offered = np.repeat(np.arange(26), 400), rng.random(26 * 400) < 0.5
X = pd.DataFrame({"week": weeks[week], "offer": np.where(offered, "voucher", "none")})
profit = 20 + true_gain[week] * offered + rng.normal(scale=3, size=len(X))

# %%
# Forecast the next week
# ----------------------
# Each week is an environment, and ``time`` puts them in order. A forecast is then of the next week,
# unless it names another.
bounds = SEMBoundEstimator(
    action="offer", environment="week", time="week", uncertainty_set="ellipsoid"
)
evaluator = SEMRobustEvaluator(bounds, random_state=0).fit(X, profit)
gain = evaluator.forecast("voucher", reference="none")
low, high = gain.interval(0.8)
print(f"Gain over the logged weeks: {profit[offered].mean() - profit[~offered].mean():+.2f}")
print(f"Forecast for next week:     {gain.mean:+.2f}, 80% interval {low:+.2f} to {high:+.2f}")
print(f"Truth for next week:        {true_gain[-1]:+.2f}")

# %%
# Look further ahead
# ------------------
# The dots are the logged weeks, each estimated from all the logs. The fan widens with the distance,
# since the trend may not last.
TimelineDisplay.from_estimator(evaluator, "voucher", reference="none", horizon=8)

# %%
# Decision
# --------
# The average over the logs favours the voucher, but it is out of date.
print(f"Decision: end the voucher. Expect it to lose {-gain.mean:.2f} a customer next week.")
plt.show()
