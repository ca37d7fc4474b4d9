"""Cholesky solves in float64, in the space of the parameters or of the rows."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_eoplus.errors import LimitError, SolverError
from torch_eoplus.influence.accuracy import Accuracy, Attempt
from torch_eoplus.influence.curvature import (
    MOST_DENSE_SIZE,
    Curvature,
    GaussNewton,
    Hessian,
    require_dense_size,
)
from torch_eoplus.problem.derivatives.costs import Costs

_REFINEMENTS = 4


class DirectSolver(ABC):
    """A factor of the damped curvature."""

    name: str

    def solve(self, vectors: Tensor, accuracy: Accuracy) -> Attempt:
        """Solve, and refine towards the tolerance."""
        vectors = residuals = vectors.double()
        solutions = torch.zeros_like(vectors)
        for _ in range(_REFINEMENTS):
            solutions += self._inverse(residuals)
            residuals = vectors - self._product(solutions)
            residual, worst = accuracy.judge(vectors, solutions, residuals)
            if worst <= accuracy.tolerance:
                break
        return Attempt(solutions, residual, worst)

    @abstractmethod
    def _inverse(self, vectors: Tensor) -> Tensor: ...

    @abstractmethod
    def _product(self, vectors: Tensor) -> Tensor: ...


class ParameterCholesky(DirectSolver):
    """Factors the p × p matrix."""

    name = "cholesky"

    def __init__(self, curvature: Curvature, damping: Tensor) -> None:
        self._matrix, self._damping = curvature.matrix, damping.double()
        damped = self._matrix.clone()
        damped.diagonal().add_(self._damping)
        self._factor, failed = torch.linalg.cholesky_ex(damped)
        if failed:
            raise not_definite(curvature)

    def _inverse(self, vectors: Tensor) -> Tensor:
        return factor_solve(self._factor, vectors)

    def _product(self, vectors: Tensor) -> Tensor:
        return vectors @ self._matrix + self._damping * vectors


class RowCholesky(DirectSolver):
    """Factors I + R·D⁻¹·Rᵀ, for Gauss-Newton RᵀR and damping D, and uses Woodbury's identity."""

    name = "row_cholesky"

    def __init__(self, curvature: GaussNewton, damping: Tensor, costs: Costs) -> None:
        require_dense_size(costs.outputs)
        if costs.outputs * costs.gradient_size > MOST_DENSE_SIZE**2:
            raise LimitError(
                f"solver='row_cholesky' would hold {costs.outputs:,} gradients of "
                f"{costs.gradient_size:,} numbers; the limit is {MOST_DENSE_SIZE**2:,} in all. "
                "Use solver='cg', or fewer `parameters`."
            )
        at = curvature.linearization
        used = (at.problem.rows.shares > 0).repeat_interleave(at.width)
        self._root = curvature.root_lines(used.nonzero()[:, 0]).to(torch.float64)
        self._damping = damping.double()
        kernel = self._root.kernel(self._root.scaled(1 / self._damping))[:, 0]
        kernel.diagonal().add_(1)
        self._factor, failed = torch.linalg.cholesky_ex(kernel)
        if failed:
            raise not_definite(curvature)

    def _inverse(self, vectors: Tensor) -> Tensor:
        pushed = self._root.push(vectors / self._damping)[..., 0]
        weights = factor_solve(self._factor, pushed)
        return self._root.pull(-weights[..., None], vectors.clone()) / self._damping

    def _product(self, vectors: Tensor) -> Tensor:
        return self._root.pull(self._root.push(vectors), self._damping * vectors)


def factor_solve(factor: Tensor, values: Tensor) -> Tensor:
    """Solve for each line of `values`. Unlike `cholesky_solve`, it does not synchronise a GPU."""
    half = torch.linalg.solve_triangular(factor, values.double().T, upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True).T.to(values.dtype)


def not_definite(curvature: Curvature) -> SolverError:
    """Return the error for a damped curvature that has no Cholesky factor."""
    if isinstance(curvature, GaussNewton):
        return SolverError(
            "The damped curvature is singular: the rows do not determine every parameter, or "
            "features in large units drown the damping. Raise `damping`, or standardise such "
            "features."
        )
    kind = "Hessian" if isinstance(curvature, Hessian) else "curvature"
    return SolverError(
        f"The damped {kind} is not positive definite: it has negative curvature, or none, in "
        "some direction. Use curvature='gauss_newton', or raise `damping`."
    )
