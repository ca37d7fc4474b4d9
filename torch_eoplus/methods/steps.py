"""Steps that need no validation data."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_eoplus.influence.curvature import GaussNewton
from torch_eoplus.methods.local_curvature import DenseCurvature, LocalCurvature
from torch_eoplus.methods.objective import Objective, Point
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.losses.output_curvature import loss_curvature

_HALVINGS = 8
_NEGLIGIBLE = 1e-5
"""A leftover, as a part of the sampling noise, at which optimisation has converged."""


def line_search(
    objective: Objective,
    start: Point,
    step: Tensor,
    penalty: Callable[[Tensor], float] | None = None,
) -> Point | None:
    """Return the first of θ + step, θ + step / 2, ... that lowers the objective plus `penalty`."""
    level = start.value + (penalty(start.theta) if penalty else 0)
    for halvings in range(_HALVINGS):
        point = objective.at(start.theta + step.to(start.theta) / 2**halvings)
        if point.value + (penalty(point.theta) if penalty else 0) < level:
            return point
    return None


def is_converged(curvature: LocalCurvature, leftover: float | None = None) -> bool:
    """Tell whether what optimisation has left is lost in the sampling noise."""
    leftover = curvature.newton_decrement if leftover is None else leftover
    # At a kink the gradient of the optimum itself is not zero.
    return (
        leftover
        <= (0.1 if curvature.at.output_curvature.smoothed else _NEGLIGIBLE) * curvature.noise
    )


def finish_training(
    curvature: DenseCurvature, steps: int, *, strict: bool
) -> DenseCurvature | None:
    """Minimise the user's objective by Newton's method. Return None if it has no clear minimum.

    Separable classes have none. With `strict`, nor has a model that one full step fails to
    improve as predicted, which is how a network's nearly flat directions show.
    """
    if is_converged(curvature):
        return curvature
    objective = Objective.corrected(curvature.problem)
    point = objective.at(curvature.at.theta, curvature.at)
    for _ in range(steps):
        step = -curvature.solve(curvature.gradient[None])[0]
        if strict:
            moved: Point | None = objective.at(point.theta + step.to(point.theta))
        else:
            moved = line_search(objective, point, step)
        if moved is None or not point.value - moved.value > strict * curvature.newton_decrement / 4:
            # Rounding stops a model short of its minimum, above all one with no noise.
            precision = torch.finfo(point.theta.dtype).eps
            rounding = (100 * precision) ** 2 * _output_size(curvature)
            rounding += 10 * precision * abs(point.value)
            close = curvature.newton_decrement <= max(0.1 * curvature.noise, rounding)
            return (
                curvature
                if close or (curvature.at.output_curvature.smoothed and not strict)
                else None
            )
        point, curvature = moved, curvature.moved_to(moved.linearizations[0])
        if not curvature.is_definite:
            return None
        if is_converged(curvature):
            return curvature
    return curvature if curvature.newton_decrement <= 0.1 * curvature.noise else None


def is_separable(curvature: DenseCurvature) -> bool:
    """Tell whether the minimum is at infinity in some direction, as when a group has one class.

    The leftover then looks negligible, but each Newton step still divides a curvature by e.
    """
    at = curvature.at
    if at.problem.loss.is_squared or at.output_curvature.smoothed or curvature.spectrum.rank == 0:
        return False
    if curvature.spectrum.rank < len(at.theta) and _has_saturated(curvature):
        return True
    step = curvature.solve(curvature.gradient[None])[0].to(at.theta)
    later = curvature.moved_to(Linearization(at.problem, at.theta - step))
    return float(torch.linalg.eigvalsh(curvature.root @ later.matrix @ curvature.root.T)[0]) < 0.5


def scoring_steps(
    objective: Objective, curvature: LocalCurvature, steps: int
) -> tuple[Tensor, bool]:
    """Minimise with one fixed curvature. Return the last θ, and whether it has settled."""
    point = objective.at(curvature.at.theta, curvature.at)
    leftover = math.inf
    for _ in range(steps):
        gradient = objective.gradient(point)
        step = -curvature.solve(gradient[None])[0]
        leftover = -float(step @ gradient.double())
        moved = None if is_converged(curvature, leftover) else line_search(objective, point, step)
        if moved is None:
            return point.theta, True
        point = moved
    return point.theta, leftover <= 0.1 * curvature.noise


def single_step(objective: Objective, curvature: LocalCurvature) -> Tensor:
    """Return the shift for the side information alone, leaving the training gradient as it is."""
    gradient = objective.gradient(objective.at(curvature.at.theta, curvature.at))
    return -curvature.solve((gradient - curvature.gradient)[None])[0]


def trusted_fraction(curvature: LocalCurvature, shift: Tensor) -> float:
    """Return the largest of 1, 1/2, ... of a shift over which the model is nearly linear."""
    at, rows = curvature.at, curvature.rows
    response = at.push(shift[None])[0]

    def size(change: Tensor) -> float:
        return float(rows.mean(at.output_curvature.root_transposed(change).square()).sum())

    for halvings in range(_HALVINGS):
        fraction = 0.5**halvings
        moved = curvature.problem.outputs_at(at.theta + fraction * shift.to(at.theta)) - at.outputs
        if size(moved.reshape(response.shape) / fraction - response) <= 0.4 * size(response):
            return fraction
    return 0.0


def _has_saturated(curvature: DenseCurvature) -> bool:
    """Tell whether a direction is flat only because the logits that it moves are huge."""
    at, loss = curvature.at, curvature.problem.loss
    if not (loss.is_binary_logit or loss.family == "logits"):
        return False
    undecided = loss_curvature(loss, 0 * at.outputs, at.problem.targets, curvature.rows)
    return Spectrum(GaussNewton(at, undecided).matrix, 1e-9).rank > curvature.spectrum.rank


def _output_size(curvature: LocalCurvature) -> float:
    theta = curvature.at.theta.double()
    return float(theta @ curvature.product(theta[None])[0])
