"""Many minimisations side by side, smooth or not, with one batched evaluation a trial.

SciPy's and torch's minimisers take one problem at a time, and ask for the strong Wolfe conditions,
which no point near a kink meets. BFGS with the weak ones converges there (Lewis and Overton, 2013).
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

Objectives = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""`(points of shape (searches, size), the numbers of those searches) -> (values, gradients)`."""

End = IntEnum("End", ["FLAT", "STALLED", "UNBOUNDED", "OUT_OF_STEPS"], start=0)
"""Why a search ended. The first two are at a minimum, or at a start that is not finite."""

HISTORY = 6
"""Steps that L-BFGS remembers. Each costs two vectors for every search."""
_LEAST_GAIN, _REBOUND = 1e-4, 0.8
"""A step descends if it gains a little of its slope's promise, or that slope rebounds to less."""
_GROWTH, _ENDLESS = 4, 1e48
"""A length grows fast, as its scale is unknown; but no choice of units makes it this far off."""
_FINEST_GAIN, _NARROWEST = 0.01, 1e-9
"""A bracket is searched below the tolerance, as a kink may hide a longer step, until rounding."""


@dataclass(frozen=True)
class Stop:
    """When a search ends.

    Attributes:
        tolerance: Twice the decrease that is too small to pursue.
        resolution: The move that is too small to pursue, relative to 1 + ‖point‖.
        rounding: The error in a value. Within it, the slope tells whether a step descends.
        steps, trials: The most steps taken, and the most tried.
    """

    tolerance: float = 0.0
    resolution: float = 0.0
    rounding: float = 0.0
    steps: float = math.inf
    trials: float = math.inf


class Directions:
    """The caller's `step`, `(points, gradients) -> steps`, of which only the length adapts.

    Attributes:
        shrinkage: The factor on a step that fails. A parabola rises again at twice its best step.
        flattening: If given, a step is too short while its slope keeps this share of its start.
    """

    shrinkage = 0.4
    flattening: float | None = None

    def __init__(self, step: Callable[[Tensor, Tensor], Tensor]) -> None:
        self._step = step

    def __call__(self, points: Tensor, gradients: Tensor) -> Tensor:
        return self._step(points, gradients)

    def next_length(self, length: np.ndarray, gain: np.ndarray) -> np.ndarray | float:
        """Return the length to try after a step's `gain`. On a parabola the best gains half."""
        return length / np.maximum(2 * (1 - gain), 1 / _GROWTH)

    def learn(self, moves: Tensor, changes: Tensor) -> None:
        """Take in the moves and their changes of gradient. Both are zero where none was made."""

    def keep(self, which: Tensor) -> None:
        """Forget the other searches."""


class BFGS(Directions):
    """A dense `inverse` Hessian for each search, which can also learn the directions of kinks."""

    # At a kink the first trial is usually far too long, and only a step that crosses it learns.
    shrinkage, flattening = 1 / 3, 0.7

    def __init__(self, inverse: Tensor) -> None:
        self.inverse = inverse

    def __call__(self, points: Tensor, gradients: Tensor) -> Tensor:
        return -(self.inverse @ gradients[..., None])[..., 0]

    def next_length(self, length: np.ndarray, gain: np.ndarray) -> float:
        return 1.0

    def learn(self, moves: Tensor, changes: Tensor) -> None:
        weight = _dot(moves, changes).reciprocal().nan_to_num(0, 0, 0)
        half = weight * (self.inverse @ changes[..., None])[..., 0]
        half = half - moves * (1 + _dot(changes, half)) * weight / 2
        left, right = torch.stack([moves, half], 2), torch.stack([half, moves], 1)
        self.inverse = self.inverse.baddbmm(left, right, alpha=-1)

    def keep(self, which: Tensor) -> None:
        self.inverse = self.inverse[which]


class LimitedBFGS(Directions):
    """The product with a shared `inverse`, which each search refines from its last few steps."""

    shrinkage = 1 / _GROWTH

    def __init__(self, inverse: Callable[[Tensor], Tensor], start: Tensor) -> None:
        self.inverse, self.scale = inverse, torch.ones_like(start[:, :1])
        self.pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=HISTORY)

    def __call__(self, points: Tensor, gradients: Tensor) -> Tensor:
        vector, amounts = -gradients, []
        for move, change, weight in reversed(self.pairs):
            amounts.append(weight * _dot(move, vector))
            vector = vector.addcmul(amounts[-1], change, value=-1)
        vector = self.scale * self.inverse(vector)
        for (move, change, weight), amount in zip(self.pairs, reversed(amounts), strict=True):
            vector = vector.addcmul(amount - weight * _dot(change, vector), move)
        return vector

    def next_length(self, length: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return np.minimum(_GROWTH * length, 1)

    def learn(self, moves: Tensor, changes: Tensor) -> None:
        bend, size = _dot(moves, changes), _dot(changes, self.inverse(changes))
        # Well above the smallest number, so that products with 1 / bend stay finite.
        usable = (bend > torch.finfo(bend.dtype).tiny ** 0.8) & (size > 0)
        self.pairs.append((moves, changes, torch.where(usable, 1 / bend, 0)))
        self.scale = torch.where(usable, bend / size, self.scale)

    def keep(self, which: Tensor) -> None:
        self.pairs = deque(((a[which], b[which], c[which]) for a, b, c in self.pairs), HISTORY)
        self.scale = self.scale[which]


def minimize(
    objectives: Objectives,
    start: Tensor,
    directions: Directions,
    stop: Stop,
    project: Callable[[Tensor], Tensor] = lambda points: points,
) -> tuple[Tensor, np.ndarray]:
    """Return the best points reached from the (searches, size) `start`, and each search's `End`.

    Each search has its own line search, so none waits for another or affects its result.
    """
    points, live = project(start), torch.arange(len(start), device=start.device)
    values, gradients = objectives(points, live)
    best, ends = points.clone(), np.zeros(len(start), int)
    lines, turned = _LineSearches(_on_host(values)[0], directions, stop), True
    while True:
        if turned:
            heading = directions(points, gradients).to(points)
            lines.aim(*_on_host(_dot(heading, gradients), heading.norm(dim=1), points.norm(dim=1)))
        if (reasons := lines.reasons_to_end()).any():
            best[live] = points + _column(lines.low, points) * heading.nan_to_num()
            ends[live.cpu().numpy()], going = reasons.argmax(0), reasons.sum(0) == 0
            if not going.any():
                return best, ends
            kept = torch.as_tensor(going, device=start.device)
            live, points, gradients, heading = (x[kept] for x in (live, points, gradients, heading))
            directions.keep(kept)
            lines.keep(going)
        trial = project(points.addcmul(_column(lines.length, points), heading))
        (values, found), moves = objectives(trial, live), trial - points
        taken = lines.judge(*_on_host(values, _dot(moves, gradients), _dot(moves, found)))
        # A bracket needs its direction to stay. Without one, a failure also ages the history.
        if turned := directions.flattening is None or bool(taken.any()):
            if not taken.all():
                mask = torch.as_tensor(taken[:, None], device=start.device)
                trial, found = trial.where(mask, points), found.where(mask, gradients)
            directions.learn(trial - points, found - gradients)
            points, gradients = trial, found


class _LineSearches:
    """Each search's trial `length`, between `low` and `high`. On the host, these cost least."""

    def __init__(self, value: np.ndarray, directions: Directions, stop: Stop) -> None:
        self.value, self.directions, self.stop, self.trials = value, directions, stop, 0
        self.low, self.length = np.zeros_like(value), np.ones_like(value)
        self.high, self.steps = np.full_like(value, np.inf), np.zeros_like(value)

    @np.errstate(all="ignore")
    def aim(self, slope: np.ndarray, reach: np.ndarray, size: np.ndarray) -> None:
        """Take the slope along a new direction, its norm, and the point's."""
        self.fall, resolved = -slope, self.stop.resolution * (1 + size) / reach
        self.finest = np.maximum(resolved, _FINEST_GAIN * self.stop.tolerance / self.fall)

    def reasons_to_end(self) -> np.ndarray:
        """Tell which of the `End`s hold, shape (ends, searches)."""
        # With no bracket, the length is the best guess at how far the curvature is off.
        fall = self.fall * (1 if self.directions.flattening else self.length**2)
        stalled = ~(self.high - self.low > self.finest + _NARROWEST * self.low)
        spent = (self.steps >= self.stop.steps) | (self.trials >= self.stop.trials)
        return np.array([fall <= self.stop.tolerance, stalled, self.length > _ENDLESS, spent])

    @np.errstate(all="ignore")
    def judge(self, value: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Tell which trials to take, from their values and the slopes along them at both ends."""
        directions, length, gain = self.directions, self.length, (value - self.value) / before
        descends = gain > _LEAST_GAIN
        if self.stop.rounding:
            descends |= (value <= self.value + self.stop.rounding) & (after <= -_REBOUND * before)
        descends &= (before < 0) & np.isfinite(value + after)
        taken = descends & (after >= (directions.flattening or np.inf) * before)
        low, high = np.where(descends, length, self.low), np.where(descends, self.high, length)
        between = np.where(low > 0, (low + high) / 2, directions.shrinkage * high)
        again = np.where(high < np.inf, between, _GROWTH * length)
        self.length = np.where(taken, directions.next_length(length, gain), again)
        low[taken], high[taken], self.value[taken] = 0, np.inf, value[taken]
        self.low, self.high = low, high
        self.steps, self.trials = self.steps + taken, self.trials + 1
        return taken

    def keep(self, which: np.ndarray) -> None:
        for name in ("value", "low", "length", "high", "steps", "fall", "finest"):
            setattr(self, name, getattr(self, name)[which])


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)


def _on_host(*numbers: Tensor) -> np.ndarray:
    return torch.stack([one.flatten() for one in numbers]).cpu().double().numpy()


def _column(numbers: np.ndarray, like: Tensor) -> Tensor:
    return torch.as_tensor(numbers[:, None], dtype=like.dtype, device=like.device)
