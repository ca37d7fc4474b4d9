"""The Jacobian of the model's outputs in θ, as products streamed over batches."""

from collections.abc import Iterator
from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_eoplus.problem import trees
from torch_eoplus.problem.batches import Batches
from torch_eoplus.problem.jacobians.layered import LayeredJacobian, trace
from torch_eoplus.problem.jacobians.parts import DensePart
from torch_eoplus.problem.metric import OutputMetric, loss_metric
from torch_eoplus.problem.problem import Problem
from torch_eoplus.problem.trees import Batch

_LAYERED: WeakKeyDictionary[Batches, bool] = WeakKeyDictionary()


class Linearization:
    """Jᵢ = ∂outputᵢ/∂θ at one θ, for this rank's rows. Each row's output is flattened to k numbers.

    Vectors in θ have shape (r, p), and vectors in the outputs (r, rows, k). Arguments may have any
    floating dtype; results have the dtype of θ.
    """

    def __init__(self, problem: Problem, theta: Tensor | None = None) -> None:
        self.problem = problem
        self.theta = problem.theta if theta is None else theta
        self.width = problem.outputs[0].numel()
        self._kept: list[LayeredJacobian] = []
        outputs = self._keep()
        self.outputs = problem.outputs
        if theta is not None:
            self.outputs = torch.cat(outputs) if outputs else problem.outputs_at(theta)

    def _keep(self) -> list[Tensor]:
        problem, size, outputs = self.problem, len(self.theta), []
        verdict = _LAYERED.get(problem.batches)
        for batch in problem.batches if verdict is not False else ():
            traced = trace(problem, self.theta, batch, check=verdict is None)
            if traced is None:
                self._kept, outputs = [], []
                break
            outputs.append(traced[0])
            self._kept.append(traced[1])
        _LAYERED[problem.batches] = bool(outputs)
        if size <= 64 and size * problem.outputs.numel() <= 2**26:
            columns = [jacobian.columns().permute(1, 2, 0) for _, jacobian in self.blocks()]
            parts = [DensePart(slice(0, size), values.contiguous()) for values in columns]
            self._kept = [LayeredJacobian([part]) for part in parts]
        return outputs

    @cached_property
    def slopes(self) -> Tensor:
        """∂ℓᵢ/∂outputᵢ, shape (rows, k), so that row i's gradient is Jᵢᵀ·slopesᵢ."""
        return self.problem.loss.slopes(self.outputs, self.problem.targets).reshape(-1, self.width)

    @cached_property
    def metric(self) -> OutputMetric:
        """The curvature of each row's loss in its output."""
        problem = self.problem
        return loss_metric(problem.loss, self.outputs, problem.targets, problem.rows)

    def push(self, directions: Tensor) -> Tensor:
        """Return Jᵢv for each direction v and each local row."""
        directions = directions.to(self.theta.dtype)
        return torch.cat([jacobian.push(directions) for _, jacobian in self.blocks()], dim=1)

    def pull(self, cotangents: Tensor) -> Tensor:
        """Return mean(Jᵢᵀcᵢ), weighted and over all ranks, for each set of cotangents."""
        weighted = (cotangents * self.problem.rows.shares[:, None]).to(self.theta.dtype)
        total = self.theta.new_zeros(len(cotangents), len(self.theta))
        for span, jacobian in self.blocks():
            total += jacobian.pull(weighted[:, span])
        return self.problem.ranks.sum(total)

    def row_gradients(self, cotangents: Tensor) -> Tensor:
        """Return Jᵢᵀcᵢ for cotangents of shape (rows, k): a (rows, p) matrix, so for small p."""
        cotangents = cotangents.to(self.theta.dtype)
        return torch.cat(
            [
                torch.einsum("pnk,nk->np", jacobian.columns(), cotangents[span])
                for span, jacobian in self.blocks()
            ]
        )

    def blocks(self) -> Iterator[tuple[slice, "BatchJacobian | LayeredJacobian"]]:
        """Yield each batch's rows and Jacobian."""
        if self._kept:
            yield from zip(self.problem.spans, self._kept, strict=True)
            return
        for span, batch in zip(self.problem.spans, self.problem.batches, strict=True):
            yield span, BatchJacobian(self.problem, self.theta, batch)


class BatchJacobian:
    """One batch's Jacobian, through `torch.func`."""

    def __init__(self, problem: Problem, theta: Tensor, batch: Batch) -> None:
        self.problem, self.theta, self.batch = problem, theta, batch

    def _outputs(self, theta: Tensor, batch: Batch = None) -> Tensor:
        output = self.problem.run(theta, self.batch if batch is None else batch)[0]
        return output.reshape(len(output), -1)

    def push(self, directions: Tensor) -> Tensor:
        """Return Jᵢv, shape (r, rows, k)."""
        pushed: Tensor = torch.func.vmap(
            lambda v: torch.func.jvp(self._outputs, (self.theta,), (v,))[1], chunk_size=32
        )(directions)
        return pushed

    def pull(self, cotangents: Tensor) -> Tensor:
        """Return the sum of Jᵢᵀcᵢ, shape (r, p)."""
        pull = torch.func.vjp(self._outputs, self.theta)[1]
        pulled: Tensor = torch.func.vmap(pull, chunk_size=32)(cotangents)[0]
        return pulled

    def columns(self) -> Tensor:
        """Return the whole Jacobian, shape (p, rows, k)."""
        if len(self.theta) <= 32 or not trees.plain_rows(self.batch):
            return self.push(torch.diag(torch.ones_like(self.theta)))

        def one_row(row: Batch) -> Tensor:
            alone = trees.map_tensors(lambda tensor: tensor[None], row)
            jacobian: Tensor = torch.func.jacrev(self._outputs)(self.theta, alone)
            return jacobian[0]

        rows: Tensor = torch.func.vmap(one_row)(self.batch)
        return rows.permute(2, 0, 1)
