"""Fitting every mechanism of the graph, and saying where the logs do not bear the fit out."""
