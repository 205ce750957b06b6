"""Off-policy evaluation: what a policy would have earned, estimated from logged rewards."""

from ._scorer import make_policy_scorer
from ._value import PolicyValue, policy_value

__all__ = ["PolicyValue", "make_policy_scorer", "policy_value"]
