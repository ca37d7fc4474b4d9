"""Re-linearised steps for a flexible model, with damping and stopping chosen on validation data."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.findings import PathPoint
from torch_eoplus.influence.inverse import truncated_solve
from torch_eoplus.methods.local_curvature import DampedCurvature
from torch_eoplus.methods.objective import Objective
from torch_eoplus.methods.pooled import WeightedTerms
from torch_eoplus.methods.steps import line_search
from torch_eoplus.problem.problem import Problem
from torch_eoplus.progress import track

_STEPS = 16
_STEPS_BESIDE_RIDGE = 6
_FAVOURED_STEPS = 24
_ITERATIONS = 8
_PATIENCE = 3
_LEAST_DAMPING = 1e-4
_MOMENTUM = 0.5


class Validator:
    """Judges candidates on validation rows, with θ̂ as the one to beat.

    The corrected loss ranks them with less noise, but it trusts the side information, so a
    candidate must also not raise the user's own loss.

    Attributes:
        theta: The best candidate so far.
        gain: The corrected loss that it removes.
    """

    def __init__(self, validation: Problem, terms: WeightedTerms) -> None:
        self.validation = validation
        self.theta, self.gain = validation.theta, 0.0
        # A teacher's term is left out: the steps have seen its spare rows, and would overfit them.
        held_out = [(h, term) for h, term in terms if term.reference is None]
        self._corrected = Objective.corrected(validation, held_out).parts[0]
        self._start = self._values(validation.theta)
        self._best = 0 * self._start[:, 1]
        self._points: list[PathPoint] = []
        self._chosen: int | None = None

    @property
    def path(self) -> tuple[PathPoint, ...]:
        """Every candidate judged."""
        return tuple(replace(p, chosen=i == self._chosen) for i, p in enumerate(self._points))

    def judge(self, theta: Tensor, path: str, step: int, favoured: bool) -> float:
        """Keep the candidate if it is the best yet and gains more than its standard error.

        One that is `favoured` on other evidence need only be within a standard error of the best.
        Returns its change in corrected loss.
        """
        changes, rows = self._values(theta) - self._start, self.validation.rows
        loss, change = rows.mean(changes).tolist()
        errors = rows.sampling_variance(torch.stack([changes[:, 1], changes[:, 1] - self._best], 1))
        error, error_to_best = errors.sqrt().tolist()
        needed = self.gain - error_to_best if favoured else max(self.gain, error)
        if loss <= 0 and -change > max(needed, 0):
            self.theta, self._chosen = theta, len(self._points)
            if -change > self.gain:
                self.gain, self._best = -change, changes[:, 1]
        self._points.append(PathPoint(path, step, loss, change))
        return change

    def allows(self, theta: Tensor, path: str, step: int) -> bool:
        """Keep the candidate, whatever its rank, if it does not raise the user's own loss."""
        loss, change = self.validation.rows.mean(self._values(theta) - self._start).tolist()
        if loss <= 0:
            self.theta, self._chosen = theta, len(self._points)
        self._points.append(PathPoint(path, step, loss, change))
        return loss <= 0

    def _values(self, theta: Tensor) -> Tensor:
        outputs = self.validation.outputs_at(theta)
        own = self.validation.loss(outputs, self.validation.targets).double()
        return torch.stack([own, self._corrected.values(outputs)], dim=1)


def search_paths(
    name: str,
    objective: Objective,
    curvature: DampedCurvature,
    validator: Validator,
    *,
    steps: int | None,
    ridge: bool,
    favoured: bool = False,
) -> None:
    """Show the validator a ridge path and a damped path, each until it stops improving.

    A `favoured` objective is known to be better than the user's own, so its damped path is taken
    as far as the validation data allow, which a few noisy rows would otherwise cut short.
    """

    def follow(
        candidates: Iterator[Tensor], path: str, count: int, warm_up: int, favoured: bool = False
    ) -> None:
        best, since_best = math.inf, 0
        for step, theta in enumerate(track(candidates, f"Steps ({path})", count), start=1):
            change = validator.judge(theta, path, step, favoured)
            best, since_best = (change, 0) if change < best else (best, since_best + 1)
            if step >= warm_up and since_best >= _PATIENCE:
                return

    count = steps or _STEPS
    if ridge and not curvature.is_heavy:
        follow(ridge_path(objective, curvature, count), f"{name}, ridge", count, count // 2)
        count = steps or _STEPS_BESIDE_RIDGE
    warm_up = 0
    if favoured and not curvature.is_heavy:
        count = warm_up = steps or _FAVOURED_STEPS
    follow(damped_path(objective, curvature, count), f"{name}, damped", count, warm_up, favoured)


def damped_path(
    objective: Objective, curvature: DampedCurvature, steps: int, *, relaxing: bool = True
) -> Iterator[Tensor]:
    """Step on the whole corrected equation, by default with less damping each time.

    Holding the leftover training gradient fixed over several steps would diverge.
    """
    levels = (max(2e-2 / 3.5**index, _LEAST_DAMPING) for index in range(steps))
    dampings = (_damping(curvature, level if relaxing else curvature.level) for level in levels)
    return _descend(objective, curvature, ((damping, 0 * damping) for damping in dampings))


def ridge_path(objective: Objective, curvature: DampedCurvature, steps: int) -> Iterator[Tensor]:
    """Step with a penalty on the weights that starts strong and fades.

    Early stopping leaves a network rough with what remains of its random start, which steps on
    the loss alone cannot remove. The penalty clears it, and the fit returns as the penalty fades.
    """
    theta, space = curvature.at.theta, curvature.problem.space
    is_weight = {n: torch.full_like(t, t.ndim > 1) for n, t in space.unflatten(theta).items()}
    shape = curvature.units * space.flatten(is_weight)
    size = float(shape @ theta.square())
    strongest, weakest = _ridge_range(curvature)
    if size == 0 or not 0 < weakest < strongest:
        return iter(())
    damping, strengths = (
        _damping(curvature, _LEAST_DAMPING),
        np.geomspace(strongest, weakest, steps),
    )
    return _descend(objective, curvature, ((damping, shape * (s / size)) for s in strengths))


def _descend(
    objective: Objective, curvature: DampedCurvature, schedule: Iterable[tuple[Tensor, Tensor]]
) -> Iterator[Tensor]:
    """Take a Gauss-Newton step with momentum for each damping and ridge of the schedule."""
    point = objective.at(curvature.at.theta, curvature.at)
    previous = 0 * point.theta
    for damping, ridge in schedule:

        def penalty(theta: Tensor, ridge: Tensor = ridge) -> float:
            return float(ridge @ theta.square()) / 2

        gradient = objective.gradient(point) + ridge * point.theta
        operator = objective.curvature(point)
        step = -truncated_solve(operator, damping + ridge, gradient[None], 0.1, _ITERATIONS)[0]
        moved = objective.at(point.theta + step + _MOMENTUM * previous)
        if not moved.value + penalty(moved.theta) < point.value + penalty(point.theta):
            moved = line_search(objective, point, step / 2, penalty) or point
        point, previous = moved, moved.theta - point.theta
        yield point.theta


def _damping(curvature: DampedCurvature, level: float) -> Tensor:
    """Return `level` in the curvature's units, unless the user has set the damping."""
    if curvature.options.damping is not None:
        return curvature.damping
    return level * curvature.units + curvature.problem.weight_decay


def _ridge_range(curvature: DampedCurvature) -> tuple[float, float]:
    """Return twice the penalty at θ̂ for the first and the last step, in units of the loss."""
    at, rows = curvature.at, curvature.rows
    centred = rows.centred(at.outputs.reshape(at.slopes.shape))
    signal = float(rows.mean(at.output_curvature.root_transposed(centred).square()).sum())
    bend = float(rows.mean(at.output_curvature.scale.square()).sum())
    noise = float(rows.mean(at.slopes.square()).sum()) / bend if bend > 0 else 0.0
    # A penalty as large as the signal would send every weight to zero, with no way back.
    strongest = 0.7 * min(signal, math.sqrt(signal * noise * at.width))
    return strongest, min(150 * noise / rows.count, strongest / 10)
