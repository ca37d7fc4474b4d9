"""Any accepted form of loss as one value a row."""

import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_eoplus.errors import InputError, InputTypeError
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.losses.decisions import NewsvendorLoss, PinballLoss, align_target
from torch_eoplus.problem.losses.divisors import class_weights
from torch_eoplus.problem.losses.padding import Padding, Shapes, has_classes_last
from torch_eoplus.problem.losses.row_check import Pair, find_row_form, require_row_form
from torch_eoplus.problem.losses.row_forms import RowForm, shares_outputs
from torch_eoplus.problem.model.calls import Sources

Loss = Callable[..., Tensor]

_CLASSIFIERS = ("logits", "log_probabilities")
_BINARY_LOGIT_LOSSES = (nn.BCEWithLogitsLoss, functional.binary_cross_entropy_with_logits)
_FAMILIES: dict[str, tuple[Any, ...]] = {
    "logits": (nn.CrossEntropyLoss, functional.cross_entropy),
    "log_probabilities": (nn.NLLLoss, functional.nll_loss),
    "probability": (nn.BCELoss, functional.binary_cross_entropy),
    "elementwise": (
        *(nn.MSELoss, nn.L1Loss, nn.HuberLoss, nn.SmoothL1Loss, PinballLoss, NewsvendorLoss),
        *(nn.BCEWithLogitsLoss, nn.PoissonNLLLoss, nn.SoftMarginLoss),
        *(functional.mse_loss, functional.l1_loss, functional.huber_loss),
        *(functional.smooth_l1_loss, functional.binary_cross_entropy_with_logits),
        *(functional.poisson_nll_loss, functional.soft_margin_loss),
    ),
}


class RowLoss:
    """Calls the user's loss without its reduction, and averages over each row's outputs.

    `fit` must see the training rows before the first call.

    Attributes:
        family: What the output is to a loss of `torch.nn`: "logits", "log_probabilities",
            "probability" or "elementwise". None for any other loss, and for rows that are cropped.
        is_squared: Whether it is the plain squared error, whose derivatives need no autograd.
        positions: For sequences of class labels, how many a training row has that are not ignored,
            on average. A row's sum is divided by this, so that padding changes nothing.
    """

    def __init__(self, loss: Loss, like: Tensor) -> None:
        """Prepare `loss` for outputs with the dtype and device of `like`."""
        self.original = loss
        self.family = family_of(loss)
        self.is_binary_logit = _base(loss) in _BINARY_LOGIT_LOSSES
        self.is_squared = (
            _base(loss) in (nn.MSELoss, functional.mse_loss) and self.option("weight") is None
        )
        self.positions: float | None = None
        self.target_shape = torch.Size()
        self._batch_loss = placed(loss, like)
        self._unreduced = _unreduced(self._batch_loss)
        self._form: RowForm | None = None
        self._classes_last: bool | None = None
        # For rows of several shapes: how to crop them, and the loss of the cropped rows.
        self._cropped: tuple[Padding, RowLoss] | None = None

    @property
    def is_log_loss(self) -> bool:
        """Whether it is one of torch's cross-entropies, on logits or on probabilities."""
        return self.is_binary_logit or self.family in ("logits", "log_probabilities", "probability")

    def padding(self, shapes: Sequence[Shapes], output: Tensor) -> Padding:
        """Return what brings batches of these `shapes` to one. `output` is any batch's."""
        whole = self._whole
        if whole.family not in _CLASSIFIERS or any(own == target for own, target in shapes):
            return Padding(tuple(shapes))
        if whole._classes_last is None:
            whole._classes_last = has_classes_last(shapes, output)
        return Padding(tuple(shapes), self._ignored, whole._classes_last)

    def on(self, padding: Padding) -> "RowLoss":
        """Return the loss of rows that went through `padding`."""
        if not padding.crops:
            return self._whole
        other = copy.copy(self._whole)
        other.family, other.is_squared, other.is_binary_logit = None, False, False
        other._cropped = padding, self._whole
        return other

    def fit(self, output: Tensor, target: Tensor, rows: Rows) -> None:
        """Learn from the training rows how to call the loss, and what its mean divides by."""
        whole, groups = self._whole, self._groups(output, target)
        self.target_shape = whole.target_shape = target.shape[1:]
        if whole.family is None:
            whole._form = find_row_form(self._batch_loss, self._unreduced, groups, rows.ranks)
        if any(rows.ranks.gather(any(whole._has_positions(*group) for group in groups))):
            counts = self._by_group(whole._used_positions, output, target)
            self.positions = whole.positions = float(rows.mean(counts)) or None

    def check(self, output: Tensor, target: Tensor, *, coupling: bool) -> None:
        """Refuse labels that the loss cannot take, and with `coupling`, rows that it couples."""
        whole, groups = self._whole, self._groups(output, target)
        for group in groups:
            whole._check_labels(*group)
        if coupling and whole._form is not None:
            require_row_form(whole._form, groups)

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        """Return shape (rows,)."""
        if self._cropped is not None:
            return self._by_group(self._whole, output, target)
        if self._form is not None:
            flat = self._form(output, target)
        else:
            flat = self._unreduced(output, self.target_for(output, target)).reshape(len(output), -1)
        if self.positions is not None:
            return flat.sum(1) / self.positions
        return flat.sum(1) if self.option("reduction") == "batchmean" else flat.mean(1)

    def slopes(self, output: Tensor, target: Tensor) -> Tensor:
        """Return each row's derivative of its loss in its output, in the output's shape."""
        if self.is_squared:
            return (output - self.target_for(output, target)) * (2 / output[0].numel())
        function: Loss = self
        if self._form is not None and self._form.calls == "loop" and not self._cropped:
            # One call does what a loop over the rows would, unless they share an output.
            function = self if shares_outputs(self.original) else self._form.total
        if self.family is None and torch._C._functorch.maybe_current_level() is None:
            return _plain_slopes(function, output, target)  # Which takes any autograd.Function.
        losses, pull = torch.func.vjp(lambda output: function(output, target), output)[:2]
        slopes: Tensor = pull(torch.ones_like(losses))[0]
        return slopes

    def has_custom_backward(self, output: Tensor, target: Tensor) -> bool:
        """Tell whether the loss of the first rows goes through an `autograd.Function`."""
        with torch.enable_grad():
            return Sources([self(output[:2].detach().requires_grad_(), target[:2])]).has_custom

    def option(self, name: str, default: Any = None) -> Any:
        """Return an option of a loss module, or a keyword of a `functools.partial`."""
        keywords = getattr(self.original, "keywords", {})
        return getattr(self.original, name, keywords.get(name, default))

    def target_for(self, output: Tensor, target: Tensor) -> Tensor:
        """Return the target in the shape and dtype that the loss needs."""
        if self.family in ("elementwise", "probability"):
            return align_target(output, target).to(output.dtype)
        if self.family in _CLASSIFIERS and target.shape != output.shape:
            return target.reshape(len(output), *output.shape[2:]).long()
        return target

    def _check_labels(self, output: Tensor, target: Tensor) -> None:
        """Refuse class labels that a cast would change or that torch would fail on obscurely."""
        is_binary = self.is_binary_logit or self.family == "probability"
        if is_binary and bool(((target < 0) | (target > 1)).any()):
            raise InputError(
                f"The targets run from {target.min()} to {target.max()}, but a binary "
                "cross-entropy needs them between 0 and 1. Recode the classes as 0 and 1."
            )
        if self.family not in _CLASSIFIERS or target.shape == output.shape:
            return
        classes = output.shape[1] if output.ndim > 1 else 0
        valid = (target == target.long()) & (target >= 0) & (target < classes)
        valid |= target == self._ignored
        if target.numel() * classes != output.numel() or not bool(valid.all()):
            raise InputError(
                f"For an output of shape {tuple(output.shape)}, with classes on axis 1, the target "
                f"must hold whole numbers from 0 to {classes - 1}, one for each prediction. It has "
                f"shape {tuple(target.shape)} and runs from {target.min()} to {target.max()}."
            )

    def mean_divisors(self, output: Tensor, target: Tensor) -> Tensor:
        """Return each row's part of the divisor of torch's mean: class weight, 0 if ignored."""
        has_labels = self.family in _CLASSIFIERS and target.shape != output.shape
        if not has_labels or self.option("reduction", "mean") != "mean":
            return output.new_ones(len(output))
        labels = self.target_for(output, target).reshape(len(output), -1)
        weights = class_weights(labels, self.option("weight"), self._ignored).to(output)
        return weights.sum(1) / (self.positions or labels.shape[1])

    @property
    def _whole(self) -> "RowLoss":
        return self if self._cropped is None else self._cropped[1]

    @property
    def _ignored(self) -> int:
        return int(self.option("ignore_index", -100))

    def _groups(self, output: Tensor, target: Tensor) -> list[Pair]:
        if self._cropped is None:
            return [(output, target)]
        return [(own, labels) for _, own, labels in self._cropped[0].groups(output, target)]

    def _by_group(self, function: Loss, output: Tensor, target: Tensor) -> Tensor:
        """Call `function` on the rows of each shape, and put its values in the rows' order."""
        if self._cropped is None:
            return function(output, target)
        rows, *pairs = zip(*self._cropped[0].groups(output, target), strict=True)
        return torch.cat(list(map(function, *pairs)))[torch.cat(rows).argsort()]

    def _used_positions(self, output: Tensor, target: Tensor) -> Tensor:
        """Count each row's labels that are not ignored, which a user's own loss shows by zeros."""
        if self._form is None:
            return (target != self._ignored).reshape(len(target), -1).sum(1)
        undecided = self._form(torch.full_like(output, 0.5), target)
        return ((self._form(output, target) != 0) | (undecided != 0)).sum(1)

    def _has_positions(self, output: Tensor, target: Tensor) -> bool:
        """Tell whether the loss gives one value for each of a row's several class labels."""
        if not 1 < target[0].numel() < output[0].numel():
            return False
        if self._form is None:
            return self.family in _CLASSIFIERS
        if self._form.calls != "together" or target.is_floating_point():
            return False
        return self._form(output[:2], target[:2]).numel() == target[:2].numel()


def _plain_slopes(loss: Loss, output: Tensor, target: Tensor) -> Tensor:
    is_nested = output.requires_grad and torch.is_grad_enabled()
    with torch.enable_grad():
        point = output if is_nested else output.detach().requires_grad_()
        total = loss(point, target).sum()
    if not total.requires_grad:
        return torch.zeros_like(output)
    return torch.autograd.grad(total, point, create_graph=is_nested, materialize_grads=True)[0]


def family_of(loss: Loss) -> str | None:
    """Return the `family` of a loss of `torch.nn`, and refuse what is no loss at all."""
    if isinstance(loss, type) or not callable(loss):
        raise InputTypeError(
            f"The loss is {loss!r}. Give an instance such as torch.nn.MSELoss(), "
            "or a function (output, target) -> one loss a row."
        )
    base = _base(loss)
    return next((name for name, kinds in _FAMILIES.items() if base in kinds), None)


def _base(loss: Loss) -> Any:
    if isinstance(loss, functools.partial):
        return loss.func
    return loss if inspect.isroutine(loss) else type(loss)


def placed(loss: Loss, like: Tensor) -> Loss:
    """Return `loss`, or a copy of it whose tensors are placed and typed as `like`."""
    if isinstance(loss, nn.Module) and (loss._modules or loss._parameters or loss._buffers):
        return copy.deepcopy(loss).to(like).requires_grad_(False)
    weights = {
        name: value.to(like)
        for name, value in getattr(loss, "keywords", {}).items()
        if isinstance(value, Tensor) and value.is_floating_point()
    }
    return functools.partial(loss, **weights) if weights else loss


def without_reduction(loss: Loss, like: Tensor) -> Loss:
    """Return a copy of `loss` that does not reduce, with its tensors placed and typed as `like`."""
    return _unreduced(placed(loss, like))


def _unreduced(loss: Loss) -> Loss:
    if isinstance(loss, nn.Module):
        if hasattr(loss, "reduction"):
            loss = copy.copy(loss)
            loss.reduction = "none"  # type: ignore[assignment]
        return loss
    try:
        reduces = "reduction" in inspect.signature(loss).parameters
    except ValueError:
        reduces = False
    return functools.partial(loss, reduction="none") if reduces else loss
