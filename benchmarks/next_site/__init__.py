"""Forecasts and learned policies, judged at sites that the fit has not seen.

Beside the manual's tables, it prints the share of simulated sites below the worst case at
`percentile=80`, which should be 10%, the improvement that is claimed on pure noise, and the gain of
a search over `percentile`.
"""

from .forecast_tables import held_out, synthetic  # noqa: F401
from .learner_tables import honesty, learning, robustness, searching  # noqa: F401
