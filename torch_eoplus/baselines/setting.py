"""One call of a baseline: the problem, its plain minimum, and the analysis there."""

from functools import cached_property

from torch import Tensor

from torch_eoplus.arguments import require_count
from torch_eoplus.baselines.local import Local
from torch_eoplus.baselines.objectives import Objective, risk
from torch_eoplus.baselines.solver import Solution, Solver
from torch_eoplus.errors import UnsupportedError
from torch_eoplus.fit.start import starting_point
from torch_eoplus.fit.task import Task
from torch_eoplus.methods.base import Options
from torch_eoplus.methods.local_curvature import DenseCurvature, SolveOptions
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.model.constraints import Constraint, Projection
from torch_eoplus.problem.problem import Problem

MOST_JACOBIAN_VALUES = 2**26


class Setting:
    """What the baselines share. Use it inside `problem.session()`.

    Attributes:
        converged: Whether every solve so far reached its minimum.
    """

    def __init__(self, problem: Problem, project: Projection | None, iterations: int) -> None:
        constraint = None if project is None else Constraint(project, problem.space)
        self.problem, self.task = problem, Task(problem, [], constraint=constraint)
        self.iterations, self.converged = require_count("max_iterations", iterations), True

    def minimize(self, objective: Objective, inverse: Tensor | None = None) -> Tensor:
        """Return the feasible minimum that is reached from the trained parameters."""
        solution = self._solver(objective, self.problem.theta, inverse)
        self.converged &= solution.converged
        return solution.theta

    @cached_property
    def plain(self) -> Solution:
        """The minimum of the user's own objective: θ̂, if that is one."""
        return self._solver(risk(self.problem), self.problem.theta)

    @cached_property
    def local(self) -> Local:
        """The rows' gradients and curvature at the plain minimum."""
        problem, constraint, options = self.problem, self.task.constraint, SolveOptions()
        if problem.rows.effective_count < 1.5:
            raise UnsupportedError(
                "The data has a single row or cluster, so its sampling error is unknown. "
                "Give all the training rows, and each independent unit its own cluster id."
            )
        if not self._pinned_down() or not self.plain.converged:
            raise UnsupportedError(
                "A first-order analysis needs a model whose rows pin down its parameters, with "
                f"at most {MOST_JACOBIAN_VALUES:,} entries in its Jacobian. Select fewer, for "
                "example with parameters='last_layer'."
            )
        at = Linearization(problem, self.plain.theta.to(problem.theta.dtype))
        curvature = DenseCurvature(at, options)
        if constraint is not None:
            face = constraint.free_directions(
                at.theta, curvature.gradient, float(curvature.matrix.trace())
            )
            curvature = DenseCurvature(at, options, face)
        tied = at.output_curvature.kernel is not None and at.output_curvature.kernel.pinned
        if tied or not curvature.spectrum.rank or curvature.noise == 0:
            raise UnsupportedError(
                "Sampling noise does not move this solution: it fits every row, or ties or the "
                "constraint fix it. There is no first-order error to remove; give a strength."
            )
        return Local(curvature)

    def unconverged(self) -> float:
        """Return the loss that θ̂ leaves to optimise, over the excess risk due to sampling."""
        left = float(self.problem.objective(self.problem.theta)) - self.plain.value
        return 2 * max(left - self._solver.noise, 0) / self.local.dense.noise

    def _pinned_down(self) -> bool:
        if self.problem.space.size * self.problem.outputs.numel() > MOST_JACOBIAN_VALUES:
            return False
        return isinstance(starting_point(self.task, Options()).curvature, DenseCurvature)

    @cached_property
    def _solver(self) -> Solver:
        return Solver(Linearization(self.problem), self.task.constraint, self.iterations)
