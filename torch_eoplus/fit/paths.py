"""Re-linearised steps for a flexible model, with damping and stopping chosen on validation data."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.fit.newton import line_search
from torch_eoplus.fit.validation import Trial, Validator
from torch_eoplus.influence.inverse import truncated_solve
from torch_eoplus.methods.base import Options
from torch_eoplus.methods.local_curvature import DampedCurvature
from torch_eoplus.methods.objective import Objective, Point
from torch_eoplus.moments.terms import Imitation
from torch_eoplus.progress import track

_STEPS, RIDGE_STEPS, _STEPS_BESIDE_RIDGE = 16, 14, 6
"""A path's length. After a ridge path that failed, the damped one need only try small moves."""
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
_RIDGE_WARM_UP = 0.75
"""The part of the ridge path that patience cannot cut short, since its first steps lose fit."""
_WEAKEST_RIDGE, _LEAST_RIDGE_SPAN = 150, 10
"""In units of noise / rows, about a prior on the weights; and the least fall along the path."""
_FIRST_LABEL_WORTH, _LAST_LABEL_ODDS = 0.5, 20
"""A label first counts half a taught row, and in the end all labels count 20 times all of those."""
_LABEL_RIDGE = 20
"""In units of noise / rows, times the labels' share: it is their noise that needs a penalty."""
_FADING_STEPS, _BETTER_TEACHER_STEPS = 8, 24
"""The steps in which a teacher fades; and the length of the path of one that has more to teach."""


@dataclass(frozen=True)
class _Stage:
    """What one step minimises, with a damping and a penalty for each parameter."""

    objective: Objective
    damping: Tensor
    ridge: Tensor

    def penalty(self, theta: Tensor) -> float:
        return float(self.ridge @ theta.square()) / 2

    def prefers(self, one: Point, other: Point) -> bool:
        """Compare on the device, and read only the answer."""
        penalties = self.ridge @ (one.theta.square() - other.theta.square()) / 2
        return bool(one.total + penalties < other.total)


def search_paths(
    name: str,
    objective: Objective,
    curvature: DampedCurvature,
    validator: Validator,
    options: Options,
) -> Validator:
    """Show the validator a ridge path; and if that gains nothing, a damped one."""
    count = options.steps or _STEPS
    if may_shrink(curvature, options):
        count = options.steps or RIDGE_STEPS
        path = track(ridge_path(objective, curvature, count), f"Steps ({name}, ridge)", count)
        validator = _follow(path, validator, f"{name}, ridge", int(_RIDGE_WARM_UP * count))
        count = options.steps or _STEPS_BESIDE_RIDGE
    if validator.gain > 0:
        return validator
    path = track(damped_path(objective, curvature, count), f"Steps ({name}, damped)", count)
    return _follow(path, validator, f"{name}, damped")


def search_teacher(
    name: str,
    pupil: Objective,
    spare: Imitation,
    curvature: DampedCurvature,
    validator: Validator,
    options: Options,
) -> Validator:
    """Show the validator a teacher's path, which starts from its choice so far.

    Until the teacher begins to fade, the model is only on its way, and is not judged. The path is
    favoured, since it has seen rows that no other has.
    """
    is_long = spare.is_better and not curvature.is_heavy
    count = options.steps or (_BETTER_TEACHER_STEPS if is_long else _STEPS)
    shares = label_shares(curvature.rows.count, spare, count)
    path = teacher_path(pupil, curvature, shares, validator.theta, may_shrink(curvature, options))
    judged = islice(track(path, f"Steps ({name})", count), count - _fading(count) - 1, None)
    return _follow(judged, validator, name, favoured=True)


def _fading(steps: int) -> int:
    return min(_FADING_STEPS, steps // 2)


def may_shrink(curvature: DampedCurvature, options: Options) -> bool:
    """Tell whether a penalty on the weights is allowed, and worth its time."""
    return options.ridge and not curvature.is_heavy


def _follow(
    path: Iterable[Tensor],
    validator: Validator,
    name: str,
    warm_up: int = 0,
    favoured: bool = False,
) -> Validator:
    """Walk a path until it stops improving, and have it judged."""
    trials: list[Trial] = []
    best, since_best = math.inf, 0
    for theta in path:
        trials.append(validator.measure(theta))
        change = trials[-1].corrected_loss
        best, since_best = (change, 0) if change < best else (best, since_best + 1)
        if len(trials) >= warm_up and since_best >= _PATIENCE:
            break
    return validator.judge(trials, name, favoured)


def damped_path(
    objective: Objective, curvature: DampedCurvature, steps: int, *, relaxing: bool = True
) -> Iterator[Tensor]:
    """Step on the whole corrected equation, by default with less damping each time.

    Holding the leftover training gradient fixed over several steps would diverge.
    """
    levels = (_relaxed(index) if relaxing else curvature.level for index in range(steps))
    dampings = (_damping(curvature, level) for level in levels)
    stages = (_Stage(objective, damping, 0 * damping) for damping in dampings)
    return _descend(objective.at(curvature.at.theta, curvature.at), stages)


def ridge_path(objective: Objective, curvature: DampedCurvature, steps: int) -> Iterator[Tensor]:
    """Step with a penalty on the weights that starts strong and fades.

    Early stopping leaves a network rough with what remains of its random start, which steps on
    the loss alone cannot remove. The penalty clears it, and the fit returns as the penalty fades.
    """
    shape, (strongest, weakest) = _ridge_shape(curvature), _ridge_range(curvature)
    if not shape.any() or not strongest > 0:
        return iter(())
    damping, strengths = (
        _damping(curvature, _LEAST_DAMPING),
        np.geomspace(strongest, weakest, steps),
    )
    stages = (_Stage(objective, damping, shape * strength) for strength in strengths)
    return _descend(objective.at(curvature.at.theta, curvature.at), stages)


def teacher_path(
    pupil: Objective,
    curvature: DampedCurvature,
    shares: Sequence[float],
    start: Tensor,
    shrinks: bool,
) -> Iterator[Tensor]:
    """Step on the labels and a teacher's targets, giving the labels each share of the loss in turn.

    The model first learns what the teacher knows. As the labels take over they remove its bias,
    broad errors first, so that some stretch of one path suits a teacher of any quality.
    """
    ridge = shrinks * _LABEL_RIDGE * _noise(curvature) / curvature.rows.count
    shape = _ridge_shape(curvature)
    stages = (
        _Stage(
            pupil.mixed(share, 1 - share),
            _damping(curvature, _LEAST_DAMPING if shrinks else _relaxed(index)),
            shape * (ridge * share),
        )
        for index, share in enumerate(shares)
    )
    return _descend(pupil.at(start), stages)


def label_shares(labels: int, spare: Imitation, steps: int) -> list[float]:
    """Return the labels' share of the loss: small at first, and growing in the last steps."""
    if spare.is_exact:
        return [0.0] * steps
    first = min(_FIRST_LABEL_WORTH * labels / spare.problem.rows.count, 1)
    fading = np.geomspace(first, _LAST_LABEL_ODDS, _fading(steps) + 1)
    odds = np.pad(fading, (steps - len(fading), 0), "edge")
    return list(map(float, odds / (1 + odds)))


def _descend(point: Point, stages: Iterable[_Stage]) -> Iterator[Tensor]:
    """Take a Gauss-Newton step with momentum for each stage."""
    previous, valued_by = 0 * point.theta, None
    for stage in stages:
        objective = stage.objective
        if objective is not valued_by:
            point, valued_by = objective.valued(point.theta, point.linearizations), objective
        gradient = objective.gradient(point) + stage.ridge * point.theta
        operator, diagonal = objective.curvature(point), stage.damping + stage.ridge
        step = -truncated_solve(operator, diagonal, gradient[None], *_STEP_SOLVE)[0]
        moved = objective.at(point.theta + step + _MOMENTUM * previous)
        if not stage.prefers(moved, point):
            # The whole step has just failed, so the search starts from half of it.
            moved = line_search(objective, point, step / 2, stage.penalty) or point
        point, previous = moved, moved.theta - point.theta
        yield point.theta


def _relaxed(index: int) -> float:
    return max(_FIRST_DAMPING / _DAMPING_FALL**index, _LEAST_DAMPING)


def _damping(curvature: DampedCurvature, level: float) -> Tensor:
    """Return `level` in the curvature's units, unless the user has set the damping."""
    if curvature.options.damping is not None:
        return curvature.damping
    return level * curvature.units + curvature.problem.weight_decay


def _ridge_shape(curvature: DampedCurvature) -> Tensor:
    """Return a penalty on the weights and not the biases, twice which is 1 at θ̂ if it can be."""
    theta, space = curvature.at.theta, curvature.problem.space
    reached = curvature.problem.reached()  # Nothing would bring the others back.
    is_weight = {
        name: torch.full_like(values, values.ndim > 1 and name in reached)
        for name, values in space.unflatten(theta).items()
    }
    shape = curvature.units * space.flatten(is_weight)
    size = float(shape @ theta.square())
    return shape / size if size else 0 * shape


def _noise(curvature: DampedCurvature) -> float:
    """Return the labels' noise in units of the loss: for squared error, twice its variance."""
    at, rows = curvature.at, curvature.rows
    bend = float(rows.mean(at.output_curvature.scale.square()).sum())
    return float(rows.mean(at.slopes.square()).sum()) / bend if bend > 0 else 0.0


def _ridge_range(curvature: DampedCurvature) -> tuple[float, float]:
    """Return twice the penalty at θ̂ for the first and the last step, in units of the loss."""
    at, rows = curvature.at, curvature.rows
    centred = rows.centred(at.outputs.reshape(at.slopes.shape))
    signal = float(rows.mean(at.output_curvature.root_transposed(centred).square()).sum())
    noise = _noise(curvature)
    strongest = _STRONGEST_RIDGE * min(signal, math.sqrt(signal * noise * at.width))
    return strongest, min(_WEAKEST_RIDGE * noise / rows.count, strongest / _LEAST_RIDGE_SPAN)
