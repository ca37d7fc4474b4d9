"""The model and the losses of plain decision problems, min E[ℓ(θ; ξ)]."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.arguments import require_number, require_one_of
from torch_eoplus.errors import InputError
from torch_eoplus.problem.data.tables import as_tensor, require_finite


class Decision(nn.Module):
    """A model whose output, for every row, is its own parameter vector `value`.

    Args:
        initial: The decision, a number or a vector; normally the empirical optimum. Floating
            tensors and arrays keep their dtype.
    """

    def __init__(self, initial: Any) -> None:
        super().__init__()
        value = as_tensor(initial, "The initial decision")
        require_finite(value, "The initial decision")
        if not (hasattr(initial, "dtype") and value.is_floating_point()):
            value = value.to(torch.get_default_dtype())
        self.value = nn.Parameter(torch.atleast_1d(value).clone())

    def forward(self, rows: Tensor) -> Tensor:
        """Return the decision once a row: (rows, d), or (rows,) for one number on flat rows."""
        if rows.ndim == 1 and self.value.numel() == 1:
            return self.value.reshape(1).expand(len(rows))
        return self.value.expand(len(rows), *self.value.shape)


class _QuantileLoss(nn.Module):
    """A piecewise-linear loss that the `quantile` of the target minimises."""

    def __init__(self, quantile: float, reduction: str) -> None:
        super().__init__()
        require_one_of("reduction", reduction, ("mean", "sum", "none"))
        self.quantile = float(quantile)
        self.reduction = reduction

    def _elementwise(self, output: Tensor, target: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, output: Tensor, target: Tensor) -> Tensor:
        """Return the loss, reduced as `reduction` says."""
        losses = self._elementwise(output, align_target(output, target))
        if self.reduction == "none":
            return losses
        return losses.mean() if self.reduction == "mean" else losses.sum()


class PinballLoss(_QuantileLoss):
    """max(τ·e, (τ − 1)·e) of the residual e = target − output, for the quantile τ."""

    def __init__(self, quantile: float, *, reduction: str = "mean") -> None:
        super().__init__(require_number("quantile", quantile, positive=True, below=1), reduction)

    def _elementwise(self, output: Tensor, target: Tensor) -> Tensor:
        residual = target - output
        return torch.where(residual > 0, self.quantile * residual, (self.quantile - 1) * residual)


class NewsvendorLoss(_QuantileLoss):
    """cost·order − price·min(order, demand): the negative profit of an order."""

    def __init__(self, cost: float, price: float, *, reduction: str = "mean") -> None:
        cost, price = require_number("cost", cost), require_number("price", price)
        if not 0 < cost < price:
            raise InputError(
                f"cost is {cost} and price is {price}. A best order exists only when "
                "0 < cost < price; check that the two are not swapped."
            )
        super().__init__(1 - cost / price, reduction)
        self.cost, self.price = cost, price

    def _elementwise(self, output: Tensor, target: Tensor) -> Tensor:
        return self.cost * output - self.price * torch.where(target > output, output, target)


def align_target(output: Tensor, target: Tensor) -> Tensor:
    """Give `target` the shape of `output`, so that (n,) against (n, 1) never becomes (n, n)."""
    if target.shape == output.shape:
        return target
    if target.squeeze().shape == output.squeeze().shape:
        return target.reshape(output.shape)
    raise InputError(
        f"The output has shape {tuple(output.shape)} and the target {tuple(target.shape)}, which "
        "this loss would broadcast. Give one target for each output."
    )
