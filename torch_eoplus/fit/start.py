"""Telling a model that its rows pin down from a flexible one, which needs damping."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torch_eoplus.fit.damped_stepper import DampedStepper
from torch_eoplus.fit.guard import review_terms
from torch_eoplus.fit.newton import (
    NEARLY_CONVERGED,
    NEWTON_STEPS,
    finish_training,
    is_separable,
    moment_context,
)
from torch_eoplus.fit.newton_stepper import NewtonStepper, TeacherStepper
from torch_eoplus.fit.output_map import Scores
from torch_eoplus.fit.stepper import Stepper, may_iterate
from torch_eoplus.fit.task import Task
from torch_eoplus.influence.curvature import GaussNewton
from torch_eoplus.methods.base import Options
from torch_eoplus.methods.local_curvature import (
    DampedCurvature,
    DenseCurvature,
    LocalCurvature,
    SolveOptions,
)
from torch_eoplus.moments.terms import GradientShaped
from torch_eoplus.problem.derivatives.linearization import Linearization

ROWS_A_PARAMETER = 5
"""With fewer, the training minimum overfits, and the expansion around it fails."""
MOST_DENSE_PARAMETERS = 1024
"""Beyond it, factorising the curvature at every Newton step costs more than damped solves."""
_WELL_CONDITIONED = 1e-3
"""Below this scaled eigenvalue a direction is nearly flat, and stopping short in it regularises."""
_FAR_FROM_MINIMUM = 4
"""Only from twice the sampling error away is the minimum sure to be nearer the truth than θ̂."""
_AMPLE_ROWS = 50
"""With this many for each trainable parameter, even a network's minimum hardly overfits."""
_IN_DOUBT = 2
"""Rows with even odds, or their worth, that a classifier needs for each parameter."""
_UNTRAINED = 25
"""From five times the sampling error away, a linear model's minimum beats θ̂ even so."""
_NONLINEAR = 1e-3
"""The part of the outputs' change that their derivative may miss by rounding alone."""


def starting_point(
    task: Task, options: Options, shaped: Sequence[GradientShaped] = ()
) -> Stepper[LocalCurvature]:
    """Return the stepper that suits the model, at the θ to correct from."""
    options = replace(options, steps=1) if task.finish is False else options
    at, solves = Linearization(task.problem), options.solves
    if solves.damping == 0 or (solves.damping is None and _has_rows_to_spare(at)):
        trained = DenseCurvature(at, solves, _face(task, at, solves))
        if solves.damping == 0 and not solves.moore_penrose:
            trained.require_minimum()
        minimum = _identified(trained, may_iterate(task, options), options.steps)
        if minimum is not None or solves.damping == 0:
            return NewtonStepper(task, options, trained, minimum or trained)
    damped = DampedCurvature(at, solves)
    pilot = _teacher_fit(damped, shaped) if may_iterate(task, options) else None
    if pilot and review_terms(shaped, pilot, options.clip, task.guard).objective.terms:
        return TeacherStepper(task, options, damped, pilot)
    return DampedStepper(task, options, damped, damped)


def stepper_at(task: Task, options: Options, curvature: LocalCurvature) -> Stepper[LocalCurvature]:
    """Return the stepper for a model that is already where it is to be corrected from."""
    if isinstance(curvature, DenseCurvature):
        return NewtonStepper(task, options, curvature, curvature)
    assert isinstance(curvature, DampedCurvature)
    return DampedStepper(task, options, curvature, curvature)


def _teacher_fit(
    damped: DampedCurvature, sources: Sequence[GradientShaped]
) -> DenseCurvature | None:
    """Return the curvature at the fit to a teacher, for a linear model whose rows have no fit."""
    options, problem = damped.options, damped.problem
    if not sources or options.damping is not None or problem.loss.is_squared:
        return None
    if not (_has_rows_to_spare(damped.at) and is_linear(damped.at)):
        return None
    context = moment_context(damped)
    for source in sources:
        for spare in [term.imitation for term in source.terms(context) if term.imitation][-1:]:
            start = DenseCurvature(Linearization(spare.problem, 0 * problem.theta), options)
            fit = finish_training(start, NEWTON_STEPS, strict=True)
            return fit and DenseCurvature(Linearization(problem, fit.at.theta), options)
    return None


def _identified(
    trained: DenseCurvature, finishing: bool, steps: int | None
) -> DenseCurvature | None:
    if not trained.is_definite or trained.spectrum.rank == 0:
        return None if trained.face is None else trained
    conditioned = trained.smallest_eigenvalue > _WELL_CONDITIONED
    converged = trained.newton_decrement <= NEARLY_CONVERGED * trained.noise
    if not finishing:
        return trained if conditioned or converged else None
    if not converged and _would_overfit(trained):
        return None
    if not (
        conditioned or converged or trained.newton_decrement > _FAR_FROM_MINIMUM * trained.noise
    ):
        return None
    finished = finish_training(trained, steps or NEWTON_STEPS, strict=not conditioned)
    return None if finished is None or is_separable(finished) else finished


def _would_overfit(trained: DenseCurvature) -> bool:
    """Tell whether the minimum is likely worse than θ̂, although the rows seem to pin it down.

    Weight decay makes a small network look well determined. A head sits on features that were
    fitted to these very rows. And a classifier learns only from the rows that it is unsure of.
    """
    at, problem = trained.at, trained.problem
    if trained.options.damping == 0:
        return False
    learned = sum(p.numel() for p in problem.model.module.parameters() if p.requires_grad)
    is_ample = _observations(at) >= _AMPLE_ROWS * max(learned, len(at.theta))
    if not is_ample and not is_linear(at):
        return True
    is_head = not is_ample and learned > len(at.theta)
    scores = Scores(at)
    in_doubt = 4 * float(scores.bend.sum()) * problem.rows.count if scores.are_logits else math.inf
    is_trained = trained.newton_decrement < _UNTRAINED * trained.noise
    return is_trained and (is_head or in_doubt < _IN_DOUBT * len(at.theta))


def _observations(at: Linearization) -> int:
    # A class label is one observation, however many classes there are.
    return at.problem.rows.count * min(at.width, at.problem.targets[0].numel())


def _has_rows_to_spare(at: Linearization) -> bool:
    return len(at.theta) <= min(MOST_DENSE_PARAMETERS, _observations(at) / ROWS_A_PARAMETER)


def is_linear(at: Linearization) -> bool:
    """Tell whether doubling θ changes the outputs as their derivative predicts."""
    change = (at.problem.outputs_at(2 * at.theta) - at.outputs).reshape(-1, at.width)
    gap, mean = change - at.push(at.theta[None])[0], at.problem.rows.mean
    return bool(mean(gap.abs()).sum() <= _NONLINEAR * mean(change.abs()).sum())


def _face(task: Task, at: Linearization, options: SolveOptions) -> Tensor | None:
    if task.constraint is None or options.moore_penrose:
        return None
    gradient = at.pull(at.slopes[None])[0] + task.problem.weight_decay * at.theta
    curvature = float(GaussNewton(at).matrix.trace()) + task.problem.weight_decay
    return task.constraint.free_directions(at.theta, gradient, curvature)
