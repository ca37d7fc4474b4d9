"""The gradients of a set of rows, one backward pass for each chunk."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian
from torch_eoplus.problem.derivatives.jacobians.streaming import stream_gradients
from torch_eoplus.problem.problem import Problem


class Gradients:
    """Row i's gradient is Jᵢᵀ·slopesᵢ. It is streamed as Jᵢᵀ·directionsᵢ, to be times scalesᵢ.

    The gradients of well-fitted rows are so small that their squares would underflow.

    Attributes:
        rows: How many this rank has; none if it has only borrowed some.
        first: The number of its first row among `all_rows`, those of all ranks in their order.
    """

    def __init__(self, problem: Problem, slopes: Tensor) -> None:
        self.problem, self.slopes = problem, slopes
        self.scales = slopes.abs().amax(1)
        self.directions = slopes / torch.where(self.scales > 0, self.scales, 1)[:, None]
        self.rows = 0 if problem.batches.borrowed else len(slopes)
        counts = problem.ranks.gather(self.rows)
        self.first, self.all_rows = sum(counts[: problem.ranks.rank]), sum(counts)

    def stream(self, rows: Tensor | slice) -> Iterator[tuple[Tensor, LayeredJacobian]]:
        """Yield Jᵢᵀ·directionsᵢ in blocks, with their rows, for sorted `rows` on the CPU."""
        if isinstance(rows, slice):
            rows = torch.arange(self.rows, device="cpu")[rows]
        return stream_gradients(self.problem, rows, lambda own, *_: self.directions[own])

    def dense(self, rows: slice) -> Tensor:
        """Return the gradients of some rows, shape (rows, p)."""
        scales, theta = self.scales[: self.rows][rows], self.problem.theta
        total, start = theta.new_empty(len(scales), len(theta)), 0
        for _, block in self.stream(rows):
            total[start : start + block.rows] = block.dense()[:, 0]
            start += block.rows
        return total.mul_(scales[:, None])
