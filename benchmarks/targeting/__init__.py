"""Whom to treat: boosted curves, where every action's reward is known."""

from .cost import cost  # noqa: F401
from .curved_worlds import curves  # noqa: F401
from .full_feedback import held_out  # noqa: F401
from .trees import questions  # noqa: F401
