"""Re-linearised steps for a flexible model, with damping and stopping chosen on validation data."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.fit.newton import line_search
from torch_eoplus.fit.validation import Validator
from torch_eoplus.influence.inverse import truncated_solve
from torch_eoplus.methods.base import Options
from torch_eoplus.methods.local_curvature import DampedCurvature
from torch_eoplus.methods.objective import Objective
from torch_eoplus.progress import track

_STEPS, _STEPS_BESIDE_RIDGE, _FAVOURED_STEPS = 16, 6, 24
"""A path's length. Beside the ridge path, the damped one need only reach its least damping."""
_STEP_SOLVE = (0.1, 8)
"""The tolerance and the iterations of a step's solve. The next step mends what it leaves."""
_PATIENCE = 3
"""Steps with no new best, after which a path is overfitting rather than noisy."""
_FIRST_DAMPING, _DAMPING_FALL, _LEAST_DAMPING = 2e-2, 3.5, 1e-4
"""Of the curvature's trace. In six steps, from moving the stiffest directions to moving most."""
_MOMENTUM = 0.5
"""Carries on the flat directions that each truncated solve leaves unfinished."""
_STRONGEST_RIDGE = 0.7
"""Of the signal, or of its geometric mean with the noise if less. A penalty as large as the signal
would send every weight to zero, with no way back."""
_RIDGE_WARM_UP = 0.5
"""The part of the ridge path that patience cannot cut short, since its first steps lose fit."""
_WEAKEST_RIDGE, _LEAST_RIDGE_SPAN = 150, 10
"""In units of noise / rows, about a prior on the weights; and the least fall along the path."""


def search_paths(
    name: str,
    objective: Objective,
    curvature: DampedCurvature,
    validator: Validator,
    options: Options,
    favoured: bool = False,
) -> Validator:
    """Show the validator a ridge path and a damped path, each until it stops improving.

    A `favoured` objective is known to be better than the user's own, so its damped path is taken
    as far as the validation data allow, which a few noisy rows would otherwise cut short.
    """
    count, warm_up = options.steps or _STEPS, 0
    if options.ridge and not curvature.is_heavy:
        path = track(ridge_path(objective, curvature, count), f"Steps ({name}, ridge)", count)
        validator = _follow(path, validator, f"{name}, ridge", int(_RIDGE_WARM_UP * count))
        count = options.steps or _STEPS_BESIDE_RIDGE
    if favoured and not curvature.is_heavy:
        count = warm_up = options.steps or _FAVOURED_STEPS
    path = track(damped_path(objective, curvature, count), f"Steps ({name}, damped)", count)
    return _follow(path, validator, f"{name}, damped", warm_up, favoured)


def _follow(
    path: Iterable[Tensor], validator: Validator, name: str, warm_up: int, favoured: bool = False
) -> Validator:
    best, since_best = math.inf, 0
    for step, theta in enumerate(path, start=1):
        validator = validator.judge(theta, name, step, favoured)
        change = validator.path[-1].corrected_loss
        best, since_best = (change, 0) if change < best else (best, since_best + 1)
        if step >= warm_up and since_best >= _PATIENCE:
            break
    return validator


def damped_path(
    objective: Objective, curvature: DampedCurvature, steps: int, *, relaxing: bool = True
) -> Iterator[Tensor]:
    """Step on the whole corrected equation, by default with less damping each time.

    Holding the leftover training gradient fixed over several steps would diverge.
    """
    levels = (max(_FIRST_DAMPING / _DAMPING_FALL**index, _LEAST_DAMPING) for index in range(steps))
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
    if size == 0 or not strongest > 0:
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
        step = -truncated_solve(operator, damping + ridge, gradient[None], *_STEP_SOLVE)[0]
        moved = objective.at(point.theta + step + _MOMENTUM * previous)
        if not moved.value + penalty(moved.theta) < point.value + penalty(point.theta):
            # The whole step has just failed, so the search starts from half of it.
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
    strongest = _STRONGEST_RIDGE * min(signal, math.sqrt(signal * noise * at.width))
    return strongest, min(_WEAKEST_RIDGE * noise / rows.count, strongest / _LEAST_RIDGE_SPAN)
