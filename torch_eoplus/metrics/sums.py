"""Running sums in float64, on devices with or without it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from torch_eoplus.problem.model.host_float64 import has_float64


class Float64Sums(Metric):
    """A metric whose float64 states stay on the CPU when it moves to a device that has none."""

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> nn.Module:
        def where_it_fits(state: Tensor) -> Tensor:
            if state.dtype != torch.float64:
                return fn(state)
            device = fn(state.new_zeros(1, dtype=torch.float32)).device
            return fn(state) if has_float64(device) else state.cpu()

        return super()._apply(where_it_fits, *args, **kwargs)

    def _on_own_device(self, value: Tensor) -> Tensor:
        """Return a result where Lightning's logging expects it."""
        return value if has_float64(self.device) else value.float().to(self.device)
