"""The established methods that the paper compares with, each solved exactly.

To first order each of them is θ̂ + H(λ)·M̄ for some M, so `first_order` can tell from the data
whether it would help, and at what strength.
"""

from torch_eoplus.baselines.base import Baseline
from torch_eoplus.baselines.first_order import FirstOrder
from torch_eoplus.baselines.gmm import GMM
from torch_eoplus.baselines.penalties import Regularization, Transfer, WassersteinDRO
from torch_eoplus.baselines.reweighting import KLDRO, ChiSquareDRO, CressieReadDRO, CVaR
from torch_eoplus.baselines.shrinkage import Shrinkage

__all__ = [
    "GMM",
    "KLDRO",
    "Baseline",
    "CVaR",
    "ChiSquareDRO",
    "CressieReadDRO",
    "FirstOrder",
    "Regularization",
    "Shrinkage",
    "Transfer",
    "WassersteinDRO",
]
