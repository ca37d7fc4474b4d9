"""Improve a trained PyTorch model with side information and no new labels."""

from torch_eoplus import projections, released_pickles  # noqa: F401
from torch_eoplus.correction import Correction
from torch_eoplus.corrector import ControlVariateCorrector
from torch_eoplus.errors import EOPlusError, EOPlusWarning
from torch_eoplus.findings import Balance, CellReport, Findings, PathPoint, SourceReport
from torch_eoplus.fit.reweighting.options import BiasedSample
from torch_eoplus.influence import Influence, SolveReport, TopRows
from torch_eoplus.methods.analytic import Analytic
from torch_eoplus.methods.bootstrap import Bootstrap
from torch_eoplus.methods.fixed import Fixed
from torch_eoplus.moments.cross_fitted import CrossFittedTeacher
from torch_eoplus.moments.family import MomentFamily
from torch_eoplus.moments.means import AuxiliaryMean, KnownMean, TailProbability
from torch_eoplus.moments.noise import IndependentNoise, SymmetricNoise
from torch_eoplus.moments.predictions import InvariantMean, PredictionPowered
from torch_eoplus.moments.robust import LossCovariance, TailWeighted
from torch_eoplus.moments.tables.shares import KnownShares
from torch_eoplus.moments.uneven import UnevenNoise
from torch_eoplus.problem.losses.decisions import Decision, NewsvendorLoss, PinballLoss

__all__ = [
    "Analytic",
    "AuxiliaryMean",
    "Balance",
    "BiasedSample",
    "Bootstrap",
    "CellReport",
    "ControlVariateCorrector",
    "Correction",
    "CrossFittedTeacher",
    "Decision",
    "EOPlusError",
    "EOPlusWarning",
    "Findings",
    "Fixed",
    "IndependentNoise",
    "Influence",
    "InvariantMean",
    "KnownMean",
    "KnownShares",
    "LossCovariance",
    "MomentFamily",
    "NewsvendorLoss",
    "PathPoint",
    "PinballLoss",
    "PredictionPowered",
    "SolveReport",
    "SourceReport",
    "SymmetricNoise",
    "TailProbability",
    "TailWeighted",
    "TopRows",
    "UnevenNoise",
    "projections",
]
