"""Decisions that depend on features, improved by a forecast of the outcome's mean."""

from torch_eoplus.contextual import baselines
from torch_eoplus.contextual.adjustments import Analytic, Bootstrap, Fixed
from torch_eoplus.contextual.corrector import WeightedCorrector
from torch_eoplus.contextual.distances import Kernel, NearestNeighbors
from torch_eoplus.contextual.recentering import ForecastReport, Recentered
from torch_eoplus.contextual.trees import Forest, Tree

__all__ = [
    "Analytic",
    "Bootstrap",
    "Fixed",
    "ForecastReport",
    "Forest",
    "Kernel",
    "NearestNeighbors",
    "Recentered",
    "Tree",
    "WeightedCorrector",
    "baselines",
]
