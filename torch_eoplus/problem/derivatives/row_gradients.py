"""The rows' gradients in θ, held as derivatives in their outputs."""

from dataclasses import dataclass

from torch import Tensor

from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.derivatives.linearization import Linearization


@dataclass(frozen=True)
class RowGradients:
    """Row i's gradient is gᵢ = Jᵢᵀ·totalᵢ − mean(J)ᵀ·centredᵢ.

    Attributes:
        total: Shape (rows, k), in float64.
        centred: The part of `total` that was centred over the rows, if any. Its mean gradient is
            a covariance with J, whose sampling error comes through J − mean(J) alone.
    """

    total: Tensor
    centred: Tensor | None = None

    def plus(self, weight: float, other: "RowGradients") -> "RowGradients":
        """Return the slopes of this objective plus `weight` times another."""
        centred = self.centred
        if other.centred is not None:
            centred = weight * other.centred + (0 if centred is None else centred)
        return RowGradients(self.total + weight * other.total, centred)

    def along(self, responses: Tensor, rows: Rows) -> Tensor:
        """Return gᵢ·v, shape (rows, r), given the responses Jᵢv of shape (r, rows, k)."""
        derivatives = (responses * self.total).sum(2).T
        if self.centred is None:
            return derivatives
        return derivatives - self.centred @ rows.mean(responses.transpose(0, 1)).T

    def weighted(self, at: Linearization, weights: Tensor) -> Tensor:
        """Return mean(wᵢgᵢ), shape (r, p), for weights of shape (r, rows)."""
        cotangents = weights[:, :, None] * self.total
        if self.centred is not None:
            cotangents -= at.problem.rows.cross_moment(weights.T, self.centred)[:, None]
        return at.pull(cotangents)

    def dense(self, at: Linearization) -> Tensor:
        """Return the gradients themselves, shape (rows, p)."""
        gradients = at.row_gradients(self.total)
        if self.centred is None:
            return gradients
        outputs = self.centred.new_ones(at.width).diag()[:, None].expand(-1, len(gradients), -1)
        remainder = gradients - self.centred @ at.pull(outputs).double()
        # An intercept's column cancels, and its rounding error would pass for information.
        mean = at.problem.rows.mean
        return remainder * (mean(remainder.square()) > 1e-8 * mean(gradients.square()))
