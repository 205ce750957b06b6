"""
Quickstart: will small classes help at the next school?
=======================================================

In the Tennessee STAR experiment, 79 schools assigned their kindergarten pupils at random to three
kinds of class. We forecast what small classes would gain at a school that was not in it, and learn
the policy whose worst case there is best.
"""

# sphinx_gallery_thumbnail_path = "figures/plots_forest.png"
import warnings

import pandas as pd

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy
from sklearn_semrobust.datasets import load_star

# One school had no regular class; its mechanism for that class is inferred from the others.
warnings.filterwarnings("ignore", "The environments 14 lack an action")
data = load_star()

bounds = SEMBoundEstimator(data.graph, **data.roles, uncertainty_set="ellipsoid", percentile=80)
evaluator = SEMRobustEvaluator(bounds).fit(data.X, data.y)
gain = evaluator.forecast("small", reference="regular")
low, high = gain.interval(0.8)
print(
    f"At a new school, small classes are expected to gain {gain.mean:.0f} points on regular ones."
)
print(f"In 8 new schools of 10, the gain lies between {low:.0f} and {high:.0f} points.")
print(f"The chance that it is a loss is {gain.probability_below(0):.0%}.")

# %%
# At ``percentile=80``, one new school in ten does worse than a policy's worst case.
policy = SEMRobustPolicy(bounds).fit(data.X, data.y)
print("\nThe policy with the best worst case assigns")
for action, share in pd.Series(policy.predict(data.X)).value_counts(normalize=True).items():
    print(f"  {action:<13} to {share:.0%} of pupils")

# %%
# An evaluator judges any policy. A label stands for "always this action".
candidates = {"learned policy": policy} | {f"always {action}": action for action in policy.classes_}
print(f"\n{'Mean maths + reading score':<27} {'expected':>9} {'worst case':>11}")
for name, candidate in candidates.items():
    expected, worst = evaluator.forecast(candidate).mean, evaluator.evaluate(candidate).value
    print(f"  {name:<25} {expected:9.0f} {worst:11.0f}")
