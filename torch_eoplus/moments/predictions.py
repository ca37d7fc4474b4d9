"""Side information from another model's predictions: an invariant mean, or a teacher."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.arguments import require_function
from torch_eoplus.errors import InputError
from torch_eoplus.moments.base import MomentContext
from torch_eoplus.moments.terms import GradientShaped, Imitation, Term, Tilt, flat_outputs
from torch_eoplus.problem.data.columns import RowFunction
from torch_eoplus.problem.data.tables import is_table
from torch_eoplus.problem.problem import Problem

_CLASSIFIERS = ("logits", "log_probabilities")
_RESIDUAL_LEVELS = 16


class InvariantMean(GradientShaped):
    """`predict(batch)` is E[target given input], as learned in another domain.

    Args:
        predict: `batch -> ` the conditional mean of each target, or each class's probability.
        unlabeled: More inputs from the training distribution, as a table or as batches that
            `forward` and `predict` can read. Their targets, if any, are ignored.
    """

    def __init__(self, predict: RowFunction, *, unlabeled: Any = None) -> None:
        self.predict = require_function(predict, "predict")
        self.unlabeled = unlabeled

    def terms(self, context: MomentContext) -> list[Term]:
        """Return ψ = target − mean, and with unlabelled rows the mean as their teacher."""

        def noise(problem: Problem) -> Tilt:
            return Tilt(
                _as_predictions(problem, problem.targets, "The target") - self._mean(problem)
            )

        # A network that has memorised its noise hides it from h, but can be refitted to the mean.
        mean = self._mean(context.problem)
        is_linear = _noise_quantiles(context, mean) is None

        def imitation(problem: Problem, targets: Tensor) -> Imitation | None:
            pupil = _with_targets(problem, targets) if is_linear else None
            return None if pupil is None else Imitation(pupil, is_exact=True)

        labelled = Term(noise, imitation=imitation(context.problem, mean))
        if self.unlabeled is None:
            return [labelled]
        in_sequences = isinstance(next(iter(context.problem.batches)), tuple | list)
        data = (self.unlabeled,) if in_sequences and is_table(self.unlabeled) else self.unlabeled
        unlabelled = context.problem.on(data, "unlabeled", weighted=None, labelled=False)
        mean = self._mean(unlabelled)
        taught = _teacher_term(context, self._mean, unlabelled, mean)
        return [labelled, replace(taught, imitation=imitation(unlabelled, mean))]

    def _mean(self, problem: Problem) -> Tensor:
        return _predictions(problem, self.predict, self.name)


class PredictionPowered(GradientShaped):
    """A teacher has labelled spare rows from the same inputs' distribution. It may be wrong.

    Args:
        predict: `batch -> ` the teacher's prediction on labelled rows: values, class numbers or
            class probabilities. The teacher must not have been trained on these rows.
        unlabeled: The spare rows, with the same teacher's predictions as their targets. With a
            process group, this rank's shard of them.
    """

    def __init__(self, predict: RowFunction, unlabeled: Any) -> None:
        self.predict = require_function(predict, "predict")
        self.unlabeled = unlabeled

    def terms(self, context: MomentContext) -> list[Term]:
        """Return the gap between the teacher's gradients on spare and on labelled rows."""
        unlabelled = context.problem.on(self.unlabeled, "unlabeled", weighted=None, labelled=False)
        first = next(iter(unlabelled.batches))
        if isinstance(first, Tensor) and not isinstance(
            next(iter(context.problem.batches)), Tensor
        ):
            raise InputError(
                "`unlabeled` has inputs alone. Give (inputs, the teacher's predictions on them)."
            )
        targets = _as_predictions(unlabelled, unlabelled.targets, "The target of `unlabeled`")
        return [_teacher_term(context, self._teacher, unlabelled, targets)]

    def _teacher(self, problem: Problem) -> Tensor:
        return _predictions(problem, self.predict, self.name)


def _teacher_term(
    context: MomentContext,
    teacher: Callable[[Problem], Tensor],
    unlabelled: Problem,
    predictions: Tensor,
) -> Term:
    """Return mean(ψ·output) over spare rows less the same over labelled ones.

    Any ψ of the input alone gives mean zero. The best is the loss's expected slope, which the
    teacher estimates. Taken at the model class's own fit to the teacher, it is free of the part of
    the teacher's bias that the class can express, which would only add variance.
    """
    home = context.problem
    if unlabelled.clusters is not None and unlabelled.rows.effective_count < 1.5:
        raise InputError(
            "`unlabeled` is a single cluster, so its sampling error is unknown. Give each of its "
            "independent units its own id, or leave the ids out of it."
        )
    taught = teacher(home)
    offsets = _noise_quantiles(context, taught)
    theta = context.linearization.theta
    pupil = _with_targets(unlabelled, predictions)
    if context.fit is not None and offsets is None and pupil is not None:
        theta = context.fit(pupil)

    def slopes(problem: Problem, predicted: Tensor) -> Tensor:
        outputs = problem.outputs_at(theta)
        if offsets is None:
            return _expected_slopes(problem, outputs, predicted)
        return torch.stack(
            [_expected_slopes(problem, outputs, predicted + o) for o in offsets]
        ).mean(0)

    return Term(
        lambda problem: Tilt(-slopes(problem, taught if problem is home else teacher(problem))),
        reference=(unlabelled, Tilt(slopes(unlabelled, predictions))),
        imitation=_imitation(context, taught, unlabelled, predictions) if offsets is None else None,
    )


def _expected_slopes(problem: Problem, outputs: Tensor, predictions: Tensor) -> Tensor:
    """Return the loss's slopes with `predictions`, shape (rows, k), as the targets."""
    loss = problem.loss
    if not _has_classes(problem):
        targets = predictions.reshape(-1, *loss.target_shape).to(outputs)
        return loss.slopes(outputs, targets).reshape(predictions.shape).double()
    # Averaging over labels honours class weights, and losses that take no soft targets.
    labels = torch.ones(len(outputs), dtype=torch.long, device=outputs.device)
    total = torch.zeros_like(predictions)
    for label, probability in enumerate(predictions.T):
        total += probability[:, None] * loss.slopes(outputs, labels * label)
    return total


def _noise_quantiles(context: MomentContext, taught: Tensor) -> Tensor | None:
    """Return typical errors of the teacher, if the slope is not linear in the target."""
    problem, outputs = context.problem, context.linearization.outputs
    if _has_classes(problem) or problem.loss.family == "probability":
        return None
    targets = _as_predictions(problem, problem.targets, "The target")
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
    """Return the spare rows; for squared error, after the best line from teacher to label."""
    problem, is_better = context.problem, False
    targets = _as_predictions(problem, problem.targets, "The target")
    mean, centred = problem.rows.mean, problem.rows.centred(taught)
    if problem.loss.is_squared:
        slope = (mean(centred * targets) / mean(centred.square())).nan_to_num(0, 0, 0)
        predictions = mean(targets) + slope * (predictions - mean(taught))
        recalibrated = (mean(targets) + slope * centred).reshape(problem.outputs.shape)
        rivals = (recalibrated.to(problem.outputs), context.linearization.outputs)
        teacher, model = (float(mean(problem.loss(rival, problem.targets))) for rival in rivals)
        is_better = teacher < model
    pupil = _with_targets(unlabelled, predictions)
    return None if pupil is None else Imitation(pupil, is_better)


def _with_targets(problem: Problem, predictions: Tensor) -> Problem | None:
    """Return the problem of fitting `predictions`, if the loss can take them as targets."""
    other = copy.copy(problem)
    if not _has_classes(problem):
        other.targets = predictions.reshape(-1, *problem.loss.target_shape).to(problem.outputs)
    elif problem.loss.family == "logits" and problem.loss.option("ignore_index", -1) < 0:
        other.targets = predictions.to(problem.outputs)
    else:
        return None
    return other


def _has_classes(problem: Problem) -> bool:
    outputs = problem.outputs
    one_label_a_row = problem.loss.target_shape.numel() == 1 and outputs[0].numel() > 1
    return outputs.ndim == 2 and (problem.loss.family in _CLASSIFIERS or one_label_a_row)


def _gives_probabilities(problem: Problem) -> bool:
    loss = problem.loss
    return _has_classes(problem) or loss.family == "probability" or loss.is_binary_logit


def _predictions(problem: Problem, predict: RowFunction, name: str) -> Tensor:
    label = f"`predict` of {name}"
    return _as_predictions(problem, problem.column(predict, label), f"The result of {label}")


def _as_predictions(problem: Problem, values: Tensor, name: str) -> Tensor:
    """Return targets or predictions as (rows, k) in float64, with class numbers one-hot."""
    values = values.reshape(len(values), -1).double()
    width = flat_outputs(problem).shape[1]
    if _has_classes(problem) and values.shape[1] == 1 and bool((values == values.round()).all()):
        return (values == torch.arange(width, device=values.device)).double()
    if values.shape[1] != width:
        raise InputError(
            f"{name} has {values.shape[1]} value(s) a row, and the model {width} output(s). "
            "Give one prediction for each output, or a class number."
        )
    valid = (values >= 0) & (values <= 1)
    if _has_classes(problem):
        valid &= (values.sum(1, keepdim=True) - 1).abs() < 1e-2
    if _gives_probabilities(problem) and not bool(valid.all()):
        raise InputError(f"{name} must be probabilities. Apply a softmax or a sigmoid to logits.")
    return values
