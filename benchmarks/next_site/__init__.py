"""Forecasts and learned policies, judged at sites that the fit has not seen."""

from ..harness import Benchmark
from .forecast_tables import agreement, held_out, speed, synthetic
from .learner_tables import honesty, learning, robustness, searching

BENCHMARK = Benchmark(
    "next_site",
    "Forecasts and learned policies at sites that the fit has not seen",
    {
        "calibration.md": [held_out, synthetic, agreement, speed],
        "learning.md": [learning, searching, robustness, honesty],
    },
    needs=["STAR"],
)
