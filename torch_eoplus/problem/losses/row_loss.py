"""Any accepted form of loss as one value a row."""

import copy
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_eoplus.errors import InputError, InputTypeError
from torch_eoplus.problem.losses.decisions import NewsvendorLoss, PinballLoss, align_target

Loss = Callable[..., Tensor]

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

    Attributes:
        family: What the output is to a loss of `torch.nn`: "logits", "log_probabilities",
            "probability" or "elementwise". None for any other loss.
        is_squared: Whether it is the plain squared error, whose derivatives need no autograd.
    """

    def __init__(self, loss: Loss, output: Tensor, target: Tensor) -> None:
        """Prepare `loss` for batches like the sample `output` and `target`."""
        if isinstance(loss, type) or not callable(loss):
            raise InputTypeError(
                f"The loss is {loss!r}. Give an instance such as torch.nn.MSELoss(), "
                "or a function (output, target) -> one loss a row."
            )
        self.original = loss
        base = loss.func if isinstance(loss, functools.partial) else type(loss)
        base = loss if inspect.isroutine(loss) else base
        self.family = next((name for name, kinds in _FAMILIES.items() if base in kinds), None)
        self.is_binary_logit = base in _BINARY_LOGIT_LOSSES
        self.is_squared = (
            base in (nn.MSELoss, functional.mse_loss) and self.option("weight") is None
        )
        self.target_shape = target.shape[1:]
        self._unreduced = without_reduction(loss, output)
        self._reshape = self.family in ("elementwise", "probability")
        self._one_at_a_time = False
        if self.family is None:
            self._find_row_form(output[:5], target[:5])

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        """Return shape (rows,)."""
        target = self.target_for(output, target)
        if self._one_at_a_time:
            losses = torch.func.vmap(self._unreduced)(output[:, None], target[:, None])
        else:
            losses = self._unreduced(output, target)
        flat: Tensor = losses.reshape(len(output), -1)
        return flat.sum(1) if self.option("reduction") == "batchmean" else flat.mean(1)

    def slopes(self, output: Tensor, target: Tensor) -> Tensor:
        """Return each row's derivative of its loss in its output, in the output's shape."""
        if self.is_squared:
            return (output - self.target_for(output, target)) * (2 / output[0].numel())
        losses, pull = torch.func.vjp(lambda output: self(output, target), output)[:2]
        slopes: Tensor = pull(torch.ones_like(losses))[0]
        return slopes

    def option(self, name: str, default: Any = None) -> Any:
        """Return an option of a loss module, or a keyword of a `functools.partial`."""
        keywords = getattr(self.original, "keywords", {})
        return getattr(self.original, name, keywords.get(name, default))

    def target_for(self, output: Tensor, target: Tensor) -> Tensor:
        """Return the target in the shape and dtype that the loss needs."""
        if self._reshape:
            return align_target(output, target).to(output.dtype)
        if self.family in ("logits", "log_probabilities") and target.shape != output.shape:
            return target.reshape(len(output), *output.shape[2:]).long()
        return target

    def check_labels(self, output: Tensor, target: Tensor) -> None:
        """Refuse class labels that a cast would change or that torch would fail on obscurely."""
        is_binary = self.is_binary_logit or self.family == "probability"
        if is_binary and bool(((target < 0) | (target > 1)).any()):
            raise InputError(
                f"The targets run from {target.min()} to {target.max()}, but a binary "
                "cross-entropy needs them between 0 and 1. Recode the classes as 0 and 1."
            )
        if self.family not in ("logits", "log_probabilities") or target.shape == output.shape:
            return
        classes = output.shape[1] if output.ndim > 1 else 0
        valid = (target == target.long()) & (target >= 0) & (target < classes)
        valid |= target == self.option("ignore_index", -100)
        if target.numel() * classes != output.numel() or not bool(valid.all()):
            raise InputError(
                f"For an output of shape {tuple(output.shape)}, with classes on axis 1, the target "
                f"must hold whole numbers from 0 to {classes - 1}, one for each prediction. It has "
                f"shape {tuple(target.shape)} and runs from {target.min()} to {target.max()}."
            )

    def mean_divisors(self, output: Tensor, target: Tensor) -> Tensor:
        """Return each row's part of the divisor of torch's mean: class weight, 0 if ignored."""
        has_labels = self.family in ("logits", "log_probabilities") and target.shape != output.shape
        if not has_labels or self.option("reduction", "mean") != "mean":
            return output.new_ones(len(output))
        labels = self.target_for(output, target).reshape(len(output), -1)
        used = labels != self.option("ignore_index", -100)
        weight = self.option("weight")
        weight = output.new_ones(output.shape[1]) if weight is None else weight.to(output)
        divisors: Tensor = (weight[labels * used] * used).mean(1)
        return divisors

    def _find_row_form(self, output: Tensor, target: Tensor) -> None:
        """Find the way to call a user's own loss in which no row's loss depends on another's."""
        if len(output) == 1:
            output, target = torch.cat([output, output * 0.9]), torch.cat([target, target])
        reshapable = target.shape != output.shape and target.numel() == output.numel()
        failure = None
        for reshape in (False, True) if reshapable else (False,):
            self._reshape = reshape
            try:
                with warnings.catch_warnings(action="ignore"):
                    if self._is_separable(output, target):
                        return
            except (RuntimeError, ValueError, IndexError, TypeError) as error:
                failure = failure or error
        raise InputError(
            f"For an output of shape {tuple(output.shape)} and a target of {tuple(target.shape)}, "
            f"the loss {f'raised {failure!r}' if failure else 'mixes or broadcasts rows'}. "
            "Return one loss a row, shape (rows,), that depends on that row alone."
        ) from failure

    def _is_separable(self, output: Tensor, target: Tensor) -> bool:
        whole = self._unreduced(output, self.target_for(output, target))
        self._one_at_a_time = whole.ndim == 0
        if whole.ndim and (len(whole) != len(output) or whole.numel() > output.numel()):
            return False
        together = self(output, target)
        if self._one_at_a_time:
            totals = torch.stack([together.mean(), together.sum()])
            return bool(torch.isclose(totals, whole, rtol=1e-4, equal_nan=True).any())
        # Repeating the first row keeps the batch's size, which a bare squeeze() depends on.
        first = [0] * len(output)
        alone = self(output[first], target[first])
        last = self(output[[-1] * len(output)], target[[-1] * len(output)])
        ends = torch.stack([alone[0], last[0]])
        return torch.allclose(ends, together[[0, -1]], rtol=1e-4, equal_nan=True)


def without_reduction(loss: Loss, like: Tensor) -> Loss:
    """Return a copy of `loss` that does not reduce, with its tensors placed and typed as `like`."""
    if isinstance(loss, nn.Module):
        has_state = loss._modules or loss._parameters or loss._buffers
        module = (
            copy.deepcopy(loss).to(like).requires_grad_(False) if has_state else copy.copy(loss)
        )
        if hasattr(module, "reduction"):
            module.reduction = "none"  # type: ignore[assignment]
        return module
    try:
        reduces = "reduction" in inspect.signature(loss).parameters
    except ValueError:
        reduces = False
    if not reduces:
        return loss
    weights = {
        name: value.to(like)
        for name, value in getattr(loss, "keywords", {}).items()
        if isinstance(value, Tensor) and value.is_floating_point()
    }
    return functools.partial(loss, reduction="none", **weights)
