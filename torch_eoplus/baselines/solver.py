"""Minimising a baseline's objective, which may have kinks, to the precision of the model."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torch_eoplus.baselines.objectives import Objective, added
from torch_eoplus.errors import SolverError
from torch_eoplus.fit.start import MOST_DENSE_PARAMETERS, is_linear
from torch_eoplus.influence.curvature import GaussNewton
from torch_eoplus.numerics.minimize import BFGS, End, Stop, minimize
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.losses.output_curvature import OutputCurvature
from torch_eoplus.problem.model.constraints import Constraint
from torch_eoplus.problem.problem import Problem

_TOLERANCE, _SINGLE_TOLERANCE = 1e-14, 1e-12
"""Of the losses' spread: the solves are references, so they go on until rounding."""
_RESTARTS, _BESIDE = 4, (1e-5, 1e-3)
"""Tries from just off a kink: by these shares of θ and of its reach, which rounding cannot hide."""
_RESCALINGS, _STALE_SCALE = 12, 1e-3
"""A tolerance that was set far from the minimum, where losses are huge, is set again."""
_MULTIPLIER_UPDATES, _STIFFNESS, _STIFFENING = 40, 30, 4
"""A constraint's penalty starts well above the loss's curvature, and grows if the gap stays."""
_NEARLY_FLAT, _NULL, _FLAT_DAMPING = 1e-2, 1e-10, 1e-4
"""Scaled eigenvalues that may mislead a first step, that are rounding, and that bound it."""


@dataclass(frozen=True)
class Solution:
    """A point in float64, its objective, and whether it is a minimum."""

    theta: Tensor
    value: float
    converged: bool


class Solver:
    """Minimises by BFGS, or by SciPy's L-BFGS where a dense matrix is too large.

    Args:
        at: The point at which the loss's scale, and so the tolerance, is measured.

    Attributes:
        scale: The spread of the rows' losses, against which progress is measured.
        noise: The rounding error in a value of the objective.
    """

    def __init__(
        self, at: Linearization, constraint: Constraint | None, max_iterations: int
    ) -> None:
        problem, rows = at.problem, at.problem.rows
        self.problem, self.constraint, self.max_iterations = problem, constraint, max_iterations
        self.dtype, self.precision = problem.theta.dtype, torch.finfo(problem.theta.dtype).eps
        self.exact = self.dtype == torch.float64
        size, self.scale = _size_and_scale(problem, at.outputs)
        moved = float(rows.mean((at.slopes * at.outputs.reshape(at.slopes.shape)).abs()).sum())
        self.noise = self.precision * (size + moved + self.scale)
        self.tolerance = self.scale * (_TOLERANCE if self.exact else _SINGLE_TOLERANCE)
        self.inverse: Tensor | None = None
        if problem.space.size <= MOST_DENSE_PARAMETERS:
            self.inverse = _first_inverse(at) * self.scale

    def __call__(
        self, objective: Objective, start: Tensor, inverse: Tensor | None = None
    ) -> Solution:
        """Minimise from `start`, given the inverse Hessian if a good estimate is known."""
        solver, problem = self, self.problem
        for _ in range(_RESCALINGS):
            search = solver._free if self.constraint is None else solver._constrained
            first = solver.inverse if inverse is None else inverse
            solution = search(objective, start.double(), first)
            start = solution.theta.to(self.dtype)
            scale = _size_and_scale(problem, problem.outputs_at(start))[1]
            if not (solution.converged and scale < _STALE_SCALE * solver.scale):
                return solution
            solver = Solver(Linearization(problem, start), self.constraint, self.max_iterations)
        return replace(solution, converged=False)

    def _constrained(self, objective: Objective, start: Tensor, inverse: Tensor | None) -> Solution:
        """The method of multipliers, which needs nothing of the feasible set but its projection."""

        def project(theta: Tensor) -> Tensor:
            assert self.constraint is not None
            return self.constraint(theta.to(self.dtype)).double()

        def distance(theta: Tensor) -> tuple[float, Tensor]:
            outside = theta + multiplier - project(theta + multiplier)
            return float(outside @ outside) / 2, outside

        theta, multiplier, previous = project(start), torch.zeros_like(start), math.inf
        reach = 1.0 if inverse is None else float(inverse.diagonal().min()) * self.scale
        stiffness = _STIFFNESS * self.scale / reach
        for _ in range(_MULTIPLIER_UPDATES):
            solution = self._free(added(objective, stiffness, distance), theta, inverse)
            theta = solution.theta
            feasible = project(theta + multiplier)
            gap = float((theta - feasible).abs().max())
            size = float(theta.abs().max()) + 1e-2 * reach**0.5
            settled = gap <= max(1e-8, 20 * self.precision) * size
            if settled or not solution.converged:
                break
            growth = _STIFFENING if gap > previous / _STIFFENING else 1
            multiplier = (multiplier + theta - feasible) / growth
            stiffness, previous = stiffness * growth, gap
        return Solution(feasible, objective(feasible)[0], settled and solution.converged)

    def _free(self, objective: Objective, start: Tensor, inverse: Tensor | None) -> Solution:
        if inverse is None:
            return self._limited_memory(objective, start)
        best, sure = self._bfgs(objective, start, inverse)
        for restart in range(_RESTARTS):
            if sure or not best.converged:
                break
            # On a kink the gradient need not descend, so try again from just beside it.
            reach = (inverse.diagonal() * self.scale).sqrt().clamp(max=1)
            turns = torch.arange(len(start), device=start.device).double() + restart * len(start)
            offset = (_BESIDE[0] * best.theta.abs() + _BESIDE[1] * reach) * (turns + 1).sin()
            again, sure = self._bfgs(objective, best.theta + offset, inverse)
            if again.value >= best.value - max(self.noise / 4, self.tolerance):
                break
            best = again
        return best

    def _bfgs(self, objective: Objective, theta: Tensor, first: Tensor) -> tuple[Solution, bool]:
        """Return the point at which progress ends, and whether a restart is needless."""

        def batched(points: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = objective(points[0])
            return gradient.new_tensor([value]), gradient[None]

        stop = Stop(self.tolerance, rounding=self.noise, steps=self.max_iterations)
        (theta,), (end,) = minimize(batched, theta[None], BFGS(first[None]), stop)
        if end == End.UNBOUNDED:
            raise SolverError(
                "The objective falls without limit. Use a loss and a penalty that are bounded "
                "below, or bound the parameters with `project`."
            )
        value, gradient = _finite(objective, theta)
        stationary = float(gradient @ first @ gradient) <= 100 * self.tolerance
        # In single precision, rounding can shrink the steps short of a kinked minimum.
        sure = stationary or (end == End.FLAT and self.exact)
        return Solution(theta, value, bool(end <= End.STALLED)), sure

    def _limited_memory(self, objective: Objective, start: Tensor) -> Solution:
        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = objective(torch.as_tensor(point, device=start.device))
            return value / self.scale, gradient.cpu().numpy() / self.scale

        initial = float(_finite(objective, start)[1].norm()) / self.scale
        options = {"maxiter": self.max_iterations, "maxfun": math.inf, "ftol": 0, "gtol": 1e-9}
        result = optimize.minimize(
            evaluate, start.cpu().numpy(), jac=True, method="L-BFGS-B", options=options
        )
        enough = max(1e-3 * initial, self.precision**0.5 / (float(start.norm()) or 1.0))
        theta = torch.as_tensor(result.x, device=start.device)
        return Solution(theta, result.fun * self.scale, bool(np.linalg.norm(result.jac) <= enough))


def _size_and_scale(problem: Problem, outputs: Tensor) -> tuple[float, float]:
    """Return the mean size of the rows' losses, and their spread, which is never zero."""
    rows, losses = problem.rows, problem.loss(outputs, problem.targets)
    size = float(rows.mean(losses.abs()))
    return size, float(rows.mean(rows.centred(losses).abs())) + 1e-3 * size or 1.0


def _finite(objective: Objective, theta: Tensor) -> tuple[float, Tensor]:
    value, gradient = objective(theta)
    if not (math.isfinite(value) and bool(gradient.isfinite().all())):
        raise SolverError(
            "The objective or its gradient is not finite at the trained parameters. "
            "Check the loss and the penalty there."
        )
    return value, gradient


def _first_inverse(at: Linearization) -> Tensor:
    """Invert the gradients' second moment, which has the curvature's shape for any loss."""
    matrix = GaussNewton(at, OutputCurvature(at.slopes.abs())).matrix
    diagonal = matrix.diagonal()
    largest = float(diagonal.max()) or 1.0
    scale = torch.where(diagonal > 0, diagonal, largest).rsqrt()
    values, vectors = torch.linalg.eigh(matrix * scale * scale[:, None])
    if values[0] < _NEARLY_FLAT and not is_linear(at):
        # A network's flat directions are flat only nearby, so long steps along them go astray.
        return torch.full_like(diagonal, 1 / largest).diag()
    root = vectors * scale[:, None] * torch.where(values > _NULL, values + _FLAT_DAMPING, 1).rsqrt()
    return root @ root.T
