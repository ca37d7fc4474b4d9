"""Derivatives in θ of means over rows that are not plain Gauss-Newton products."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_eoplus.errors import UnsupportedError
from torch_eoplus.problem.data.columns import Callback, as_rows
from torch_eoplus.problem.data.trees import copied
from torch_eoplus.problem.derivatives.jacobians.general import first_working, plain_pull
from torch_eoplus.problem.derivatives.jacobians.row_chunks import RowChunk, profile, row_chunks
from torch_eoplus.problem.problem import Problem

RowPotential = Callable[[Tensor, Tensor], Tensor]
"""`(output, target) -> one number a row`."""


def hessian_product(
    problem: Problem, theta: Tensor, vectors: Tensor, potential: RowPotential | None = None
) -> Tensor:
    """Return the Hessian of the mean loss, or mean `potential`, times (r, p) vectors."""
    row_value, known = potential or problem.loss, profile(problem)
    if known.custom_functions:
        raise UnsupportedError(
            f"The model uses the autograd.Function {', '.join(sorted(known.custom_functions))}, "
            "whose second derivative can be wrong with no error. Use curvature='gauss_newton'."
        )

    def chunk_mean(theta: Tensor, chunk: RowChunk, shares: Tensor) -> Tensor:
        return row_value(*chunk.run(theta)) @ shares

    def together(mean: Callable[[Tensor], Tensor], rows: int) -> Tensor:
        pull = torch.func.vjp(torch.func.grad(mean), theta)[1]
        return torch.func.vmap(pull, chunk_size=known.chunk(2 * rows))(vectors)[0]

    def in_turn(mean: Callable[[Tensor], Tensor]) -> Tensor:
        def gradient(point: Tensor) -> Tensor:
            return torch.autograd.grad(mean(point), point, create_graph=True)[0]

        try:
            return plain_pull(gradient, theta, vectors)
        except RuntimeError as error:
            raise UnsupportedError(
                f"The model or the loss has no second derivative ({error}). "
                "Use curvature='gauss_newton'."
            ) from error

    vectors = vectors.to(theta.dtype)
    total = torch.zeros_like(vectors)
    for span, chunk in row_chunks(problem, 2):
        mean = partial(chunk_mean, chunk=chunk, shares=problem.rows.shares[span].to(theta.dtype))
        ways = partial(together, mean, chunk.rows), partial(in_turn, mean)
        total += first_working(known, "hessian", *ways)
    return problem.ranks.sum(total)


def mean_jacobian(problem: Problem, theta: Tensor, callback: Callback, name: str) -> Tensor:
    """Return the Jacobian of mean(callback(model, batch)) as autograd sees it, shape (m, p)."""
    known = profile(problem)

    def chunk_mean(theta: Tensor, chunk: RowChunk, shares: Tensor) -> Tensor:
        with problem.model.at(theta) as module:
            values = as_rows(callback(module, copied(chunk.batch)), len(shares), name, theta.device)
        return shares @ values.to(theta.dtype)

    def in_turn(mean: Callable[[Tensor], Tensor]) -> Tensor:
        with torch.no_grad():
            basis = torch.diag(torch.ones_like(mean(theta)))
        return plain_pull(mean, theta, basis)

    total = theta.new_zeros(())
    for span, chunk in row_chunks(problem, 1):
        mean = partial(chunk_mean, chunk=chunk, shares=problem.rows.shares[span].to(theta.dtype))
        together = partial(torch.func.jacrev(mean, chunk_size=known.chunk(chunk.rows)), theta)
        total = total + first_working(
            known, f"jacobian of {name}", together, partial(in_turn, mean)
        )
    return problem.ranks.sum(total)
