"""The measurements behind the manual. `python -m benchmarks` lists them.

`harness` is what they share. Every other module or package here is one benchmark: it defines
`BENCHMARK`, and has a line in `__main__.NAMES`.
"""
