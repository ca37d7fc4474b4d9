"""Telling a model that its rows pin down from a flexible one, which needs damping."""

from dataclasses import replace

from torch import Tensor

from torch_eoplus.influence.curvature import GaussNewton
from torch_eoplus.methods.base import Task
from torch_eoplus.methods.local_curvature import (
    DampedCurvature,
    DenseCurvature,
    LocalCurvature,
    SolveOptions,
)
from torch_eoplus.methods.steps import finish_training, is_separable
from torch_eoplus.moments.base import MomentContext
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.problem import Problem

ROWS_A_PARAMETER = 5
MOST_DENSE_PARAMETERS = 1024
NEWTON_STEPS = 25
_WELL_CONDITIONED = 1e-3


def starting_curvature(
    task: Task, options: SolveOptions, steps: int | None
) -> tuple[LocalCurvature, LocalCurvature]:
    """Return the curvature at θ̂, and the one to correct from: the same, or at the true minimum."""
    problem = task.problem
    at = Linearization(problem)
    finishing = steps != 1 and task.constraint is None
    if options.damping == 0 or (options.damping is None and _has_rows_to_spare(at)):
        trained = DenseCurvature(at, options, _face(task, at, options))
        if options.damping == 0 and not options.moore_penrose:
            trained.require_minimum()
        start = _identified(trained, finishing, steps)
        if start is not None or options.damping == 0:
            return trained, start or trained
    damped = DampedCurvature(at, options)
    return damped, damped


def pilot_curvature(curvature: LocalCurvature, spare: Problem) -> DenseCurvature | None:
    """Return the curvature at the fit to `spare`, for a linear model whose own rows have no fit.

    Near a minimum at infinity the curvature vanishes, so no step from θ̂ could find the way back.
    """
    options, problem = curvature.options, curvature.problem
    if options.damping is not None or problem.loss.is_squared:
        return None
    if not (_has_rows_to_spare(curvature.at) and _is_linear(curvature.at)):
        return None
    fit = finish_training(
        DenseCurvature(Linearization(spare, 0 * problem.theta), options), NEWTON_STEPS, strict=True
    )
    return None if fit is None else DenseCurvature(Linearization(problem, fit.at.theta), options)


def moment_context(curvature: LocalCurvature) -> MomentContext:
    """Return what side information may use of the curvature."""

    def fit(problem: Problem) -> Tensor:
        options = replace(curvature.options, curvature="gauss_newton")
        start = DenseCurvature(Linearization(problem, curvature.at.theta), options)
        return (finish_training(start, NEWTON_STEPS, strict=False) or start).at.theta

    dense = isinstance(curvature, DenseCurvature)
    return MomentContext(curvature.at, curvature.leverage, fit if dense else None)


def _identified(
    trained: DenseCurvature, finishing: bool, steps: int | None
) -> DenseCurvature | None:
    if not trained.is_definite or trained.spectrum.rank == 0:
        return None if trained.face is None else trained
    conditioned = trained.smallest_eigenvalue > _WELL_CONDITIONED
    converged = trained.newton_decrement <= 0.1 * trained.noise
    if not finishing:
        return trained if conditioned or converged else None
    # Stopping short in nearly flat directions is regularisation. Only from further than twice
    # the sampling error is the minimum sure to be nearer the truth than θ̂ is.
    if not (conditioned or converged or trained.newton_decrement > 4 * trained.noise):
        return None
    finished = finish_training(trained, steps or NEWTON_STEPS, strict=not conditioned)
    return None if finished is None or is_separable(finished) else finished


def _has_rows_to_spare(at: Linearization) -> bool:
    # A class label is one observation, however many classes there are.
    observations = at.problem.rows.count * min(at.width, at.problem.targets[0].numel())
    return len(at.theta) <= min(MOST_DENSE_PARAMETERS, observations / ROWS_A_PARAMETER)


def _is_linear(at: Linearization) -> bool:
    """Tell whether doubling θ changes the outputs as their derivative predicts."""
    change = (at.problem.outputs_at(2 * at.theta) - at.outputs).reshape(-1, at.width)
    gap, mean = change - at.push(at.theta[None])[0], at.problem.rows.mean
    return bool(mean(gap.abs()).sum() <= 1e-3 * mean(change.abs()).sum())


def _face(task: Task, at: Linearization, options: SolveOptions) -> Tensor | None:
    if task.constraint is None or options.moore_penrose:
        return None
    gradient = at.pull(at.slopes[None])[0] + task.problem.weight_decay * at.theta
    curvature = float(GaussNewton(at).matrix.trace()) + task.problem.weight_decay
    return task.constraint.free_directions(at.theta, gradient, curvature)
