"""Solves with a damped curvature matrix."""

import torch
from torch import Tensor

from torch_eoplus.errors import SolverError
from torch_eoplus.influence.curvature import Curvature


class InverseCurvature:
    """(A + diag(damping))⁻¹, for a damping that is one number or one a parameter."""

    def __init__(
        self,
        curvature: Curvature,
        damping: float | Tensor,
        *,
        tolerance: float = 1e-4,
        solver: str = "auto",
        max_iterations: int = 1000,
    ) -> None:
        self.curvature, self.tolerance, self.max_iterations = curvature, tolerance, max_iterations
        self.damping = torch.ones_like(curvature.linearization.theta) * damping
        direct = solver == "cholesky" or (solver == "auto" and curvature.size <= 2000)
        self.factor = None
        if direct:
            self.factor, failed = torch.linalg.cholesky_ex(curvature.matrix + self.damping.diag())
            if failed:
                raise SolverError(
                    "The damped curvature is not positive definite. "
                    "Use curvature='gauss_newton', or raise `damping`."
                )

    def __call__(self, vectors: Tensor) -> Tensor:
        """Solve for each of the (r, p) vectors, or raise `SolverError`."""
        dtype = self.damping.dtype
        if self.factor is not None:
            return torch.cholesky_solve(vectors.double().T, self.factor).T.to(dtype)
        solution = truncated_solve(
            self.curvature, self.damping, vectors, self.tolerance / 2, self.max_iterations
        )
        left = vectors - self.curvature.product(solution) - self.damping * solution
        if not bool((left.norm(dim=1) <= self.tolerance * vectors.norm(dim=1)).all()):
            raise SolverError(
                f"Conjugate gradients did not converge in {self.max_iterations} iterations. "
                "Raise `damping`, `tolerance` or `max_iterations`."
            )
        return solution


def truncated_solve(
    curvature: Curvature, damping: Tensor, vectors: Tensor, tolerance: float, iterations: int
) -> Tensor:
    """Run at most `iterations` of conjugate gradients, preconditioned by the positive damping.

    Unchecked, and for steps whose effect is checked: every iterate is a descent direction.
    """
    residual = vectors.to(damping.dtype)
    solution = torch.zeros_like(residual)
    direction = residual / damping
    size = (residual * direction).sum(1, keepdim=True)
    goal = tolerance**2 * size
    for _ in range(iterations):
        active = size > goal
        if not bool(active.any()):
            break
        product = curvature.product(direction) + damping * direction
        step = torch.where(active, size / (direction * product).sum(1, keepdim=True), 0)
        solution = solution + step * direction
        residual = residual - step * product
        scaled = residual / damping
        size, previous = (residual * scaled).sum(1, keepdim=True), size
        direction = scaled + torch.where(active, size / previous, 0) * direction
    return solution
