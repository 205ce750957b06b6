"""The rounds behind a row: how many it stands for, their spread, and their propensities."""
