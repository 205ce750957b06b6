"""Dask DataFrames: passes over their partitions, a sample of their rows, and sums over all."""
