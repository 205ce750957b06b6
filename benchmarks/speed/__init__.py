"""Time and memory beside each peer. Run it as `python -m benchmarks.speed`."""
