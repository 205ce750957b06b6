"""Estimating the value of a policy from rewards that another policy logged."""
