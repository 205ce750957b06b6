"""The worst case of a policy, and the policy whose worst case is best."""
