"""Side information from another model's predictions: an invariant mean, or a teacher."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_eoplus.arguments import require_function
from torch_eoplus.errors import InputError
from torch_eoplus.moments.base import MomentContext
from torch_eoplus.moments.teaching import (
    as_predictions,
    gives_probabilities,
    has_classes,
    noise_quantiles,
    teacher_term,
    with_targets,
)
from torch_eoplus.moments.terms import GradientShaped, Imitation, Term, Tilt
from torch_eoplus.problem.data.columns import RowFunction
from torch_eoplus.problem.data.tables import is_table
from torch_eoplus.problem.problem import Problem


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
                as_predictions(problem, problem.targets, "The target") - self._mean(problem)
            )

        # A network that has memorised its noise hides it from h, but can be refitted to the mean.
        mean = self._mean(context.problem)
        is_linear = noise_quantiles(context, mean) is None

        def imitation(problem: Problem, targets: Tensor) -> Imitation | None:
            pupil = with_targets(problem, targets) if is_linear else None
            return None if pupil is None else Imitation(pupil, is_exact=True)

        labelled = Term(
            noise,
            imitation=imitation(context.problem, mean),
            null_slopes=_label_noise(context.problem, mean),
        )
        if self.unlabeled is None:
            return [labelled]
        in_sequences = isinstance(next(iter(context.problem.batches)), tuple | list)
        data = (self.unlabeled,) if in_sequences and is_table(self.unlabeled) else self.unlabeled
        unlabelled = context.problem.on(data, "unlabeled", weighted=None, labelled=False)
        mean = self._mean(unlabelled)
        taught = teacher_term(context, self._mean, unlabelled, mean)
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
        targets = as_predictions(unlabelled, unlabelled.targets, "The target of `unlabeled`")
        return [teacher_term(context, self._teacher, unlabelled, targets)]

    def _teacher(self, problem: Problem) -> Tensor:
        return _predictions(problem, self.predict, self.name)


def _label_noise(problem: Problem, chances: Tensor) -> Tensor | None:
    """Return values that vary as label − chance does, if the labels are whole classes."""
    if not gives_probabilities(problem):
        return None
    labels = as_predictions(problem, problem.targets, "The target")
    if problem.rows.mean(labels * (1 - labels)).any():
        return None
    signed = problem.rows.random_signs(chances.shape[1]) * chances.sqrt()
    if has_classes(problem):
        return signed - chances * signed.sum(1, keepdim=True)
    return signed * (1 - chances).sqrt()


def _predictions(problem: Problem, predict: RowFunction, name: str) -> Tensor:
    label = f"`predict` of {name}"
    return as_predictions(problem, problem.column(predict, label), f"The result of {label}")
