"""Conjugate gradients: in a block, to a checked residual, and truncated, for rough steps."""

import math
from collections.abc import Generator

import torch
from torch import Tensor

from torch_eoplus.influence.curvature import Curvature, GaussNewton
from torch_eoplus.influence.deflation import Deflation, deflation_cost
from torch_eoplus.influence.direct import factor_solve, not_definite, relative_sizes
from torch_eoplus.problem.costs import Costs
from torch_eoplus.progress import track

_LEAST_RANK, _MOST_RANK = 32, 4096
_PATIENCE = 30
_FIRST_DEFLATION = 1.5
"""The first deflation may cost as much as this many iterations."""


class BlockSolver:
    """Block CG, deflated by a span that grows while that pays, and promoted if float32 stalls.

    Attributes:
        spent: The estimated cost of all iterations so far.
    """

    name = "cg"

    def __init__(self, curvature: Curvature, damping: Tensor, costs: Costs) -> None:
        self._curvature, self._damping, self._costs = curvature, damping, costs
        self._ranks = curvature.linearization.problem.ranks
        self._deflation: Deflation | None = None
        self._rank = self._most_rank = 0
        self.spent = 0.0
        positive = bool((damping > 0).all())
        self._scale = damping if positive else torch.ones_like(damping)
        if positive and isinstance(curvature, GaussNewton):
            self._most_rank = min(
                _MOST_RANK, costs.most_kernels, costs.outputs, curvature.size // 2
            )

    def solve(
        self, vectors: Tensor, tolerance: float, most_iterations: int, expected: int
    ) -> tuple[Tensor, float, int]:
        """Return the solutions, their worst true residual and the iterations taken.

        Args:
            vectors: Shape (r, p), each of norm 1 or 0.
            tolerance: The residual to stop at.
            most_iterations: When to give up.
            expected: How many vectors, with these, are still to be solved.
        """
        step_cost, blocks = self._costs.product(len(vectors)), expected / len(vectors)
        self._deflate(self._affordable_rank(_FIRST_DEFLATION * step_cost * blocks))
        residuals, solutions = vectors.clone(), torch.zeros_like(vectors)
        worst, iterations = 1.0, 0
        while True:
            solutions, residuals = solutions.to(self._damping), residuals.to(self._damping)
            history, wider, stalled = [worst], 0, False
            estimates = self._iterate(solutions, residuals, worst, 0.9 * tolerance)
            for estimate in track(estimates, "Solving"):
                history.append(estimate)
                iterations += 1
                self.spent += step_cost
                wider = self._wider_rank(history, tolerance, step_cost * blocks)
                stalled = solutions.dtype == torch.float32 and _has_stalled(history)
                if iterations >= most_iterations or wider or stalled:
                    break
            estimates.close()
            # The recurrence drifts from the true residual, which alone decides.
            residuals = vectors - self._product(solutions)
            before, worst = worst, self._agreed(relative_sizes(residuals, vectors).max())[0]
            if worst <= tolerance or iterations >= most_iterations:
                return solutions, worst, iterations
            if wider:
                self._deflate(wider)
            elif stalled or worst > before / 2:
                if not self._recover():
                    return solutions, worst, iterations
                if worst >= 1:
                    residuals, solutions, worst = vectors.clone(), torch.zeros_like(vectors), 1.0

    def _iterate(
        self, solutions: Tensor, residuals: Tensor, largest: float, goal: float
    ) -> Generator[float, None, None]:
        """Improve both in place, yielding the largest residual, until the goal or a breakdown."""
        if self._deflation is not None:
            start, products = self._deflation.start(residuals, large=largest > 0.1)
            solutions += start
            residuals -= products
            del start, products
            largest = self._agreed(residuals.norm(dim=1).max())[0]
        previous: tuple[Tensor, Tensor, Tensor] | None = None
        noise = torch.finfo(self._curvature.linearization.theta.dtype).eps
        while largest > goal:
            # An orthonormal block stays of full rank when some vectors converge or repeat.
            basis = _orthonormal(residuals)
            fresh = basis / self._scale
            if previous is not None:
                directions, products, factor = previous
                fresh -= factor_solve(factor, fresh @ products.T) @ directions
                del previous, directions, products
            if self._deflation is None:
                directions, products = fresh, self._product(fresh)
            else:
                directions, products = self._deflation.product(fresh, basis)
            del basis, fresh
            factor, failed = _factored(_gram(directions, products), noise)
            steps = torch.where(failed > 0, 0, factor_solve(factor, residuals @ directions.T))
            solutions.addmm_(steps, directions)
            residuals.addmm_(steps, products, alpha=-1)
            largest, broken = self._agreed(residuals.norm(dim=1).max(), failed)
            if broken and not isinstance(self._curvature, GaussNewton):
                raise not_definite(self._curvature)
            if broken or not math.isfinite(largest):
                return
            previous = directions, products, factor
            yield largest

    def _agreed(self, *values: Tensor) -> list[float]:
        """Read some numbers in one synchronisation, and take the first rank's on all."""
        return self._ranks.broadcast(torch.stack([value.double() for value in values]).tolist())

    def _product(self, vectors: Tensor) -> Tensor:
        return self._curvature.product(vectors).to(vectors.dtype).addcmul_(vectors, self._damping)

    def _affordable_rank(self, cost: float) -> int:
        rank = self._most_rank
        while rank >= _LEAST_RANK and deflation_cost(self._costs, rank) > cost:
            rank = rank * 7 // 8
        return rank if rank >= _LEAST_RANK else 0

    def _wider_rank(self, history: list[float], tolerance: float, step_cost: float) -> int:
        """Return a rank worth restarting for, or 0. Four times the rank halves the iterations."""
        if len(history) < 5 or history[-1] <= tolerance:
            return 0
        recent = len(history) // 2
        rate = math.log(history[-1 - recent] / history[-1]) / recent
        left = math.log(history[-1] / tolerance) / max(rate, 1e-3)
        rank = self._affordable_rank(min(left / 2 - 2, 4 * len(history)) * step_cost)
        return rank if rank >= 3 * self._rank else 0

    def _deflate(self, rank: int) -> None:
        if rank > 2 * self._rank and isinstance(self._curvature, GaussNewton):
            self._deflation = None  # Free the old one first.
            deflation = Deflation(self._curvature, self._damping, rank)
            self._deflation, self._rank = deflation if deflation.usable else None, rank
            if not deflation.usable and self._damping.dtype == torch.float32:
                del deflation
                self._recover()

    def _recover(self) -> bool:
        """After a stall, move to float64, or else give up deflation. Tell if either was left."""
        rank, deflated = self._rank, self._deflation is not None
        self._deflation, self._rank = None, 0
        if self._damping.dtype == torch.float64:
            self._most_rank = 0
            return deflated
        self._curvature, self._damping = self._curvature.promoted(), self._damping.double()
        self._scale = self._scale.double()
        self._most_rank = min(self._most_rank, self._costs.most_kernels // 2)
        self._deflate(min(rank, self._most_rank))
        return True


def _has_stalled(history: list[float]) -> bool:
    earlier, recent = history[:-_PATIENCE], history[-_PATIENCE:]
    return len(earlier) > 1 and min(recent) > min(earlier[1:]) / 2


def _gram(left: Tensor, right: Tensor) -> Tensor:
    """Return left·rightᵀ in float64, without a float64 copy of either."""
    pairs = zip(left.split(2**14, dim=1), right.split(2**14, dim=1), strict=True)
    return torch.stack([one.double() @ other.double().T for one, other in pairs]).sum(0)


def _factored(gram: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """Return a Cholesky factor, in which directions below the noise count for nothing."""
    gram = (gram + gram.T) / 2
    floor = noise * gram.diagonal().abs().max()
    gram.diagonal().add_(floor + torch.finfo(torch.float32).tiny)
    factor, failed = torch.linalg.cholesky_ex(gram)
    return factor, failed


def _orthonormal(vectors: Tensor) -> Tensor:
    gram = _gram(vectors, vectors)
    scale = torch.where(gram.diagonal() > 0, gram.diagonal().rsqrt(), 0)
    floor = torch.full_like(scale, max(1e-13, 1e3 * torch.finfo(vectors.dtype).eps ** 2))
    factor = torch.linalg.cholesky_ex(gram * scale * scale[:, None] + floor.diag())[0]
    mixing = torch.linalg.solve_triangular(factor, scale.diag(), upper=False)
    return mixing.to(vectors.dtype) @ vectors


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
