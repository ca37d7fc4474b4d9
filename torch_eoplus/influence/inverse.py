"""Solves with a damped curvature matrix, by the method that its size makes cheapest."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_eoplus.arguments import require_number
from torch_eoplus.errors import InputError, SolverError
from torch_eoplus.influence.accuracy import Accuracy, is_badly_spread
from torch_eoplus.influence.conjugate import BlockSolver, Preconditioner, truncated_solve
from torch_eoplus.influence.curvature import Curvature, GaussNewton, GivenCurvature
from torch_eoplus.influence.direct import DirectSolver, ParameterCholesky, RowCholesky
from torch_eoplus.problem.derivatives.costs import Costs, estimate_costs
from torch_eoplus.problem.derivatives.jacobians.row_chunks import profile

__all__ = ["SOLVERS", "InverseCurvature", "SolveReport", "truncated_solve"]

SOLVERS = ("auto", "cholesky", "row_cholesky", "cg")

_ALWAYS_DIRECT = 512
_MOST_AUTOMATIC_SIDE = 4096
_NEGLIGIBLE_COST = 2e9
_DOUBLE_COST = 4
_USUAL_ITERATIONS = 10
_MOST_BLOCK_VECTORS = 64


@dataclass(frozen=True)
class SolveReport:
    """How a solve went.

    Attributes:
        solver: `"cholesky"`, `"row_cholesky"`, `"cg"` or `"approximate"`.
        residual: The largest ‖b − (A + damping·I)·x‖ / ‖b‖, from a product with the final x,
            before it is rounded to the model's dtype. For `"approximate"` it is that of the check,
            and NaN if there was none.
        iterations: Of conjugate gradients, over all blocks of vectors.
        rank_correlation: Of approximate scores with nearly exact ones, in the check.
        score_error: Their distance from those, over the size of those.
    """

    solver: str
    residual: float
    iterations: int
    rank_correlation: float | None = None
    score_error: float | None = None

    def __add__(self, later: "SolveReport") -> "SolveReport":
        residual = max(self.residual, later.residual)
        return replace(later, residual=residual, iterations=self.iterations + later.iterations)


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
        preconditioner: Callable[[], Preconditioner] | None = None,
    ) -> None:
        """`preconditioner` makes an approximate inverse, if plain iteration turns out slow."""
        self._preconditioner = preconditioner
        tolerance = require_number("tolerance", tolerance, positive=True, below=1)
        self.curvature, self.tolerance, self.max_iterations = curvature, tolerance, max_iterations
        theta = curvature.linearization.theta
        self.damping = (torch.ones_like(theta) * damping).to(theta.dtype)
        self._solver, self._accuracy = solver, Accuracy(curvature, self.damping, tolerance)
        self._direct: DirectSolver | None = None
        self._iterative: BlockSolver | None = None
        self._is_damped = bool((damping > 0).all()) if isinstance(damping, Tensor) else damping > 0
        self._has_rows = isinstance(curvature, GaussNewton) and self._is_damped
        if solver == "row_cholesky" and not self._has_rows:
            raise InputError(
                "solver='row_cholesky' needs curvature='gauss_newton' and a positive `damping`."
            )
        small = curvature.size <= _ALWAYS_DIRECT or isinstance(curvature, GivenCurvature)
        if solver != "cg" and (solver != "auto" or small):
            self._factor("cholesky" if solver == "auto" else solver)

    @property
    def block_size(self) -> int:
        """How many vectors are best solved together."""
        size, at = self.curvature.size, self.curvature.linearization
        most = profile(at.problem).working // max(size, at.problem.rows.count * at.width)
        return max(1, most if self._direct else min(most, _MOST_BLOCK_VECTORS, size // 4))

    def expected_cost(self, count: int) -> float:
        """Return about how many multiplications it takes to solve for `count` vectors."""
        if self._direct is not None:
            return 0
        return min(self._cheapest_direct(count)[1], _USUAL_ITERATIONS * self._costs.product(count))

    def __call__(self, vectors: Tensor) -> Tensor:
        """Solve for each of the (r, p) vectors, or raise `SolverError`."""
        return self.solve(vectors)[0]

    def solve(self, vectors: Tensor, expected: int = 0) -> tuple[Tensor, SolveReport]:
        """Return the solutions and a report. `expected` counts these vectors and those to come."""
        solutions = self.damping.new_empty(vectors.shape)
        report, start = SolveReport(self._direct.name if self._direct else "cg", 0.0, 0), 0
        while start < len(vectors):
            blocks = math.ceil((len(vectors) - start) / self.block_size)
            block = vectors[start : start + math.ceil((len(vectors) - start) / blocks)]
            # Gradients of well-fitted rows are so small that their squares would underflow.
            scale = block.abs().amax(1, keepdim=True)
            if not bool(scale.isfinite().all()):
                raise SolverError("A vector to solve for is not finite. Look for an overflow.")
            block = block / torch.where(scale > 0, scale, 1)
            sizes = block.norm(dim=1, keepdim=True).clamp(min=1)
            solved, own = self._solve_block(block.div_(sizes), max(expected, len(vectors)) - start)
            # An iteration that never needed the diagonal met nothing that magnifies rounding.
            if self._direct is not None or self._accuracy.diagonal is not None:
                self._accuracy.require_precision(block, solved)
            solutions[start : start + len(block)] = solved * (scale * sizes)
            report, start = report + own, start + len(block)
        return solutions, report

    def _solve_block(self, vectors: Tensor, expected: int) -> tuple[Tensor, SolveReport]:
        name, iterations = self._direct.name if self._direct else "", 0
        if self._direct is None:
            name, cost = self._cheapest_direct(expected)
            step = self._costs.product(len(vectors))
            usual = (8 if self._costs.most_kernels and self._has_rows else 25) * step
            if cost > max(usual * expected / len(vectors), _NEGLIGIBLE_COST):
                solver = self._iterative or BlockSolver(
                    self.curvature,
                    self.damping,
                    self._costs,
                    self._accuracy,
                    self._preconditioner,
                    is_damped=self._is_damped,
                )
                self._iterative = solver
                # Iterate only until a factor would have been cheaper.
                most = int(min(self.max_iterations, max(20, (cost - solver.spent) / step)))
                attempt = solver.solve(vectors, most, expected)
                iterations = attempt.iterations
                if attempt.worst <= self.tolerance:
                    return attempt.solutions, SolveReport("cg", attempt.residual, iterations)
                if cost == math.inf:
                    raise self._not_converged(attempt.worst, iterations)
        try:
            if self._direct is None:
                self._factor(name)
            return self._solve_directly(vectors, iterations)
        except SolverError:
            if self._solver != "auto" or name != "row_cholesky":
                raise
        # A feature in large units can swamp the kernel of the rows, which no scaling undoes.
        self._direct, self._has_rows = None, False
        return self._solve_block(vectors, expected)

    def _solve_directly(self, vectors: Tensor, iterations: int) -> tuple[Tensor, SolveReport]:
        assert self._direct is not None
        attempt = self._direct.solve(vectors, self._accuracy)
        if not attempt.worst <= self.tolerance:
            raise SolverError(
                f"The direct solve reached a residual of {attempt.worst:.1e}, not "
                f"{self.tolerance:g}: the damped curvature is nearly singular. Raise `damping` or "
                f"`tolerance`.{self._units_advice()}"
            )
        return attempt.solutions, SolveReport(self._direct.name, attempt.residual, iterations)

    def _factor(self, name: str) -> None:
        self._iterative = None
        if name == "row_cholesky" and isinstance(self.curvature, GaussNewton):
            self._direct = RowCholesky(self.curvature, self.damping, self._costs)
        else:
            self._direct = ParameterCholesky(self.curvature, self.damping)

    @cached_property
    def _costs(self) -> Costs:
        return estimate_costs(self.curvature.linearization, self.damping)

    def _cheapest_direct(self, count: int) -> tuple[str, float]:
        """Return the direct solver that `auto` could use for `count` vectors, and its cost."""
        costs, size, options = self._costs, self.curvature.size, {"cg": math.inf}
        lines = costs.outputs
        if self._solver == "auto" and size <= _MOST_AUTOMATIC_SIDE:
            forming = costs.product(size)
            if isinstance(self.curvature, GaussNewton):
                forming = _DOUBLE_COST * lines * size * (size / 2 + 256)
            forming *= not self.curvature.is_formed
            options["cholesky"] = forming + _DOUBLE_COST * size**2 * (size / 3 + 2 * count)
        fits = lines <= _MOST_AUTOMATIC_SIDE and lines * costs.gradient_size <= 2**25
        if self._solver == "auto" and self._has_rows and fits:
            forming = lines * (costs.kernel + lines**2 / 3)
            solving = count * (4 * lines * size + lines**2)
            options["row_cholesky"] = _DOUBLE_COST * (forming + solving)
        return min(options.items(), key=lambda option: option[1])

    def _not_converged(self, residual: float, iterations: int) -> SolverError:
        cause, cure = "did not converge", ", `tolerance` or `max_iterations`"
        if iterations < self.max_iterations:
            cause, cure = "were stopped by rounding", " or `tolerance`, or use a float64 model"
        return SolverError(
            f"Conjugate gradients {cause}: after {iterations} iterations the residual is "
            f"{residual:.1e}, not {self.tolerance:g}. Raise `damping`{cure}."
            f"{self._units_advice()}"
        )

    def _units_advice(self) -> str:
        diagonal = self._accuracy.examine()
        if not is_badly_spread(diagonal):
            return ""
        return (
            f" The curvature's diagonal spans a factor of {diagonal.max() / diagonal.min():.0e}: "
            "if the features are in very different units, standardise them."
        )
