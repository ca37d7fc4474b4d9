"""Influence functions, and the curvature products and solves under them."""

from torch_eoplus.influence.inverse import SolveReport
from torch_eoplus.influence.scores import Influence, TopRows

__all__ = ["Influence", "SolveReport", "TopRows"]
