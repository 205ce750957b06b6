"""`harness` is shared code. Every other module here is a benchmark, listed in `__main__`."""
