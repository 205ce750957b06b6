"""The published method: one worst SEM under the logging policy, from a row-wise program."""
