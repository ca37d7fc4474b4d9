"""The mean cost of decisions, over batches and ranks."""

from typing import Any

import torch
from torch import Tensor

from torch_eoplus.metrics.sums import Float64Sums
from torch_eoplus.problem.data.tables import as_tensor
from torch_eoplus.problem.losses.decisions import NewsvendorLoss, PinballLoss, align_target
from torch_eoplus.problem.model.host_float64 import as_float64


class _MeanCost(Float64Sums):
    """A mean cost with `rates` for a unit of surplus, of shortage and of the outcome itself.

    The states hold no prices, because a `MetricCollection` lets metrics share their states for
    good if those happen to agree after the first batch.
    """

    is_differentiable = True
    higher_is_better = False
    full_state_update = False

    totals: Tensor
    count: Tensor

    def __init__(self, rates: tuple[float, float, float], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._rates = rates
        self.add_state("totals", torch.zeros(3, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros((), dtype=torch.long), dist_reduce_fx="sum")

    def update(self, preds: Any, target: Any) -> None:
        """Add decisions and their outcomes, one outcome for each decision."""
        decisions = as_float64(preds if isinstance(preds, Tensor) else as_tensor(preds, "`preds`"))
        outcomes = as_float64(align_target(decisions, as_tensor(target, "`target`"))).to(decisions)
        amounts = (decisions - outcomes).relu(), (outcomes - decisions).relu(), outcomes
        self.totals = self.totals + torch.stack([amount.sum() for amount in amounts])
        self.count = self.count + decisions.numel()

    def compute(self) -> Tensor:
        """Return the mean cost of a decision, or NaN if there has been none."""
        total = self.totals @ self.totals.new_tensor(self._rates)
        return self._on_own_device(total / self.count.to(total.device))

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Draw one result or a list of them, by default the present one. Return figure and axes."""
        return self._plot(val, ax)


class NewsvendorCost(_MeanCost):
    """The mean of cost·order − price·min(order, demand), updated with `(order, demand)`.

    Args:
        cost: Of a unit ordered.
        price: Of a unit sold.
        **kwargs: For `torchmetrics.Metric`.
    """

    def __init__(self, cost: float, price: float, **kwargs: Any) -> None:
        loss = NewsvendorLoss(cost, price)
        margin = loss.price - loss.cost
        super().__init__((loss.cost, margin, -margin), **kwargs)


class PinballCost(_MeanCost):
    """The mean pinball loss of a predicted quantile, updated with `(prediction, target)`.

    Args:
        quantile: The level that is predicted.
        **kwargs: For `torchmetrics.Metric`.
    """

    def __init__(self, quantile: float, **kwargs: Any) -> None:
        level = PinballLoss(quantile).quantile
        super().__init__((1 - level, level, 0.0), **kwargs)
