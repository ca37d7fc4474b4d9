"""Newton's method for a model that its rows pin down, and telling when it has no minimum."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torch_eoplus.influence.curvature import GaussNewton
from torch_eoplus.methods.local_curvature import DenseCurvature, LocalCurvature
from torch_eoplus.methods.objective import Objective, Point
from torch_eoplus.moments.base import MomentContext
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.losses.output_curvature import loss_curvature
from torch_eoplus.problem.problem import Problem

NEWTON_STEPS = 25
"""Newton's method needs a handful. A search that takes this many is running away."""
HALVINGS = 8
"""A step that fails even at under a hundredth of its length points the wrong way."""
NEARLY_CONVERGED = 0.1
"""A Newton decrement, as a part of the sampling noise, that hardly adds to the excess risk."""
_CONVERGED = 1e-5
"""The same, at which it does not move an interval either."""
_LEAST_PROGRESS = 0.25
"""Of the decrement. On a parabola a full step gains half of it."""
_VANISHING = 0.5
"""On the way to infinity, a Newton step divides some curvature by e. At a minimum it stays."""
_OUTPUT_ROUNDINGS, _VALUE_ROUNDINGS = 100, 10
"""The roundings that pile up in a model's output, and in the objective's value."""
_FLAT = 1e-9
"""Relative eigenvalue below which the inputs themselves, such as a repeated one, leave θ free."""


def line_search(
    objective: Objective,
    start: Point,
    step: Tensor,
    penalty: Callable[[Tensor], float] | None = None,
) -> Point | None:
    """Return the first of θ + step, θ + step / 2, ... that lowers the objective plus `penalty`."""
    level = start.value + (penalty(start.theta) if penalty else 0)
    for halvings in range(HALVINGS):
        point = objective.at(start.theta + step.to(start.theta) / 2**halvings)
        if point.value + (penalty(point.theta) if penalty else 0) < level:
            return point
    return None


def is_converged(curvature: LocalCurvature, decrement: float | None = None) -> bool:
    """Tell whether what optimisation has left is lost in the sampling noise."""
    decrement = curvature.newton_decrement if decrement is None else decrement
    # At a kink the gradient of the optimum itself is not zero.
    return (
        decrement
        <= (NEARLY_CONVERGED if curvature.at.output_curvature.smoothed else _CONVERGED)
        * curvature.noise
    )


def finish_training(
    curvature: DenseCurvature, steps: int, *, strict: bool
) -> DenseCurvature | None:
    """Minimise the user's objective by Newton's method. Return None if it has no clear minimum.

    Separable classes have none. With `strict`, nor has a model that one full step fails to
    improve as predicted, which is how a network's nearly flat directions show.
    """
    if is_converged(curvature) or _fits_exactly(curvature):
        return curvature
    objective = Objective.corrected(curvature.problem)
    point = objective.at(curvature.at.theta, curvature.at)
    for _ in range(steps):
        step = -curvature.solve(curvature.gradient[None])[0]
        least = strict * _LEAST_PROGRESS * curvature.newton_decrement
        if strict:
            moved: Point | None = objective.at(point.theta + step.to(point.theta))
        else:
            moved = line_search(objective, point, step)
        if moved is None or not point.value - moved.value > least:
            has_kinks = curvature.at.output_curvature.smoothed and not strict
            return curvature if has_kinks or _is_close(curvature, point) else None
        point, curvature = moved, curvature.moved_to(moved.linearizations[0])
        if not curvature.is_definite:
            return None
        if is_converged(curvature):
            return curvature
    return curvature if _is_close(curvature, point) else None


def _fits_exactly(curvature: DenseCurvature) -> bool:
    """Tell whether the residuals are rounding alone, so that steps would only chase it."""
    rounding = _output_rounding(curvature)
    is_noiseless = curvature.noise <= rounding / _OUTPUT_ROUNDINGS  # Ten roundings.
    return is_noiseless and curvature.newton_decrement <= rounding


def _is_close(curvature: DenseCurvature, point: Point) -> bool:
    """Allow for rounding, which stops a model short of its minimum, above all one with no noise."""
    rounding = _VALUE_ROUNDINGS * torch.finfo(point.theta.dtype).eps * abs(point.value)
    rounding += _output_rounding(curvature)
    return curvature.newton_decrement <= max(NEARLY_CONVERGED * curvature.noise, rounding)


def is_separable(curvature: DenseCurvature) -> bool:
    """Tell whether the minimum is at infinity in some direction, as when a group has one class."""
    at = curvature.at
    if at.problem.loss.is_squared or at.output_curvature.smoothed or curvature.spectrum.rank == 0:
        return False
    if curvature.spectrum.rank < len(at.theta) and _has_saturated(curvature):
        return True
    step = curvature.solve(curvature.gradient[None])[0].to(at.theta)
    later = curvature.moved_to(Linearization(at.problem, at.theta - step))
    return (
        float(torch.linalg.eigvalsh(curvature.root @ later.matrix @ curvature.root.T)[0])
        < _VANISHING
    )


def scoring_steps(
    objective: Objective, curvature: LocalCurvature, steps: int
) -> tuple[Tensor, bool]:
    """Minimise with one fixed curvature. Return the last θ, and whether it has settled."""
    point = objective.at(curvature.at.theta, curvature.at)
    decrement = math.inf
    for _ in range(steps):
        gradient = objective.gradient(point)
        step = -curvature.solve(gradient[None])[0]
        decrement = -float(step @ gradient.double())
        moved = None if is_converged(curvature, decrement) else line_search(objective, point, step)
        if moved is None:
            return point.theta, True
        point = moved
    return point.theta, decrement <= NEARLY_CONVERGED * curvature.noise


def single_step(objective: Objective, curvature: LocalCurvature) -> Tensor:
    """Return the shift for the side information alone, leaving the training gradient as it is."""
    gradient = objective.gradient(objective.at(curvature.at.theta, curvature.at))
    return -curvature.solve((gradient - curvature.gradient)[None])[0]


def moment_context(curvature: LocalCurvature) -> MomentContext:
    """Return what side information may use of the curvature."""

    def fit(problem: Problem) -> Tensor:
        options = replace(curvature.options, curvature="gauss_newton")
        start = DenseCurvature(Linearization(problem, curvature.at.theta), options)
        return (finish_training(start, NEWTON_STEPS, strict=False) or start).at.theta

    dense = isinstance(curvature, DenseCurvature)
    return MomentContext(curvature.at, curvature.leverage, fit if dense else None)


def _has_saturated(curvature: DenseCurvature) -> bool:
    """Tell whether a direction is flat only because the logits that it moves are huge."""
    at, loss = curvature.at, curvature.problem.loss
    if not (loss.is_binary_logit or loss.family == "logits"):
        return False
    undecided = loss_curvature(loss, 0 * at.outputs, at.problem.targets, curvature.rows)
    return Spectrum(GaussNewton(at, undecided).matrix, _FLAT).rank > curvature.spectrum.rank


def _output_rounding(curvature: LocalCurvature) -> float:
    """Return the decrement that the rounding of the outputs alone can leave."""
    theta, precision = curvature.at.theta.double(), torch.finfo(curvature.at.theta.dtype).eps
    return (_OUTPUT_ROUNDINGS * precision) ** 2 * float(theta @ curvature.product(theta[None])[0])
