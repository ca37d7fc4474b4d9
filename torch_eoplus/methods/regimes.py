"""Telling a model that its rows pin down from a flexible one, which needs damping."""

from dataclasses import replace

from torch import Tensor

from torch_eoplus.methods.base import Task
from torch_eoplus.methods.geometry import DampedGeometry, DenseGeometry, Geometry, SolveOptions
from torch_eoplus.methods.steps import finish_training
from torch_eoplus.moments.base import Site
from torch_eoplus.problem.linearization import Linearization
from torch_eoplus.problem.problem import Problem

ROWS_A_PARAMETER = 5
MOST_DENSE_PARAMETERS = 1024
NEWTON_STEPS = 25
_WELL_CONDITIONED = 1e-3


def starting_geometry(
    task: Task, options: SolveOptions, steps: int | None
) -> tuple[Geometry, Geometry]:
    """Return the geometry at θ̂, and the one to correct from: the same, or at the true minimum."""
    problem = task.problem
    at = Linearization(problem)
    size = problem.space.size
    finishing = steps != 1 and task.constraint is None
    if options.damping is None:
        dense = (
            size <= MOST_DENSE_PARAMETERS
            and problem.rows.count >= ROWS_A_PARAMETER * size / _outputs(at)
        )
    else:
        dense = options.damping == 0
    if dense:
        trained = DenseGeometry(at, options, _face(task, at, options))
        if options.damping == 0 and not options.moore_penrose:
            trained.require_minimum()
        start = _identified(trained, finishing, steps)
        if start is not None or options.damping == 0:
            return trained, start or trained
    damped = DampedGeometry(at, options)
    return damped, damped


def site_of(geometry: Geometry) -> Site:
    """Return what side information may use of the geometry."""

    def fit(problem: Problem) -> Tensor:
        options = replace(geometry.options, curvature="gauss_newton")
        start = DenseGeometry(Linearization(problem, geometry.at.theta), options)
        return (finish_training(start, NEWTON_STEPS, strict=False) or start).at.theta

    dense = isinstance(geometry, DenseGeometry)
    return Site(geometry.at, geometry.leverage, fit if dense else None)


def _identified(trained: DenseGeometry, finishing: bool, steps: int | None) -> DenseGeometry | None:
    if not trained.is_definite or trained.spectrum.rank == 0:
        return None if trained.face is None else trained
    conditioned = trained.smallest_eigenvalue > _WELL_CONDITIONED
    converged = trained.leftover <= 0.1 * trained.noise
    if not finishing:
        return trained if conditioned or converged else None
    # Stopping short in nearly flat directions is regularisation. Only from further than twice
    # the sampling error is the minimum sure to be nearer the truth than θ̂ is.
    if not (conditioned or converged or trained.leftover > 4 * trained.noise):
        return None
    return finish_training(trained, steps or NEWTON_STEPS, strict=not conditioned)


def _outputs(at: Linearization) -> int:
    """Return the observations in a row: one for a class label, however many classes there are."""
    return min(at.width, at.problem.targets[0].numel())


def _face(task: Task, at: Linearization, options: SolveOptions) -> Tensor | None:
    if task.constraint is None or options.moore_penrose:
        return None
    gradient = at.pull(at.slopes[None])[0] + task.problem.weight_decay * at.theta
    return task.constraint.free_directions(at.theta, gradient)
