"""The plain objective around its minimum, as a function of the rows' shares.

Standard errors come from differentiating in the shares: that derivative is each row's influence.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torch_eoplus.errors import UnsupportedError
from torch_eoplus.methods.local_curvature import DenseCurvature
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.losses.kinks import LossSurface
from torch_eoplus.problem.losses.smoothing import robust_scale

LossWeights = Callable[[Tensor], Tensor]
"""`losses -> weights`, entry by entry."""

_BANDWIDTH = 2.5
"""Times the spread and rows^(−1/5). Wider than Silverman's, as extrapolating cancels its bias."""


class Local:
    """Dense per-row quantities at the plain minimum, in float64.

    Attributes:
        losses: Shape (rows,).
        gradients: Each row's gradient, weight decay included, shape (rows, p).
        basis: Shape (d, p). It spans the directions that the data and the constraint leave free.
    """

    def __init__(self, curvature: DenseCurvature) -> None:
        self.dense, self.at, self.basis = curvature, curvature.at, curvature.root
        self.problem, self.rows = curvature.problem, curvature.rows
        self._surface = kinked_at_target(self.at)
        self.theta = self.at.theta.double()
        self.losses = self.problem.loss(self.at.outputs, self.problem.targets).double()
        self._columns = self.at.columns().double()
        gradients = torch.einsum("pnk,nk->np", self._columns, self.at.slopes.double())
        self.gradients = gradients + self.problem.weight_decay * self.theta

    def curvature(self, shares: Tensor, weights: LossWeights | None = None) -> Tensor:
        """Return the Gauss-Newton matrix of the rows, weighted by their losses, with the decay."""
        factors = shares[:, None]
        if self._surface is not None:
            # Only rows on a kink have curvature, so it is their weight there that counts.
            jumps = self._jumps * (1 if weights is None else weights(self._kink_losses))
            typical = shares @ self.at.output_curvature.scale.double().square()
            factors = factors * (shares @ jumps).clamp(min=0) / typical.clamp(min=1e-300)
        elif weights is not None:
            if self.at.output_curvature.smoothed:
                raise UnsupportedError(
                    "The loss has kinks away from its target, where the worst-case weights are "
                    "not known. Choose a strength yourself, or use a smooth form of the loss."
                )
            factors = factors * weights(self.losses)[:, None]
        matrix = (self._roots * factors).flatten(1) @ self._roots.flatten(1).T
        return matrix + torch.full_like(self.theta, self.problem.weight_decay).diag()

    def inverse(self, matrix: Tensor) -> Tensor:
        """Invert a (p, p) matrix in the free directions."""
        return self.basis.T @ torch.linalg.pinv(self.basis @ matrix @ self.basis.T) @ self.basis

    def errors(self, curvature: Tensor) -> Tensor:
        """Return the influence function −A⁻¹gᵢ, shape (rows, p)."""
        return -self.gradients @ self.inverse(curvature)

    @cached_property
    def _roots(self) -> Tensor:
        return self.at.output_curvature.root_transposed(self._columns)

    @cached_property
    def _jumps(self) -> Tensor:
        """Each row's part of a kernel estimate of the curvature at a kink, shape (rows, k).

        The verdict tests a difference that is zero for Laplace noise, whose cusp biases an ordinary
        kernel by more than its standard error. Extrapolating over two widths cancels that bias.
        """
        assert self._surface is not None
        slopes, outputs = self._surface.slopes, self.at.outputs.reshape(len(self.rows), -1)
        residuals = self.problem.targets.reshape(len(outputs), -1) - outputs
        spread = robust_scale(residuals - self.rows.quantile(residuals, 0.5), self.rows)
        width = (_BANDWIDTH * spread * self.rows.effective_count**-0.2).clamp(min=1e-30)

        def difference(width: Tensor) -> Tensor:
            return (slopes(width) - slopes(-width)) / (2 * width)

        return 2 * difference(width / 2) - difference(width)

    @cached_property
    def _kink_losses(self) -> Tensor:
        """Each row's loss with one output moved to its target, shape (rows, k)."""
        problem, outputs = self.problem, self.at.outputs
        targets = problem.targets.reshape(outputs.shape).to(outputs)
        masks = torch.eye(self.at.width, dtype=torch.bool, device=outputs.device)
        moved = (torch.where(mask.reshape(outputs.shape[1:]), targets, outputs) for mask in masks)
        return torch.stack([problem.loss(one, problem.targets) for one in moved], dim=1).double()


def kinked_at_target(at: Linearization) -> LossSurface | None:
    """Return the loss's surface if each output has a kink at its own target, as for L1."""
    curvature, problem = at.output_curvature, at.problem
    surface = LossSurface(problem.loss, at.outputs, problem.targets, problem.rows)
    kinked = curvature.smoothed and surface.kinks(curvature.diagonal()) == "at_target"
    return surface if kinked else None
