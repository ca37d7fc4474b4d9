"""The mean cost of decisions, over batches and ranks."""

from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from torch_eoplus.problem.decisions import NewsvendorLoss, PinballLoss


class _MeanCost(Metric):
    is_differentiable = True
    higher_is_better = False
    full_state_update = False

    total: Tensor
    count: Tensor

    def __init__(self, loss: nn.Module, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._loss = loss
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros((), dtype=torch.long), dist_reduce_fx="sum")

    def update(self, preds: Tensor, target: Tensor) -> None:
        """Add decisions and their outcomes, one outcome for each decision."""
        costs = self._loss(preds.double(), target.double())
        self.total = self.total + costs.sum()
        self.count = self.count + costs.numel()

    def compute(self) -> Tensor:
        """Return the mean cost of a decision, or NaN if there has been none."""
        return self.total / self.count


class NewsvendorCost(_MeanCost):
    """The mean of cost·order − price·min(order, demand), updated with `(order, demand)`.

    Args:
        cost: Of a unit ordered.
        price: Of a unit sold.
        **kwargs: For `torchmetrics.Metric`.
    """

    def __init__(self, cost: float, price: float, **kwargs: Any) -> None:
        super().__init__(NewsvendorLoss(cost, price, reduction="none"), **kwargs)


class PinballCost(_MeanCost):
    """The mean pinball loss of a predicted quantile, updated with `(prediction, target)`.

    Args:
        quantile: The level that is predicted.
        **kwargs: For `torchmetrics.Metric`.
    """

    def __init__(self, quantile: float, **kwargs: Any) -> None:
        super().__init__(PinballLoss(quantile, reduction="none"), **kwargs)
