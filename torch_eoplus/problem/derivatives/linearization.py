"""The Jacobian of the model's outputs in θ, as products over batches that are kept or streamed."""

import copy
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torch_eoplus.problem.derivatives.jacobians.cache_storage import CacheStorage
from torch_eoplus.problem.derivatives.jacobians.general import GeneralJacobian
from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian
from torch_eoplus.problem.derivatives.jacobians.row_chunks import (
    profile,
    row_chunks,
)
from torch_eoplus.problem.derivatives.jacobians.tracing import gradients, trace
from torch_eoplus.problem.losses.output_curvature import OutputCurvature, loss_curvature
from torch_eoplus.problem.problem import Problem
from torch_eoplus.progress import track

CACHE_BUDGET = 2**30
"""Bytes for the kept Jacobian, the solver's deflation and their working space, by default."""

MOST_TRACED_OUTPUTS = 64
"""The tuned path makes one backward pass for each of a row's outputs."""

Jacobian = LayeredJacobian | GeneralJacobian


class Linearization:
    """Jᵢ = ∂outputᵢ/∂θ at one θ, for this rank's rows. Each row's output is flattened to k numbers.

    Vectors in θ have shape (r, p), and vectors in the outputs (r, rows, k). Arguments may have any
    floating dtype; results have the dtype of θ.

    Attributes:
        kept: The rows and Jacobians of the first batches, as many as the budget allows.
        layered: Whether the tuned path, which holds the Jacobian by layer, applies.
        spare_bytes: What they leave of the budget for a solver.
    """

    def __init__(
        self, problem: Problem, theta: Tensor | None = None, *, budget: int = CACHE_BUDGET
    ) -> None:
        self.problem = problem
        point = problem.theta if theta is None else theta.detach().to(problem.theta.device)
        self.theta = self._point = point
        self.width = problem.outputs[0].numel()
        self.kept: list[tuple[slice, LayeredJacobian]] = []
        self.layered = self.width <= MOST_TRACED_OUTPUTS
        self._copies = self.width if self.layered else 1
        # Dense columns are worth forming if they can be kept, or are few beside the activations.
        fitting = budget * 2 // (5 * problem.outputs.nbytes)
        self._most_dense = max(fitting, profile(problem).activations)
        outputs = self._keep(budget // 2)
        self.spare_bytes = budget * 3 // 4 - sum(block.nbytes for _, block in self.kept)
        self.outputs = problem.outputs
        if theta is not None:
            with torch.no_grad():
                outputs += [chunk(theta) for _, chunk in row_chunks(problem, *self._streamed)]
            self.outputs = torch.cat(outputs).reshape(problem.outputs.shape)

    def _keep(self, room: int) -> list[Tensor]:
        outputs, storage = [], CacheStorage()
        waiting = row_chunks(self.problem, self._copies) if self.layered and room else ()
        for span, chunk in track(waiting, "Caching") if len(self.problem.spans) > 4 else waiting:
            traced = trace(chunk, span, self._point, self._most_dense)
            if traced is None:
                self.layered = False
                break
            room -= traced[1].nbytes
            if room < 0:
                break
            outputs.append(traced[0])
            is_crowded = len(self.kept) >= 2 and traced[1].nbytes > 2**20
            self.kept.append((span, storage.stored(traced[1]) if is_crowded else traced[1]))
        return outputs

    @property
    def _streamed(self) -> tuple[int, int]:
        return self._copies, self.kept[-1][0].stop if self.kept else 0

    @cached_property
    def slopes(self) -> Tensor:
        """∂ℓᵢ/∂outputᵢ, shape (rows, k), so that row i's gradient is Jᵢᵀ·slopesᵢ."""
        slopes = self.problem.loss.slopes(self.outputs, self.problem.targets)
        if self.problem.loss.family == "logits":
            # They sum to zero. For a confident row, p − 1 is all rounding, but the rest are exact.
            likeliest = self.outputs.argmax(1, keepdim=True)
            rest = slopes.scatter(1, likeliest, 0)
            slopes = rest.scatter(1, likeliest, -rest.sum(1, keepdim=True))
        return slopes.reshape(-1, self.width)

    @cached_property
    def output_curvature(self) -> OutputCurvature:
        """The curvature of each row's loss in its output."""
        problem = self.problem
        return loss_curvature(
            problem.loss, self.outputs, problem.targets, problem.rows, len(self.theta)
        )

    def promoted(self) -> "Linearization":
        """Return the same Jacobian with float64 products, as far as it is held by layer."""
        other = copy.copy(self)
        other.theta = self.theta.double()
        return other

    def push(self, directions: Tensor) -> Tensor:
        """Return Jᵢv for each direction v and each local row."""
        directions = directions.to(self.theta.dtype)
        total = directions.new_empty(len(directions), len(self.outputs), self.width)
        for span, jacobian in self.blocks(len(directions)):
            total[:, span] = jacobian.push(directions)
        return total

    def pull(self, cotangents: Tensor) -> Tensor:
        """Return mean(Jᵢᵀcᵢ), weighted and over all ranks, for each set of cotangents."""
        shares = self.problem.rows.shares[:, None]
        total = self.theta.new_zeros(len(cotangents), len(self.theta))
        for span, jacobian in self.blocks(len(cotangents)):
            jacobian.pull((cotangents[:, span] * shares[span]).to(total.dtype), total)
        return self.problem.ranks.sum(total)

    def row_gradients(self, cotangents: Tensor, rows: slice = slice(None)) -> Tensor:
        """Return Jᵢᵀcᵢ for all rows or some, given their (rows, k) cotangents: shape (rows, p)."""
        chosen = torch.arange(len(self.outputs), device=self.theta.device)[rows]
        blocks = [block.dense()[:, 0] for block in self.gradients_of(chosen, cotangents)]
        return torch.cat([self.theta.new_empty(0, len(self.theta)), *blocks])

    def gradients_of(self, rows: Tensor, cotangents: Tensor) -> Iterator[LayeredJacobian]:
        """Yield in blocks Jᵢᵀc, as Jacobians with k = 1, for sorted rows that each have a c."""
        rows_here = rows.cpu()
        if not len(rows):
            return
        for span, jacobian in self.blocks(0, int(rows_here[0])):
            bounds = torch.tensor([span.start, span.stop], device="cpu")
            first, last = torch.searchsorted(rows_here, bounds).tolist()
            yield from gradients(jacobian, rows[first:last] - span.start, cotangents[first:last])
            if last == len(rows):
                return

    def gathered(self, rows: Tensor, cotangents: Tensor) -> LayeredJacobian:
        """Return every rank's `gradients_of`, joined and `compact`. Some rank must have a row."""
        blocks = [block.compact() for block in self.gradients_of(rows, cotangents)]
        ranks = self.problem.ranks
        if ranks.size > 1:
            # Pickling is slow for each tensor, so a rank sends one block, not one for each batch.
            joined = [LayeredJacobian.concatenate(blocks)] if blocks else []
            shared = ranks.gather([block.to(torch.device("cpu")) for block in joined])
            blocks = [block.to(self.theta.device) for own in shared for block in own]
        return LayeredJacobian.concatenate(blocks).to(self.theta.dtype)

    def columns(self) -> Tensor:
        """Return this rank's whole Jacobian, shape (p, rows, k): for small problems."""
        return torch.cat([block for _, block in self.dense_blocks()]).permute(2, 0, 1)

    def dense_blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield a few rows at a time with their whole Jacobian, shape (rows, k, p)."""
        step = max(1, profile(self.problem).working // (8 * self.width * len(self.theta)))
        for span, jacobian in self.blocks(len(self.theta)):
            for start in range(0, jacobian.rows, step):
                few = jacobian[start : start + step]
                yield slice(span.start + start, span.start + start + few.rows), few.dense()

    def blocks(self, count: int = 0, first_row: int = 0) -> Iterator[tuple[slice, Jacobian]]:
        """Yield each batch's rows and Jacobian, in the cheapest form for `count` vectors."""
        yield from ((span, block) for span, block in self.kept if span.stop > first_row)
        worth_tracing = self.layered and self.width <= 2 * count + 1
        copies, start = self._streamed
        # A loop over single rows is too slow to repeat for every product.
        most_dense = self._most_dense if profile(self.problem).may_work("rows") else 0
        for span, chunk in row_chunks(self.problem, copies, max(start, first_row)):
            traced = trace(chunk, span, self._point, most_dense) if worth_tracing else None
            worth_tracing = traced is not None
            yield span, GeneralJacobian(chunk, self._point) if traced is None else traced[1]
