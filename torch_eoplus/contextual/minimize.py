"""Many small convex problems at once, smooth or not."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_eoplus.errors import InputError, SolverError

# Takes points (problems, size) and the numbers of those problems; returns one value each.
Objective = Callable[[Tensor, Tensor], Tensor]

_TOLERANCE = 1e-10
_FAR = 1e14
_RESTARTS = 100
_NUDGE = 1e-3
_NOT_CONVERGED = (
    "The search for the best decision did not converge. Check that the loss is convex in the "
    "decision and has a minimum, or give `initial` on the scale of the decisions."
)


def value_and_gradient(
    objective: Callable[[Tensor], Tensor], points: Tensor
) -> tuple[Tensor, Tensor]:
    """Evaluate `objective`, whose i-th value depends on the i-th point alone."""
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        values = objective(points)
        gradient = None
        if values.requires_grad:
            (gradient,) = torch.autograd.grad(values.sum(), points, allow_unused=True)
    if gradient is None:
        raise InputError(
            "The loss has no gradient in the decision. Write it with torch operations, "
            "without detach, item or NumPy."
        )
    return values.detach(), gradient


def minimize(objective: Objective, start: Tensor, scale: Tensor) -> Tensor:
    """Minimise from `start`, shape (problems, size), where `scale` is a plausible first move."""
    best, which = start.clone(), torch.arange(len(start), device=start.device)
    # Down an exponential, the curvature that BFGS has learned soon makes its steps too short to
    # register. So a search that ends on a slope starts again from there.
    for _ in range(_RESTARTS):
        found = _bfgs(objective, best[which], scale[which], which)
        moved = ((found - best[which]) / scale[which]).norm(dim=1) > _NUDGE
        best[which] = found
        which = which[moved & _is_on_a_slope(objective, found, scale[which], which)]
        if not len(which):
            return best
    raise SolverError(_NOT_CONVERGED)


def _is_on_a_slope(objective: Objective, points: Tensor, scale: Tensor, which: Tensor) -> Tensor:
    """Tell for each point whether a short step downhill gains more than rounding could."""
    value, gradient = value_and_gradient(lambda points: objective(points, which), points)
    downhill = -scale * gradient
    downhill = downhill / downhill.abs().amax(1, keepdim=True).clamp(1e-300)
    return objective(points + _NUDGE * scale * downhill, which) < value - 1e-6 * value.abs()


def _bfgs(objective: Objective, start: Tensor, scale: Tensor, problems: Tensor) -> Tensor:
    """Search by BFGS with a weak Wolfe line search by bisection.

    That also converges on kinked convex functions (Lewis and Overton, 2013). Each problem keeps
    its own trial step, so one evaluation advances them all, and it leaves the batch once its step
    no longer moves it.
    """
    count, size = start.shape

    def evaluate(moves: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(
            lambda moves: objective(start[which] + scale[which] * moves, problems[which]), moves
        )

    which = torch.arange(count, device=start.device)
    # An irregular offset, since `start` may be on a kink, where the gradient need not descend.
    offset = torch.arange(2, size + 2, dtype=start.dtype, device=start.device).sqrt() / 1024
    point = offset.repeat(count, 1)
    value, gradient = evaluate(point, which)
    # The gradient's norm, since that can overflow where its entries do not.
    if not bool(value.isfinite().all() & gradient.square().sum(1).isfinite().all()):
        raise SolverError(
            "The loss or its squared gradient is not finite where the search for a decision "
            "starts. Give `initial`, a decision at which they are."
        )
    best = point.clone()
    inverse = torch.diag_embed(
        1 / gradient.norm(dim=1, keepdim=True).clamp(1e-150).expand(-1, size)
    )
    low, step, high = (value.new_full((count,), bound) for bound in (0, 1, torch.inf))
    for _ in range(1000 + 500 * size):
        direction = -(inverse @ gradient[..., None])[..., 0]
        slope = (direction * gradient).sum(1)
        move = step[:, None] * direction
        if bool(((point + move).abs() > _FAR).any()):
            break
        bracket = (high - low) * direction.norm(dim=1)
        finished = (slope >= 0) | (bracket < _TOLERANCE * (1 + point.norm(dim=1)))
        best[which] = point + low[:, None] * direction
        if bool(finished.all()):
            return start + scale * best
        if bool(finished.any()):
            state = which, point, value, gradient, inverse, low, step, high, slope, move
            which, point, value, gradient, inverse, low, step, high, slope, move = (
                part[~finished] for part in state
            )

        new_value, new_gradient = evaluate(point + move, which)
        descends = (new_value < value + 1e-4 * step * slope) & new_gradient.isfinite().all(1)
        accepted = descends & ((new_gradient * move).sum(1) > 0.5 * step * slope)
        updated = _update(inverse, move, new_gradient - gradient)
        inverse = torch.where(accepted[:, None, None], updated, inverse)
        point = torch.where(accepted[:, None], point + move, point)
        gradient = torch.where(accepted[:, None], new_gradient, gradient)
        value = torch.where(accepted, new_value, value)
        low = torch.where(descends, step, low).masked_fill(accepted, 0)
        high = torch.where(descends, high, step).masked_fill(accepted, torch.inf)
        step = torch.where(high.isinf(), 4 * step, (low + high) / 2).masked_fill(accepted, 1)
    raise SolverError(_NOT_CONVERGED)


def _update(inverse: Tensor, move: Tensor, change: Tensor) -> Tensor:
    """Return the BFGS update of an inverse Hessian, given a move and the gradient's change."""
    move, change = move[..., None], change[..., None]
    curvature = move.mT @ change
    mapped = inverse @ change
    growth = 1 + change.mT @ mapped / curvature
    return inverse + (growth * move * move.mT - mapped * move.mT - move * mapped.mT) / curvature
