"""Ĥ for some explicit moments, whichever method found it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eoplus.errors import LimitError
from torch_eoplus.methods.evidence import MOMENT_CUTOFF, Evidence, MomentSample
from torch_eoplus.methods.feasible import FeasibleSteps
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.moments.base import Moment
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.model.constraints import Constraint

MOST_ADJUSTMENT_VALUES = 2**28
_PROJECTION_PRECISION = 1e-6
"""One projection gives the final shift, so its error must be far below the sampling error."""


@dataclass(frozen=True)
class Gain:
    """A predicted ratio of excess risks, with its standard error."""

    ratio: float = 1.0
    error: float = 0.0


@dataclass(frozen=True)
class Adjustment:
    """An adjustment for some of the moments.

    Attributes:
        matrix: H, shape (p, m).
        sizes: HᵀAH, shape (m, m), so that M̄ᵀ·sizes·M̄ is twice the excess risk that H·M̄ spans.
        gain: What H would achieve if the claims were true.
    """

    matrix: Tensor
    sizes: Tensor
    gain: Gain


class MomentFit(ABC):
    """The regression of θ̂'s error on M̄.

    Attributes:
        groups: The indices of each moment's columns.
        evidence: On all the columns. Its mean is M̄.
    """

    evidence: Evidence

    def __init__(self, curvature: LocalCurvature, moments: Sequence[Moment]) -> None:
        self.curvature, self.moments, self.rows = curvature, moments, curvature.rows
        self.sample = MomentSample(moments, curvature.at)
        self.columns = torch.arange(len(self.sample.mean), device=self.sample.mean.device)
        self.groups = self.columns.split([width for _, width in self.sample.sources] or [0])
        if len(self.columns) * len(curvature.at.theta) > MOST_ADJUSTMENT_VALUES:
            raise LimitError(
                f"H would have {len(curvature.at.theta):,} × {len(self.columns):,} entries; the "
                f"limit is {MOST_ADJUSTMENT_VALUES:,}. Use fewer `parameters` or fewer `moments`."
            )

    @abstractmethod
    def adjust(self, columns: Tensor) -> Adjustment:
        """Return the method's H for some of the columns."""

    @abstractmethod
    def response(self, step: Tensor) -> Tensor:
        """Return the change of M̄ over a step in θ."""

    def nearest_feasible(
        self, matrix: Tensor, constraint: Constraint | None
    ) -> tuple[Tensor, float]:
        """Return the best H whose shift is feasible, and what that adds to the risk ratio.

        This is the H step of the paper's alternating minimisation, solved exactly for each φ.
        Moving the shift by δ costs at least δᵀAδ / M̄ᵀV⁺M̄, so the best δ projects in A's norm.
        """
        if constraint is None:
            return matrix, 0.0
        curvature, mean = self.curvature, self.evidence.mean
        theta, shift = curvature.at.theta, matrix @ mean
        weights = Spectrum(self.evidence.covariance, MOMENT_CUTOFF)(mean)
        size = float(weights @ mean)
        if size <= 0 or curvature.noise <= 0:
            return matrix, 0.0
        steps = FeasibleSteps(constraint, curvature.product, theta)
        change = steps(theta[None], -curvature.product(shift[None]), _PROJECTION_PRECISION) - shift
        cost = float((change * curvature.product(change)).sum()) / size / curvature.noise
        return matrix + change.T * weights / size, cost


def overfitting(units: float, fitted: int) -> float:
    """Return the true residual variance of a regression on `fitted` columns over that seen."""
    if fitted == 0:
        return 1.0
    spare = max(units - fitted - 2, 1e-3)
    return max((units - 1) / (spare + 1) * (units - 2) / spare, 1.0)
