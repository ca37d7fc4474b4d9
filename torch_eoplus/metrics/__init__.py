"""Metrics for torchmetrics, and a before-and-after comparison with any of its metrics."""

from torch_eoplus.errors import needs_extra

with needs_extra("metrics", "torch_eoplus.metrics"):
    import torchmetrics  # noqa: F401

from torch_eoplus.metrics.comparison import Comparison, compare
from torch_eoplus.metrics.costs import NewsvendorCost, PinballCost
from torch_eoplus.metrics.moments import MomentTest

__all__ = ["Comparison", "MomentTest", "NewsvendorCost", "PinballCost", "compare"]
