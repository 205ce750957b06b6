"""Worlds that break the model's assumptions, and how often the logs' check objects."""

from .alarms import alarms, cost  # noqa: F401
from .tables import truths  # noqa: F401
