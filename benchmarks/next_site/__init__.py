"""Forecasts and learned policies, judged at sites that the fit has not seen."""

from .forecast_tables import held_out, synthetic  # noqa: F401
from .learner_tables import honesty, learning, robustness, searching  # noqa: F401
