"""Forecasts of the next period, and of described sites, beside what an analyst would do instead."""

from .cost import cost  # noqa: F401
from .periods import periods  # noqa: F401
from .sites import sites  # noqa: F401
from .worlds import drift, roll_out  # noqa: F401
