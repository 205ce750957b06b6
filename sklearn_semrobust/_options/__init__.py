"""Checking and coding what a user states beside the logs: costs, bounds, policies and the like."""
