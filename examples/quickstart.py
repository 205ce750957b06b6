"""
Quickstart: which kind of class for the next school?
====================================================

In the Tennessee STAR experiment, 79 schools assigned their kindergarten pupils at random to three
kinds of class. We find what differs between schools, learn the policy whose worst case is best, and
compare it with giving every pupil the same kind of class.
"""

# sphinx_gallery_thumbnail_path = "figures/plots_graph.png"
import warnings

import pandas as pd

from sklearn_semrobust import SEMBoundEstimator, SEMRobustEvaluator, SEMRobustPolicy, ShiftSelector
from sklearn_semrobust.datasets import load_star

# One school had no regular class; its mechanism for that class is inferred from the others.
warnings.filterwarnings("ignore", "The environments 14 lack an action")
data = load_star()

selector = ShiftSelector(data.graph, **data.roles).fit(data.X, data.y)
print("Mechanisms that differ between schools")
for name, pvalue in selector.pvalues_.items():
    print(f"  {name:<10} {'shifts' if name in selector.shifted_ else 'stable':<7} p = {pvalue:.2g}")

# %%
# The bounds say how far each shifting mechanism can move. The policy is learned against them.
bounds = SEMBoundEstimator(data.graph, **data.roles, uncertain=selector.shifted_)
policy = SEMRobustPolicy(bounds).fit(data.X, data.y)
print("\nThe learned policy assigns")
for action, share in pd.Series(policy.predict(data.X)).value_counts(normalize=True).items():
    print(f"  {action:<13} to {share:.0%} of pupils")

# %%
# An evaluator gives the worst case of any policy. A label stands for "always this action".
evaluator = SEMRobustEvaluator(bounds).fit(data.X, data.y)
candidates = {"learned policy": policy} | {f"always {action}": action for action in policy.classes_}
print(f"\n{'Mean maths + reading score':<27} {'nominal':>8} {'worst case':>11}")
for name, candidate in candidates.items():
    worst = evaluator.evaluate(candidate)
    print(f"  {name:<25} {worst.nominal:8.1f} {worst.value:11.1f}")
