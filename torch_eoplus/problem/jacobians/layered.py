"""A batch's Jacobian from one recorded pass through its linear layers."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_eoplus.problem.jacobians.parts import DensePart, LinearPart
from torch_eoplus.problem.problem import Problem
from torch_eoplus.problem.trees import Batch


class LayeredJacobian:
    """Parts that together cover θ."""

    def __init__(self, parts: list[DensePart | LinearPart]) -> None:
        self.parts = sorted(parts, key=lambda part: part.span.start)

    def push(self, directions: Tensor) -> Tensor:
        """Return Jᵢv, shape (r, rows, k)."""
        first, *rest = (part.push(directions[:, part.span]) for part in self.parts)
        return sum(rest, first)

    def pull(self, cotangents: Tensor) -> Tensor:
        """Return the sum of Jᵢᵀcᵢ, shape (r, p)."""
        return torch.cat([part.pull(cotangents) for part in self.parts], dim=1)

    def columns(self) -> Tensor:
        """Return the whole Jacobian, shape (p, rows, k)."""
        return torch.cat([part.dense() for part in self.parts], dim=2).permute(2, 0, 1)


class _Recorder(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.sites: list[tuple[Tensor, Tensor, Tensor | None, Tensor]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **(kwargs or {}))
        if func is functional.linear and len(args) == 3 and output.requires_grad:
            self.sites.append((args[0].detach(), args[1], args[2], output))
            return output.clone()
        return output


def trace(
    problem: Problem, theta: Tensor, batch: Batch, check: bool
) -> tuple[Tensor, LayeredJacobian] | None:
    """Return a batch's outputs and Jacobian, or None if linear layers do not explain it."""
    theta = theta.detach().clone().requires_grad_()
    with torch.enable_grad():
        with _Recorder() as recorder:
            output = problem.run(theta, batch)[0]
        flat = output.reshape(len(output), -1)
    sites, width = recorder.sites, flat.shape[1]
    if not sites or width > 32 or any(site[0].shape[:-1] != flat.shape[:1] for site in sites):
        return None
    basis = torch.eye(width, dtype=flat.dtype, device=flat.device)
    ends = [site[3] for site in sites]
    by_output = [
        torch.autograd.grad(flat, ends, unit.expand_as(flat), True, materialize_grads=True)
        for unit in basis
    ]
    parts: list[DensePart | LinearPart] = []
    for (inputs, weight, bias, _), *columns in zip(sites, *by_output, strict=True):
        slopes = torch.stack(columns, dim=1)
        for tensor in (weight, bias):
            if tensor is not None and tensor._base is theta:
                span = slice(tensor.storage_offset(), tensor.storage_offset() + tensor.numel())
                is_bias = tensor is bias
                parts.append(
                    DensePart(span, slopes) if is_bias else LinearPart(span, inputs, slopes)
                )
    if sum(part.span.stop - part.span.start for part in parts) != len(theta):
        return None
    jacobian = LayeredJacobian(parts)
    if check:
        probe = torch.arange(flat.numel(), device=flat.device).to(flat).cos().reshape(flat.shape)
        expected = torch.autograd.grad(flat, theta, probe)[0]
        if not (jacobian.pull(probe[None])[0] - expected).norm() <= 1e-4 * expected.norm():
            return None
    return output.detach(), jacobian
