"""Derivatives in θ of means over rows that are not plain Gauss-Newton products."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_eoplus.problem.problem import Callback, Problem, as_rows
from torch_eoplus.problem.trees import Batch

RowPotential = Callable[[Tensor, Tensor], Tensor]
"""`(output, target) -> one number a row`."""


def hessian_product(
    problem: Problem, theta: Tensor, vectors: Tensor, potential: RowPotential | None = None
) -> Tensor:
    """Return the Hessian of the mean loss, or mean `potential`, times (r, p) vectors."""
    row_value = potential or problem.loss

    def batch_mean(theta: Tensor, batch: Batch, shares: Tensor) -> Tensor:
        return row_value(*problem.run(theta, batch)) @ shares

    total = torch.zeros_like(vectors, dtype=theta.dtype)
    for span, batch in zip(problem.spans, problem.batches, strict=True):
        shares = problem.rows.shares[span].to(theta.dtype)
        gradient = partial(torch.func.grad(batch_mean), batch=batch, shares=shares)
        pull = torch.func.vjp(gradient, theta)[1]
        total += torch.func.vmap(pull, chunk_size=32)(vectors.to(theta.dtype))[0]
    return problem.ranks.sum(total)


def mean_jacobian(problem: Problem, theta: Tensor, callback: Callback, name: str) -> Tensor:
    """Return the Jacobian of mean(callback(model, batch)) as autograd sees it, shape (m, p)."""

    def batch_mean(theta: Tensor, batch: Batch, shares: Tensor) -> Tensor:
        with problem.model.at(theta) as module:
            values = as_rows(callback(module, batch), len(shares), name, theta.device)
        return shares @ values.to(theta.dtype)

    total = theta.new_zeros(())
    for span, batch in zip(problem.spans, problem.batches, strict=True):
        shares = problem.rows.shares[span].to(theta.dtype)
        total = total + torch.func.jacrev(batch_mean, chunk_size=32)(theta, batch, shares)
    return problem.ranks.sum(total)
