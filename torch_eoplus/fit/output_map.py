"""Small maps of a model's outputs, fitted to the user's loss with the model left as it is."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.losses.output_curvature import loss_curvature

_MOST_EVALUATIONS, _SETTLED = 60, 2e-4
"""A map whose steps still remove this part of the loss after so many has no minimum."""
_NATS = 0.5
"""Stands in for the size of a loss that can be negative: a normal likelihood's squared error."""
_MOST_CLASSES = 1024
_CURVED = 0.1
"""The part of the mapped outputs' variance that a line must miss for the map to be called bent."""


@dataclass(frozen=True)
class OutputMap:
    """What a fitted map makes of the scores.

    Attributes:
        outputs: The mapped outputs, as the loss takes them.
        mean: Of the mapped scores, shape (k,).
        stretch: Their spread over that of the model's own scores.
        slope: Of the line that is nearest to the map.
        fitted: How many coefficients the map has.
        order: For classes that were renumbered, the output that suits each label.
    """

    outputs: Tensor
    loss: float
    mean: Tensor
    stretch: float
    slope: float
    fitted: int
    order: Tensor | None = None

    @property
    def is_renumbered(self) -> bool:
        """Whether the map exchanges classes."""
        return self.order is not None


class Scores:
    """A model's outputs as (rows, k) unbounded scores: logits where they are probabilities."""

    def __init__(self, at: Linearization, outputs: Tensor | None = None) -> None:
        self.at, self.problem, self.rows = at, at.problem, at.problem.rows
        self.outputs, self.family = (
            at.outputs if outputs is None else outputs,
            at.problem.loss.family,
        )
        self.has_classes = self.family in ("logits", "log_probabilities")
        self.are_logits = at.problem.loss.is_log_loss
        flat = self.outputs.reshape(len(self.outputs), -1)
        eps = torch.finfo(flat.dtype).eps
        self.values = (flat.logit(eps) if self.family == "probability" else flat).double()
        self.chain: Tensor | float = 1.0
        if self.family == "probability":
            self.chain = (flat * (1 - flat)).double().clamp(min=eps)
        self.mean = self.rows.mean(self.values)

    @property
    def can_be_mapped(self) -> bool:
        """Whether the outputs vary, and predict targets that vary."""
        if self.at.width > _MOST_CLASSES or (self.has_classes and self.outputs.ndim != 2):
            return False
        targets = self.problem.targets.reshape(len(self.outputs), -1)
        spreads = (self.rows.sampling_variance(v).sum() for v in (self.values, targets))
        return all(spread > 1e-20 for spread in spreads)

    @property
    def are_probabilities(self) -> bool:
        """Whether a loss that expects logits is given probabilities."""
        if self.family == "logits":
            return not self.rows.mean((self.values.sum(1) - 1).abs() > 1e-3)
        outside = self.rows.mean((self.values < 0) | (self.values > 1))
        return self.problem.loss.is_binary_logit and not outside.any()

    @cached_property
    def loss(self) -> float:
        """The mean loss with no map."""
        return float(self.rows.mean(self._losses))

    @cached_property
    def slopes(self) -> Tensor:
        """The derivative of each row's loss in its scores."""
        slopes = self.problem.loss.slopes(self.outputs, self.problem.targets).flatten()
        slopes = slopes.reshape(self.values.shape).double() * self.chain
        if self.family == "log_probabilities":
            return slopes - self.values.exp() * slopes.sum(1, keepdim=True)
        return slopes

    @cached_property
    def bend(self) -> Tensor:
        """The mean curvature of the loss in each score."""
        curvature = self.at.output_curvature
        if self.outputs is not self.at.outputs:
            curvature = loss_curvature(
                self.problem.loss, self.outputs, self.problem.targets, self.rows
            )
        return self.rows.mean(curvature.diagonal() * self.chain**2).clamp(min=1e-300)

    def with_values(self, values: Tensor) -> "Scores":
        """Return other scores on the same rows."""
        if self.family == "probability":
            values = values.nan_to_num().sigmoid()
        elif self.family == "log_probabilities":
            values = values.log_softmax(1)
        return Scores(self.at, values.reshape(self.outputs.shape).to(self.outputs))

    def size(self, loss: float | None = None) -> float:
        """Return what to measure a change in this loss against."""
        if self.rows.mean(self._losses < 0):
            return _NATS
        return self.loss if loss is None else loss

    def promised_gain(self) -> float:
        """Return the loss that one Newton step on an offset and a scale would remove."""
        gradient = self.rows.mean(self._basis(self.values, 1) * self.slopes[:, None])
        return float((gradient.square() / self.bend).sum()) / 2

    def best_constant(self) -> OutputMap | None:
        """Return the best map that ignores the outputs."""
        start = 0 * self.values if self.are_logits else self.mean.expand_as(self.values)
        return self._fit(start, self._basis(self.values, 0))

    def best_map(self) -> OutputMap | None:
        """Return the best cubic of each output; for logits, the best order, scale and offsets."""
        if not self.are_logits:
            return self._fit(self.values, self._basis(self.values, 3))
        order = self._best_order()
        values = self.values if order is None else self.values[:, order]
        fit = self._fit(0 * values, self._basis(values, 1))
        return fit and replace(fit, order=order)

    def loss_to_beat(self) -> float:
        """Return the loss, less what mere confidence removes, as it does for most classifiers."""
        if not self.are_logits:
            return self.loss
        return min(
            self.loss, *(self.with_values(2 ** (k / 2) * self.values).loss for k in range(1, 6))
        )

    def chance(self, fit: OutputMap) -> float:
        """Return twice what the map's coefficients would remove from the loss by chance."""
        unit = _NATS if self.are_logits else self.size(fit.loss) / self.at.width
        return 2 * unit * fit.fitted / self.rows.effective_count

    def described(self, fit: OutputMap) -> str:
        """Return the slip that the map suggests."""
        if fit.order is not None:
            label = int((fit.order != torch.arange(len(fit.order)).to(fit.order)).nonzero()[0])
            return (
                f"The classes look renumbered: the model calls label {label} "
                f"class {int(fit.order[label])}."
            )
        if self.are_logits and fit.slope < 0:
            return "The two classes look exchanged: the model predicts the opposite label."
        if self.are_logits:
            return (
                "The model's class chances are far from these rows', in level or in scale. "
                "Training may have used class weights, resampled classes or other input scaling."
            )
        if fit.slope**2 < (1 - _CURVED) * fit.stretch**2:
            return "The target looks like a bent function of the output, such as its exponential."
        offset = float((fit.mean - fit.slope * self.mean).mean())
        sign = "+" if offset >= 0 else "−"
        return (
            f"The target looks like {fit.slope:.3g} × output {sign} {abs(offset):.3g}. "
            "The targets or inputs may be in other units than in training, or the loss may aim at "
            "another quantile."
        )

    @cached_property
    def _losses(self) -> Tensor:
        return self.problem.loss(self.outputs, self.problem.targets)

    def _basis(self, values: Tensor, degree: int) -> Tensor:
        """Return orthonormal polynomials of each score, shape (rows, degree + 1, k)."""
        basis = [torch.ones_like(values)]
        for _ in range(degree):
            power = basis[-1] * values
            floor = 1e-12 * self.rows.mean(power.square())
            for lower in basis:
                power = power - lower * self.rows.mean(lower * power)
            variance = self.rows.mean(power.square())
            basis.append(torch.where(variance > floor, power * variance.rsqrt(), 0))
        return torch.stack(basis, 1)

    def _fit(self, values: Tensor, basis: Tensor) -> OutputMap | None:
        """Descend from `values` along the basis, with Barzilai and Borwein's step lengths."""
        point, rate, settled = self.with_values(values), float(1 / self.bend.mean()), False
        rate = min(rate, 4.0) if self.are_logits else rate
        gradient = self.rows.mean(basis * point.slopes[:, None])
        for _ in range(_MOST_EVALUATIONS):
            moved = self.with_values(point.values - rate * (basis * gradient).sum(1))
            if not moved.loss <= point.loss:
                rate /= 4
                continue
            later = self.rows.mean(basis * moved.slopes[:, None])
            slowing = float((gradient * (gradient - later)).sum() / gradient.square().sum())
            rate /= max(slowing, 0.1) if math.isfinite(slowing) else 1
            gain, point, gradient = point.loss - moved.loss, moved, later
            settled = gain + rate * float(later.square().sum()) <= _SETTLED * self.size(point.loss)
            if settled:
                break
        if not settled and self.family is None:
            return None
        own, mapped = self.values - self.mean, point.values - point.mean
        if self.has_classes:
            own, mapped = (v - v.mean(1, keepdim=True) for v in (own, mapped))
        products = torch.stack([own * own, mapped * mapped, own * mapped], 1)
        before, after, both = self.rows.mean(products).sum(1).tolist()
        stretch, fitted = math.sqrt(after / before), basis[0].numel()
        return OutputMap(point.outputs, point.loss, point.mean, stretch, both / before, fitted)

    def _best_order(self) -> Tensor | None:
        """Return the output that best predicts each label, unless that is its own."""
        if not self.has_classes or self.problem.targets[0].numel() > 1:
            return None
        from scipy.optimize import linear_sum_assignment

        labels, width = self.problem.targets.flatten().long(), self.at.width
        pairs = labels.clamp(0, width - 1) * width + self.values.argmax(1)
        counts = self.values.new_zeros(width**2).index_add_(0, pairs, self.rows.shares)
        # A label keeps its own output unless another is chosen for it twice as often.
        counts = self.problem.ranks.sum(counts).reshape(width, width)
        counts = counts + (counts.diagonal() + 1 / self.rows.count).diag()
        order = linear_sum_assignment(counts.cpu().numpy(), maximize=True)[1]
        is_same = bool((order[1:] > order[:-1]).all())
        return None if is_same else torch.as_tensor(order, device=self.values.device)
