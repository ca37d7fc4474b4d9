"""The minima of many small convex functions that autograd differentiates, or a refusal."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_eoplus.errors import InputError, SolverError
from torch_eoplus.numerics.minimize import BFGS, End, Stop, minimize

# Takes points (problems, size) and the numbers of those problems; returns one value each.
Objective = Callable[[Tensor, Tensor], Tensor]

_RESOLUTION, _FAR = 1e-10, 1e14
"""In scales: fine enough to pass for an exact quantile; and where float64 loses the outcomes."""
_RESTARTS = 100
"""Each gains many powers of ten down an exponential, so these span the range of float64."""
_NUDGE, _ROUNDING = 1e-3, 1e-6
"""A move that seldom crosses a kink, and the share of a loss that float32 may get wrong."""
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


def convex_minima(objective: Objective, start: Tensor, scale: Tensor) -> Tensor:
    """Minimise from `start`, shape (problems, size), where `scale` is a plausible first move."""
    best, which = start.clone(), torch.arange(len(start), device=start.device)
    # Down an exponential, the curvature that BFGS has learned soon makes its steps too short to
    # register. So a search that ends on a slope starts again from there.
    for _ in range(_RESTARTS):
        found = _search(objective, best[which], scale[which], which)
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
    return objective(points + _NUDGE * scale * downhill, which) < value - _ROUNDING * value.abs()


def _search(objective: Objective, start: Tensor, scale: Tensor, problems: Tensor) -> Tensor:
    """Search in units of `scale`, with more trials for more coordinates, as each has its kinks."""
    count, size = start.shape

    def evaluate(moves: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(
            lambda moves: objective(start[which] + scale[which] * moves, problems[which]), moves
        )

    # An irregular offset, since `start` may be on a kink, where the gradient need not descend.
    offset = torch.arange(2, size + 2, dtype=start.dtype, device=start.device).sqrt() / 1024
    point = offset.repeat(count, 1)
    value, gradient = evaluate(point, torch.arange(count, device=start.device))
    # The gradient's norm, since that can overflow where its entries do not.
    if not bool(value.isfinite().all() & gradient.square().sum(1).isfinite().all()):
        raise SolverError(
            "The loss or its squared gradient is not finite where the search for a decision "
            "starts. Give `initial`, a decision at which they are."
        )
    lengths = gradient.norm(dim=1, keepdim=True).clamp(1e-150).expand(-1, size)
    stop = Stop(resolution=_RESOLUTION, trials=1000 + 500 * size)
    moves, ends = minimize(evaluate, point, BFGS(torch.diag_embed(1 / lengths)), stop)
    if ends.max() > End.STALLED or bool((moves.abs() > _FAR).any()):
        raise SolverError(_NOT_CONVERGED)
    return start + scale * moves
