"""
Which pupils should get the small classes?
==========================================

A district can put 30% of its kindergarten pupils into small classes. In the Tennessee STAR
experiment, 79 schools assigned pupils at random to a small class, a regular class, or a regular
class with an aide. The district's schools may resemble any of them.
"""

# sphinx_gallery_thumbnail_number = 1
import warnings

import matplotlib.pyplot as plt
from sklearn.frozen import FrozenEstimator

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy
from sklearn_semrobust.datasets import load_star
from sklearn_semrobust.plots import AttributionDisplay, GraphDisplay, PercentileDisplay

# One school had no regular class; its mechanism for that class is inferred from the others.
warnings.filterwarnings("ignore", "The environments 14 lack an action")

# %%
# What differs between schools?
# -----------------------------
# The reward is the sum of two test scores. The graph is our assumption; no edge enters the kind of
# class, ``stark``, since it was drawn by lot. The costs are made up: a place in a small class must
# add 8 points to pay for itself, and an aide 4. Every mechanism but that of gender shifts.
data = load_star()
X, y = data.X, data.y
bounds = SEMBoundEstimator(
    data.graph,
    **data.roles,
    uncertainty_set="ellipsoid",
    percentile=80,
    costs={"small": 8, "regular+aide": 4},
)
bounds = FrozenEstimator(bounds.fit(X, y))  # the steps below share one fit
GraphDisplay.from_estimator(bounds)

# %%
# Is there a rule that a school can read?
# ---------------------------------------
# A tree keeps only the questions that clearly gain, and here there is none.
tree = SEMRobustPolicy(bounds, capacity={"small": 0.3}, max_depth=2).fit(X, y)
print(tree.rules_)

# %%
# Is any rule better than a lottery?
# ----------------------------------
# A lottery fills the places without asking anything. A rule that may read every context has the
# better worst case, but only by a few points, while schools differ by dozens.
rule = SEMRobustPolicy(bounds, capacity={"small": 0.3}).fit(X, y)
policies = {"rule": rule, "lottery": {"small": 0.3, "regular": 0.7}, "all regular": "regular"}
sweep = PercentileDisplay.from_estimator(bounds, X, y, policies=policies)

# %%
# Those dozens come from how the schools teach and whom, which no assignment of classes changes.
evaluator = SEMRobustEvaluator(bounds).fit(X, y)
AttributionDisplay.from_estimator(evaluator, rule)

# %%
# What would one school gain?
# ---------------------------
# Net of costs, the rule gains about a point more, but stakes nearly twice as much on each school.
gains = {it: evaluator.forecast(policies[it], reference="regular") for it in ["rule", "lottery"]}
for name, gain in gains.items():
    low, high = gain.interval(0.8)
    print(f"{name}: {gain.mean:+.1f} points, and {low:+.0f} to {high:+.0f} in 8 schools of 10")

# %%
# Decision
# --------
# Open the small classes, and fill them by lot. That gives up about a point, risks less in any
# one school, and sorts no child by sex or age. Promise no single school a gain.
lottery = gains["lottery"]
print(
    f"Decision: fill the small classes by lot. Expect {lottery.mean:.0f} net points a pupil, and a "
    f"net loss in {10 * lottery.probability_below(0):.0f} schools of 10."
)
plt.show()
