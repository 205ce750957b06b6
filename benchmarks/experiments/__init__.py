"""The paper's experiments and ours. Run ``python -m benchmarks.experiments --help``."""
