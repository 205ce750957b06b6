"""
Small classes for all, or a pilot first?
========================================

In the Tennessee STAR experiment, 79 schools assigned pupils at random to kinds of class. A new
school of 1,000 future pupils asks whether small classes will pay there.
"""

import warnings

import matplotlib.pyplot as plt

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, backtest
from sklearn_semrobust.datasets import load_star
from sklearn_semrobust.plots import BacktestDisplay, PilotDisplay

# One school had no regular class.
warnings.filterwarnings("ignore", "The environments 14 lack an action|'observed' is NaN in 14")

# %%
# Forecast the net gain
# ---------------------
# The reward is the sum of two test scores. We suppose that a small class must add 8 points to pay
# for itself. It does on average, but in many schools it does not.
data = load_star()
bounds = SEMBoundEstimator(
    data.graph, **data.roles, uncertainty_set="ellipsoid", costs={"small": 8}
)
evaluator = SEMRobustEvaluator(bounds).fit(data.X, data.y)
gain = evaluator.forecast("small", reference="regular")
print(f"Net gain {gain.mean:.0f}, and a loss with chance {gain.probability_below(0):.0%}")

# %%
# Do schools really differ so much?
# ---------------------------------
# Held-out schools scatter as the forecast says.
table = backtest(evaluator, data.X, data.y, "small", reference="regular", cv=2)
print(table.attrs["verdict"])
BacktestDisplay(table).plot()

# %%
# Size a pilot
# ------------
# So a school's own pupils are worth asking. Those in the pilot are split evenly, and the rest get
# whichever class then looks better.
pilots = evaluator.pilot_value(["small", "regular"], [10, 20, 50, 100, 200, 500])
PilotDisplay(pilots).plot()
sizes = pilots.index.to_series()
net = ((1000 - sizes) * (gain.mean + pilots["gain"]) + sizes * gain.mean / 2) / 1000

# %%
# Decision
# --------
# A pilot more than doubles the expected gain. It takes pupils as independent, so spread them over
# several teachers.
print(
    f"Decision: pilot {net.idxmax()} pupils, for {net.max():.0f} net points a pupil in place of "
    f"{gain.mean:.0f}."
)
plt.show()
