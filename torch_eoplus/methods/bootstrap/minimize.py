"""Many minimisations side by side, with one batched evaluation an iteration."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eoplus.methods.feasible import FeasibleSteps

Objectives = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""`(θ of shape (r, p), which objectives) -> (values, gradients)`."""

HISTORY = 6


@dataclass(frozen=True)
class Descent:
    """How to choose steps, and when to stop.

    Attributes:
        precondition: An approximate inverse of the curvature, for (r, p) vectors.
        tolerance: Twice the decrease that is too small to pursue.
        learns: Whether to refine `precondition` from the changes of gradient, by L-BFGS.
        feasible: The steps to take under a constraint.
    """

    precondition: Callable[[Tensor], Tensor]
    tolerance: float
    iterations: int
    learns: bool
    feasible: FeasibleSteps | None


def minimize(objectives: Objectives, start: Tensor, descent: Descent) -> tuple[Tensor, Tensor]:
    """Return the minimisers from the (r, p) `start`, and whether each search came to an end.

    Each search has its own step length, so none waits for another's line search, and none affects
    another's result.
    """
    feasible = descent.feasible
    theta = start.clone() if feasible is None else feasible.project(start)
    live = torch.arange(len(theta), device=theta.device)
    result, finished = theta.clone(), torch.zeros_like(live, dtype=torch.bool)
    value, gradient = objectives(theta, live)
    length = torch.ones_like(value)
    memory = _Memory(descent.precondition, theta)
    for _ in range(descent.iterations):
        step = memory.step(gradient) if feasible is None else feasible(theta, gradient, 1e-3)
        going = ~(-(gradient * step).sum(1) * length**2 <= descent.tolerance)
        if not bool(going.all()):
            finished[live[~going]] = True
            live, theta, value, gradient, length, step = (
                state[going] for state in (live, theta, value, gradient, length, step)
            )
            memory.keep(going)
            if len(live) == 0:
                break
        trial = theta + (length[:, None] * step).to(theta)
        trial = trial if feasible is None else feasible.project(trial)
        new_value, new_gradient = objectives(trial, live)
        promised = -(gradient * (trial - theta)).sum(1)
        quality = ((value - new_value) / promised).nan_to_num(0, 0, 0) * (promised > 0)
        better = (quality > 1e-4) & new_gradient.isfinite().all(1)
        if descent.learns:
            memory.add(trial - theta, new_gradient - gradient, better)
            length = torch.where(better, (4 * length).clamp(max=1), length / 4)
        else:
            # On a parabola the best step gains half of what its slope promises.
            change = (0.5 / (1 - quality).clamp(min=1e-3)).clamp(max=4)
            length = length * torch.where(better, change, 0.4)
        theta = torch.where(better[:, None], trial, theta)
        gradient = torch.where(better[:, None], new_gradient, gradient)
        value = torch.where(better, new_value, value)
        result[live] = theta
    return result, finished


class _Memory:
    """The last steps and changes of gradient of each search: L-BFGS's inverse curvature."""

    def __init__(self, precondition: Callable[[Tensor], Tensor], like: Tensor) -> None:
        self.precondition = precondition
        self.pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=HISTORY)
        self.scale = torch.ones_like(like[:, :1])

    def step(self, gradient: Tensor) -> Tensor:
        vector, amounts = -gradient, []
        for step, change, weight in reversed(self.pairs):
            amounts.append(weight * _dot(step, vector))
            vector = vector.addcmul(amounts[-1], change, value=-1)
        vector = self.scale * self.precondition(vector)
        for (step, change, weight), amount in zip(self.pairs, reversed(amounts), strict=True):
            vector = vector.addcmul(amount - weight * _dot(change, vector), step)
        return vector

    def add(self, step: Tensor, change: Tensor, taken: Tensor) -> None:
        step, change = (torch.where(taken[:, None], vector, 0) for vector in (step, change))
        bend, size = _dot(step, change), _dot(change, self.precondition(change))
        usable = (bend > torch.finfo(bend.dtype).tiny ** 0.8) & (size > 0)
        self.pairs.append((step, change, torch.where(usable, 1 / bend, 0)))
        self.scale = torch.where(usable, bend / size, self.scale)

    def keep(self, rows: Tensor) -> None:
        self.pairs = deque(((a[rows], b[rows], c[rows]) for a, b, c in self.pairs), HISTORY)
        self.scale = self.scale[rows]


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)
