"""Conjugate gradients: in a block, to a checked residual, and truncated, for rough steps."""

import math
from collections.abc import Callable, Generator

import torch
from torch import Tensor

from torch_eoplus.influence.accuracy import (
    Accuracy,
    Attempt,
    agreed,
    damped_diagonal,
    is_badly_spread,
    relative_size,
)
from torch_eoplus.influence.curvature import Curvature, GaussNewton, Hessian
from torch_eoplus.influence.deflation import Deflation, deflation_cost
from torch_eoplus.influence.direct import factor_solve, not_definite
from torch_eoplus.problem.derivatives.costs import Costs
from torch_eoplus.progress import track

_LEAST_RANK, _RESCUE_RANK, _MOST_RANK = 32, 256, 4096
_PATIENCE = 30
_FIRST_DEFLATION = 1.5
"""The first deflation may cost as much as this many iterations."""

_UNEXAMINED_ITERATIONS = 12
"""After this many, a look at the diagonal adds little to the cost."""

_DROWNED = 1e7
"""Beside a curvature this many times as large, the damping is lost in float32's rounding."""

_LEFT_SPREAD = 100
"""What preconditioning leaves of the diagonal's spread."""

_SUSPECT_STEP = 1e-4
"""A shorter step in `truncated_solve` shows a curvature that dwarfs the damping."""

_ITERATIONS_UNWATCHED = 4
"""How many of its iterations an accelerator is given at a time, before the host asks how far."""

_PLAIN_ITERATIONS = 6
"""An approximate inverse costs some tens of passes, so a quick solve is not made to wait for it."""

Preconditioner = Callable[[Tensor], Tensor]


class BlockSolver:
    """Block CG, deflated by a span that grows while that pays, and promoted if float32 stalls.

    It is preconditioned by the damping, or else by the diagonal: with no damping, or if features
    in very different units spread it and deflation does not absorb them. Where the rows' Jacobian
    is too large to deflate with, a `preconditioner` takes over from a slow iteration.

    Attributes:
        spent: The estimated cost of all iterations so far.
    """

    def __init__(
        self,
        curvature: Curvature,
        damping: Tensor,
        costs: Costs,
        accuracy: Accuracy,
        preconditioner: Callable[[], Preconditioner] | None = None,
        *,
        is_damped: bool,
    ) -> None:
        self._make_preconditioner = preconditioner
        self._preconditioner: Preconditioner | None = None
        self._curvature, self._damping, self._costs = curvature, damping, costs
        self._accuracy, self._ranks = accuracy, curvature.linearization.problem.ranks
        self._deflation: Deflation | None = None
        self._rank = self._most_rank = 0
        self.spent = 0.0
        self._scale = damping
        if not is_damped:
            self._scale = accuracy.examine()
        elif isinstance(curvature, GaussNewton):
            self._most_rank = min(
                _MOST_RANK, costs.most_kernels, costs.outputs, curvature.size // 2
            )
        if self._most_rank >= _LEAST_RANK:
            self._make_preconditioner = None

    def solve(self, vectors: Tensor, most_iterations: int, expected: int) -> Attempt:
        """Iterate until the tolerance is met, or cannot be.

        Args:
            vectors: Shape (r, p), each of norm 1 or 0.
            most_iterations: When to give up.
            expected: How many vectors, with these, are still to be solved.
        """
        tolerance = self._accuracy.tolerance
        step_cost, blocks = self._costs.product(len(vectors)), expected / len(vectors)
        self._deflate(self._affordable_rank(_FIRST_DEFLATION * step_cost * blocks))
        residuals, solutions = vectors.clone(), torch.zeros_like(vectors)
        residual, worst, iterations = 1.0, math.inf, 0
        while True:
            solutions, residuals = solutions.to(self._damping), residuals.to(self._damping)
            history, wider, stalled, unbalanced = [residual], 0, False, False
            slow = False
            estimates = self._iterate(vectors, solutions, residuals, large=residual > 0.1)
            for estimate in track(estimates, "Solving"):
                history.append(estimate)
                iterations += 1
                self.spent += step_cost
                wider = self._wider_rank(history, tolerance, step_cost * blocks)
                stalled = _has_stalled(history) and (_is_single(solutions) or self._may_rescale())
                unbalanced = iterations == _UNEXAMINED_ITERATIONS and self._is_unbalanced()
                slow = self._is_slow(history, tolerance)
                if iterations >= most_iterations or wider or stalled or unbalanced or slow:
                    break
            estimates.close()
            # The recurrence drifts from the true residual, which alone decides.
            residuals, before = vectors - self._product(solutions), worst
            residual, worst = self._accuracy.judge(vectors, solutions, residuals)
            if worst <= tolerance or iterations >= most_iterations:
                return Attempt(solutions, residual, worst, iterations)
            # A restart that only mends the drift is common, and not worth the diagonal.
            examined = self._accuracy.diagonal is not None
            if slow and self._make_preconditioner is not None:
                self._preconditioner, self._make_preconditioner = self._make_preconditioner(), None
            elif wider and not unbalanced:
                self._deflate(wider)
            elif (examined and self._is_unbalanced()) or stalled or not worst < before / 2:
                if not self._recover():
                    return Attempt(solutions, residual, worst, iterations)
                if residual >= 1:
                    residuals, solutions, residual = vectors.clone(), torch.zeros_like(vectors), 1.0
                worst = math.inf

    def _iterate(
        self, vectors: Tensor, solutions: Tensor, residuals: Tensor, *, large: bool
    ) -> Generator[float, None, None]:
        """Improve the last two in place, yielding how far they are, until done or a breakdown."""
        examined = self._accuracy.diagonal is not None

        def distance() -> Tensor:
            if examined:
                return self._accuracy.measure(vectors, solutions, residuals)[1]
            return relative_size(residuals, vectors)

        if self._deflation is not None:
            start, products = self._deflation.start(residuals, large=large)
            solutions += start
            residuals -= products
            del start, products
        is_far = large and _saves_waits(self._curvature)  # Only an exact deflation ends here.
        largest = math.inf if is_far else agreed(self._ranks, distance())[0]
        previous: tuple[Tensor, Tensor, Tensor] | None = None
        noise = torch.finfo(self._curvature.linearization.theta.dtype).eps
        root = self._scale.sqrt()
        while largest > 0.9 * self._accuracy.tolerance:
            # An orthonormal block stays of full rank when some vectors converge or repeat.
            basis = _orthonormal(residuals / root)
            fresh = basis / root
            if self._preconditioner is not None:
                fresh = _orthonormal(self._preconditioner(basis * root).to(basis.dtype))
            if previous is not None:
                directions, products, factor = previous
                fresh -= factor_solve(factor, fresh @ products.T) @ directions
                del previous, directions, products
            if self._deflation is None:
                directions, products = fresh, self._product(fresh)
            else:
                directions, products = self._deflation.product(fresh, basis.mul_(root))
            del basis, fresh
            factor, failed = _factored(_gram(directions, products), noise)
            steps = torch.where(failed > 0, 0, factor_solve(factor, residuals @ directions.T))
            solutions.addmm_(steps, directions)
            residuals.addmm_(steps, products, alpha=-1)
            largest, broken = agreed(self._ranks, distance(), failed)
            # Under a bad scale, rounding alone can pass for negative curvature.
            if broken and isinstance(self._curvature, Hessian) and not self._may_rescale():
                raise not_definite(self._curvature)
            if broken or not math.isfinite(largest):
                return
            previous = directions, products, factor
            yield largest

    def _is_slow(self, history: list[float], tolerance: float) -> bool:
        """Tell whether a preconditioner is at hand, and under a quarter of the way is done."""
        is_due = self._make_preconditioner is not None and len(history) > _PLAIN_ITERATIONS
        return is_due and history[-1] > tolerance**0.25

    def _may_rescale(self) -> bool:
        """Tell whether features in large units spread the diagonal, and the scale ignores them."""
        ratios = self._accuracy.examine() / self._scale
        return is_badly_spread(ratios) and bool(ratios.max() > _DROWNED)

    def _is_unbalanced(self) -> bool:
        """Tell whether the diagonal calls for `_recover`, without waiting for a stall."""
        if self._preconditioner is not None:
            return False
        # In float64, deflation absorbs large features, and even collinear ones.
        return (self._deflation is None or _is_single(self._damping)) and self._may_rescale()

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
            if not deflation.usable and _is_single(self._damping):
                del deflation
                self._promote(rank)

    def _recover(self) -> bool:
        """Drop the preconditioner, move to float64, rescale or stop deflating, if one is left."""
        if self._preconditioner is not None:
            self._preconditioner = None
            return True
        rank, deflated = self._rank, self._deflation is not None
        self._deflation, self._rank = None, 0
        spread, is_single = self._may_rescale(), _is_single(self._damping)
        # A network passes a large feature on to all its activations, which no scaling separates.
        is_network = self._most_rank >= _LEAST_RANK and self._costs.kernel < self._costs.vector
        if spread and is_network and not rank:
            self._promote(_RESCUE_RANK)
        elif is_single and (deflated or not spread):
            self._promote(rank)
        elif spread:
            self._scale, self._most_rank = _balanced(self._accuracy.examine(), self._damping), 0
        else:
            self._most_rank = 0
            return deflated
        return True

    def _promote(self, rank: int) -> None:
        self._curvature, self._damping = self._curvature.promoted(), self._damping.double()
        self._scale, self._rank = self._scale.double(), 0
        self._most_rank = min(self._most_rank, self._costs.most_kernels // 2)
        self._deflate(min(rank, self._most_rank))


def _saves_waits(curvature: Curvature) -> bool:
    """Tell whether to risk a needless product rather than wait. Ranks must stop together."""
    at = curvature.linearization
    return not at.theta.is_cpu and at.problem.ranks.size == 1


def _is_single(tensor: Tensor) -> bool:
    return tensor.dtype == torch.float32


def _balanced(diagonal: Tensor, damping: Tensor) -> Tensor:
    """Return the damping, raised where the diagonal stands out.

    The diagonal itself would scatter a network's many eigenvalues that equal the damping.
    """
    return damping.maximum(diagonal / (_LEFT_SPREAD * (diagonal / damping).min()))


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

    Unchecked, and for steps whose effect is checked: every iterate is a descent direction. If a
    feature in large units would use up the tolerance, the diagonal preconditions instead.

    Each residual is made orthogonal to all the earlier ones. In float32 they otherwise lose that
    within a few iterations, and rounding decides a tenth or more of the step.
    """
    unwatched = _ITERATIONS_UNWATCHED if _saves_waits(curvature) else 1

    def run(scale: Tensor) -> tuple[Tensor, bool]:
        residual = vectors.to(damping.dtype)
        solution = torch.zeros_like(residual)
        direction = residual / scale
        size = (residual * direction).sum(1, keepdim=True)
        goal, suspect = tolerance**2 * size, torch.zeros_like(size, dtype=torch.bool)
        earlier = []
        for index in range(iterations):
            active = size > goal
            if index and index % unwatched == 0 and not bool(active.any()):
                break
            earlier.append(residual * torch.where(active, size.rsqrt(), 0))
            product = curvature.product(direction) + damping * direction
            step = torch.where(active, size / (direction * product).sum(1, keepdim=True), 0)
            suspect |= active & ~(step > _SUSPECT_STEP)
            solution = solution + step * direction
            residual = residual - step * product
            scaled = residual / scale
            for unit in earlier:
                residual.addcmul_(unit, torch.linalg.vecdot(unit, scaled)[:, None], value=-1)
            scaled = residual / scale
            size, previous = (residual * scaled).sum(1, keepdim=True), size
            direction = scaled + torch.where(active, size / previous, 0) * direction
        return solution, bool(suspect.any())

    solution, suspect = run(damping)
    if suspect:
        diagonal = damped_diagonal(curvature, damping)
        if is_badly_spread(diagonal / damping):
            return run(_balanced(diagonal, damping))[0]
    return solution
