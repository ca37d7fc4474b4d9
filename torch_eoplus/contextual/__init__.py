"""Decisions that depend on features, improved by a forecast of the outcome's mean."""

from torch_eoplus.contextual.comparators import Reweighted
from torch_eoplus.contextual.corrector import WeightedCorrector
from torch_eoplus.contextual.distances import Kernel, NearestNeighbors
from torch_eoplus.contextual.recentering import ForecastReport, Recentered
from torch_eoplus.contextual.trees import Forest, Tree

__all__ = [
    "ForecastReport",
    "Forest",
    "Kernel",
    "NearestNeighbors",
    "Recentered",
    "Reweighted",
    "Tree",
    "WeightedCorrector",
]
