"""The totals over a batch that a user's loss divides by, such as its count of unpadded tokens.

Such a loss is Σaᵢ / Σbᵢ. One row alone would give aᵢ / bᵢ, which weighs the rows wrongly; its true
part is aᵢ / mean(b). So each division is found as it is made, and its divisor is held fixed.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

_CLASS_LOSSES = (functional.cross_entropy, functional.nll_loss)
_MEANS = (Tensor.mean, torch.mean)
_DIVISIONS = (Tensor.__truediv__, Tensor.div, Tensor.true_divide, torch.div, torch.true_divide)


class Divisions(TorchFunctionMode):
    """Notes each division, and replaces the divisors for which `fixed` has one.

    Attributes:
        seen: The divisors in order: an int for a plain mean.
    """

    def __init__(self, fixed: Sequence[Tensor | None] = ()) -> None:
        super().__init__()
        self._fixed = fixed
        self.seen: list[Tensor | float] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is functional.gaussian_nll_loss:
            func = _gaussian_loss
        fraction = _as_fraction(func, args, kwargs)
        if fraction is None:
            return func(*args, **kwargs)
        total, divisor = fraction
        fixed = self._fixed[len(self.seen)] if len(self.seen) < len(self._fixed) else None
        self.seen.append(divisor)
        return total / (divisor if fixed is None else _like(fixed, total))


def class_weights(labels: Tensor, weight: Tensor | None, ignored: int) -> Tensor:
    """Return each label's part of the divisor of torch's mean: its class weight, 0 if ignored."""
    used = labels != ignored
    return used if weight is None else weight.to(labels.device)[labels * used] * used


def _like(divisor: Tensor, total: Any) -> Tensor:
    is_float = isinstance(total, Tensor) and total.is_floating_point()
    return divisor.to(total.dtype) if is_float else divisor.float()


def _as_fraction(func: Any, args: Any, kwargs: Any) -> tuple[Tensor, Tensor | float] | None:
    if func in _DIVISIONS and not kwargs:
        return args[0], args[1]
    if func in _MEANS and len(args) == 1 and not kwargs:
        return args[0].sum(), args[0].numel()
    if kwargs.get("reduction") != "mean":
        return None
    values = func(*args, **kwargs | {"reduction": "none"})
    if func in _CLASS_LOSSES and not args[1].is_floating_point():
        return values.sum(), class_weights(args[1], kwargs["weight"], kwargs["ignore_index"]).sum()
    return values.sum(), values.numel()


def _gaussian_loss(
    input: Tensor, target: Tensor, var: Any, *, full: bool, eps: float, reduction: str
) -> Tensor:
    """Torch's own tests the sign of the variance in Python, which `vmap` cannot follow."""
    variance = var if isinstance(var, Tensor) else torch.full_like(input, var)
    variance = variance[..., None] if variance.shape == input.shape[:-1] else variance
    variance = variance + (eps - variance).clamp(min=0).detach()
    losses = (variance.log() + (input - target).square() / variance) / 2
    losses = losses + full * math.log(2 * math.pi) / 2
    return losses.sum() if reduction == "sum" else losses
