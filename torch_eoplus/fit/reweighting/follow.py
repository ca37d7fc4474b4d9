"""Moving a model to the fit of the reweighted rows, with no retraining."""

from itertools import islice

import torch
from torch import Tensor

from torch_eoplus.fit.newton import NEWTON_STEPS, finish_training, is_separable, line_search
from torch_eoplus.fit.paths import RIDGE_STEPS, may_shrink, ridge_path
from torch_eoplus.fit.reweighting.class_mix import OutputLayer, split_by_class
from torch_eoplus.fit.reweighting.tilt import reweighted
from torch_eoplus.fit.start import ROWS_A_PARAMETER
from torch_eoplus.fit.stepper import Stepper
from torch_eoplus.fit.validation import Validator
from torch_eoplus.influence.inverse import truncated_solve
from torch_eoplus.methods.local_curvature import DampedCurvature, DenseCurvature, LocalCurvature
from torch_eoplus.methods.objective import Objective
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.problem import Problem

_STEPS = 3
"""Further steps follow the noise that uneven weights magnify, and gain nothing."""
_DAMPING_ROWS, _DAMPINGS = 10, (1e-3, 0.1)
"""Damping falls with the effective rows, within the range where a few rough steps work."""
_STEP_SOLVE = (0.1, 8)
"""The tolerance and the iterations of a step's solve. The next step mends what it leaves."""
_SMOOTHING_STEPS = 8
"""Of the ridge path. Its later, weaker penalties let the noise of uneven weights back in."""
_SMOOTHING_EVIDENCE = 1.0
"""Standard errors that smoothing must gain. Under uneven weights they are often understated."""
_EVEN_ENOUGH = 1 / 3
"""Of the effective rows. Weights that leave fewer hint at a missing tail of the population. The
validation rows lack it too, and would then favour a model that is too flat."""


def weighted_minimum(
    start: Stepper[LocalCurvature], population: Problem, theta: Tensor
) -> DenseCurvature | None:
    """Return the curvature at the reweighted minimum, if the weights leave the model identified."""
    if not isinstance(start.curvature, DenseCurvature):
        return None
    at, solves = Linearization(population, theta), start.options.solves
    observations = population.rows.effective_count * min(at.width, population.targets[0].numel())
    is_thin = population.rows.clusters is None and observations < ROWS_A_PARAMETER * len(theta)
    if is_thin and solves.damping is None:
        return None
    minimum = finish_training(DenseCurvature(at, solves), NEWTON_STEPS, strict=False)
    return None if minimum is None or is_separable(minimum) else minimum


def damped_fit(
    start: Stepper[LocalCurvature], factors: Tensor, held_out: tuple[Problem, Tensor] | None
) -> Tensor:
    """Return θ after a few damped steps on the weights; a change of class mix is made exactly.

    A classifier that fits its rows well has no gradient for weights to act on. But Bayes' rule says
    what the classes' own weights do to its logits, and only the rest needs steps.
    """
    problem = start.task.problem
    layer = OutputLayer.of(start.trained.at)
    if layer is None:
        return _damped_steps(start, reweighted(problem, factors))
    offsets, within = split_by_class(problem, factors)
    theta = _damped_steps(start, reweighted(problem, within))
    if held_out is not None and start.task.finish is not False:
        theta = layer.calibrated(theta, offsets, *held_out)
    return layer.shifted(theta, offsets)


def smoothed(
    start: Stepper[LocalCurvature], theta: Tensor, population: Problem, validation: Problem
) -> tuple[Tensor, float]:
    """Clear a regression network's roughness too, if the held-out rows clearly gain by it.

    The second result is by how much that choice flatters their loss.
    """
    options, rows = start.options, start.task.problem.rows
    is_even = population.rows.effective_count >= _EVEN_ENOUGH * rows.effective_count
    if options.steps or not is_even or population.loss.is_log_loss:
        return theta, 0.0
    curvature = DampedCurvature(Linearization(population, theta), options.solves)
    if not may_shrink(curvature, options):
        return theta, 0.0
    validator = Validator.of(validation, [], theta)
    path = islice(
        ridge_path(Objective.corrected(population), curvature, RIDGE_STEPS), _SMOOTHING_STEPS
    )
    trials = [validator.measure(step) for step in path]
    validator = validator.judge(trials, "ridge", evidence=_SMOOTHING_EVIDENCE)
    return validator.theta, validator.optimism


def _damped_steps(start: Stepper[LocalCurvature], population: Problem) -> Tensor:
    """Take Gauss-Newton steps on the weighted loss; if not to finish, on what the weights add."""
    trained, objective = start.trained, Objective.corrected(population)
    if not isinstance(trained, DampedCurvature):
        trained = DampedCurvature(trained.at, trained.options)
    level = min(max(_DAMPING_ROWS / population.rows.effective_count, _DAMPINGS[0]), _DAMPINGS[1])
    damping = level * trained.units + population.weight_decay
    damping = damping if trained.options.damping is None else trained.damping
    kept = trained.gradient if start.task.finish is False else torch.zeros_like(population.theta)
    point = objective.at(population.theta)
    for _ in range(start.task.finish is False or start.options.steps or _STEPS):
        gradient = objective.gradient(point) - kept
        step = -truncated_solve(objective.curvature(point), damping, gradient[None], *_STEP_SOLVE)
        moved = line_search(
            objective, point, step[0], lambda t: float(kept @ (trained.at.theta - t))
        )
        if moved is None:
            break
        point = moved
    return point.theta
