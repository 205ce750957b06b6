"""Grouping, weighing and thinning rows, in ways that do not depend on their order."""
