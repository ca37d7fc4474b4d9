"""From a teacher's predictions to a term of the loss, and to targets for a network to imitate."""

import copy
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torch_eoplus.errors import InputError
from torch_eoplus.moments.base import MomentContext
from torch_eoplus.moments.terms import Imitation, Term, Tilt, flat_outputs
from torch_eoplus.problem.problem import Problem

_CLASSIFIERS = ("logits", "log_probabilities")
_RESIDUAL_LEVELS = 16
"""Quantiles of the teacher's errors, over which a slope with a kink is averaged."""
_POWERS = tuple(2 ** (step / 2) for step in range(-4, 6))
"""Of a teacher's probabilities. Class numbers need softening, and a forest's votes sharpening."""
_SMOOTHING = 0.05
"""Of the labels that choose the power. A certain teacher makes a pupil certain of its errors."""
_LEAST_CHANCE = 1e-4
"""Stands in for a probability of zero, which no power could soften."""
_COPIED = 1e-8
"""Of the model's own squared slopes. A ψ that is smaller could remove no more of the error."""
LATEST_CUT = 2.0
"""A teacher claims only where the spare rows came from, which their inputs also test."""


def teacher_term(
    context: MomentContext,
    teacher: Callable[[Problem], Tensor],
    unlabelled: Problem,
    predictions: Tensor,
    members: Sequence[Tensor] = (),
) -> Term:
    """Return mean(ψ·output) over spare rows less the same over labelled ones.

    Any ψ of the input alone gives mean zero. The best is the loss's expected slope, which the
    teacher estimates. Taken at the model class's own fit to the teacher, it is free of the part of
    the teacher's bias that the class can express, which would only add variance.

    Args:
        context: The model and its labelled rows.
        teacher: Returns the predictions on labelled rows, shape (rows, k).
        unlabelled: The spare rows.
        predictions: On them, shape (rows, k).
        members: If several teachers share the labelled rows, each one's predictions on the spare
            rows. At a kink, the slope of their mean would not match any of theirs.
    """
    home = context.problem
    if unlabelled.clusters is not None and unlabelled.rows.effective_count < 1.5:
        raise InputError(
            "`unlabeled` is a single cluster, so its sampling error is unknown. Give each of its "
            "independent units its own id, or leave the ids out of it."
        )
    taught = teacher(home)
    offsets = noise_quantiles(context, taught)
    theta = context.linearization.theta
    pupil = with_targets(unlabelled, predictions)
    if context.fit is not None and offsets is None and pupil is not None:
        theta = context.fit(pupil)

    def slopes(problem: Problem, predicted: Tensor) -> Tensor:
        outputs = problem.outputs_at(theta)
        if offsets is None:
            return _expected_slopes(problem, outputs, predicted)
        return torch.stack(
            [_expected_slopes(problem, outputs, predicted + o) for o in offsets]
        ).mean(0)

    spare = torch.stack([slopes(unlabelled, one) for one in members or [predictions]]).mean(0)
    # A teacher that the model class can copy leaves only rounding, which h would blow up.
    noise = home.rows.mean(context.linearization.slopes.square()).sum()
    is_real = float(unlabelled.rows.mean(spare.square()).sum() > _COPIED * noise)

    def labelled(problem: Problem) -> Tilt:
        return Tilt(-is_real * slopes(problem, taught if problem is home else teacher(problem)))

    return Term(
        labelled,
        reference=(unlabelled, Tilt(is_real * spare)),
        imitation=_imitation(context, taught, unlabelled, predictions) if offsets is None else None,
        latest_cut=LATEST_CUT,
    )


def _expected_slopes(problem: Problem, outputs: Tensor, predictions: Tensor) -> Tensor:
    """Return the loss's slopes with `predictions`, shape (rows, k), as the targets."""
    loss = problem.loss
    if not has_classes(problem):
        targets = predictions.reshape(-1, *loss.target_shape).to(outputs)
        return loss.slopes(outputs, targets).reshape(predictions.shape).double()
    # Averaging over labels honours class weights, and losses that take no soft targets.
    labels = torch.ones(len(outputs), dtype=torch.long, device=outputs.device)
    total = torch.zeros_like(predictions)
    for label, probability in enumerate(predictions.T):
        total += probability[:, None] * loss.slopes(outputs, labels * label)
    return total


def noise_quantiles(context: MomentContext, taught: Tensor) -> Tensor | None:
    """Return typical errors of the teacher, if the slope is not linear in the target."""
    problem, outputs = context.problem, context.linearization.outputs
    if has_classes(problem) or problem.loss.family == "probability":
        return None
    targets = as_predictions(problem, problem.targets, "The target")
    ends = [_expected_slopes(problem, outputs, end) for end in (targets, taught)]
    middle = _expected_slopes(problem, outputs, (targets + taught) / 2)
    bend, size = (
        float(problem.rows.mean(x.abs()).sum()) for x in (sum(ends) - 2 * middle, ends[0])
    )
    if bend <= 1e-2 * size:
        return None
    levels = [(index + 0.5) / _RESIDUAL_LEVELS for index in range(_RESIDUAL_LEVELS)]
    return torch.stack([problem.rows.quantile(targets - taught, level) for level in levels])


def _imitation(
    context: MomentContext, taught: Tensor, unlabelled: Problem, predictions: Tensor
) -> Imitation | None:
    """Return the spare rows, with the teacher's predictions calibrated on the labels."""
    problem, at, mean = context.problem, context.linearization, context.problem.rows.mean
    calibrated = _calibration(problem, taught)
    taught, predictions = calibrated(taught), calibrated(predictions)
    pupil = with_targets(unlabelled, predictions)
    if pupil is None:
        return None
    # A slope is the model's error, and its expectation under the teacher the gap between the two.
    teacher_errors = at.slopes - _expected_slopes(problem, at.outputs, taught)
    is_better = mean(teacher_errors.square()).sum() < mean(at.slopes.square()).sum()
    return Imitation(pupil, bool(is_better))


def _calibration(problem: Problem, taught: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the best line from teacher to label; or for probabilities, the best temperature."""
    rows, targets = problem.rows, as_predictions(problem, problem.targets, "The target")
    if gives_probabilities(problem):
        targets = targets + _SMOOTHING * (rows.mean(targets) - targets)
        maps = [partial(_sharpened, has_classes(problem), power) for power in _POWERS]
        return min(maps, key=lambda one: float(rows.mean((one(taught) - targets).square()).sum()))
    if not problem.loss.is_squared:
        return lambda values: values
    centred = rows.centred(taught)
    slope = (rows.mean(centred * targets) / rows.mean(centred.square())).nan_to_num(0, 0, 0)
    return lambda values: rows.mean(targets) + slope * (values - rows.mean(taught))


def _sharpened(over_classes: bool, power: float, chances: Tensor) -> Tensor:
    if over_classes:
        return (power * chances.clamp(min=_LEAST_CHANCE).log()).softmax(1)
    return (power * chances.logit(_LEAST_CHANCE)).sigmoid()


def with_targets(problem: Problem, predictions: Tensor) -> Problem | None:
    """Return the problem of fitting `predictions`, if the loss can take them as targets."""
    other = copy.copy(problem)
    if not has_classes(problem):
        other.targets = predictions.reshape(-1, *problem.loss.target_shape).to(problem.outputs)
    elif problem.loss.family == "logits" and problem.loss.option("ignore_index", -1) < 0:
        other.targets = predictions.to(problem.outputs)
    else:
        return None
    return other


def has_classes(problem: Problem) -> bool:
    outputs = problem.outputs
    one_label_a_row = problem.loss.target_shape.numel() == 1 and outputs[0].numel() > 1
    return outputs.ndim == 2 and (problem.loss.family in _CLASSIFIERS or one_label_a_row)


def gives_probabilities(problem: Problem) -> bool:
    loss = problem.loss
    return has_classes(problem) or loss.family == "probability" or loss.is_binary_logit


def as_predictions(problem: Problem, values: Tensor, name: str) -> Tensor:
    """Return targets or predictions as (rows, k) in float64, with class numbers one-hot."""
    values = values.reshape(len(values), -1).double()
    width = flat_outputs(problem).shape[1]
    if has_classes(problem) and values.shape[1] == 1 and bool((values == values.round()).all()):
        return (values == torch.arange(width, device=values.device)).double()
    if values.shape[1] != width:
        raise InputError(
            f"{name} has {values.shape[1]} value(s) a row, and the model {width} output(s). "
            "Give one prediction for each output, or a class number."
        )
    valid = (values >= 0) & (values <= 1)
    if has_classes(problem):
        valid &= (values.sum(1, keepdim=True) - 1).abs() < 1e-2
    if gives_probabilities(problem) and not bool(valid.all()):
        raise InputError(f"{name} must be probabilities. Apply a softmax or a sigmoid to logits.")
    return values
