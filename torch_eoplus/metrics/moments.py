"""A streaming test of E[M] = 0, to notice side information going stale."""

from typing import Any

import torch
from torch import Tensor

from torch_eoplus.arguments import require_count
from torch_eoplus.errors import InputError, LimitError
from torch_eoplus.methods.evidence import Evidence
from torch_eoplus.metrics.sums import Float64Sums
from torch_eoplus.moments.limits import MOST_MOMENTS
from torch_eoplus.problem.data.tables import as_tensor, require_finite
from torch_eoplus.problem.model.host_float64 import as_float64

_CONSTANT = 1e-12
"""A variance this far below the squared mean is the rounding of the running sums."""


class MomentTest(Float64Sums):
    """The p-value of Hotelling's test that the rows seen since `reset` have mean zero.

    A small value says that the claim no longer holds. Rows must be independent. The p-value is
    valid for one look, so reset after each window rather than waiting for it to dip.

    Args:
        moments: The number of values a row, m. They may be collinear, as class shares are.
        standard_error: The uncertainty of the claimed means, one number or m. Without it, enough
            rows reject any published figure.
        **kwargs: For `torchmetrics.Metric`.
    """

    is_differentiable = False
    higher_is_better = True
    full_state_update = False
    plot_lower_bound = 0.0
    plot_upper_bound = 1.0

    count: Tensor
    total: Tensor
    products: Tensor

    def __init__(self, moments: int = 1, *, standard_error: Any = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        moments = require_count("moments", moments)
        if moments > MOST_MOMENTS:
            raise LimitError(
                f"moments is {moments:,}, above the limit of {MOST_MOMENTS:,}. Give the number of "
                "values a row, and split that many over several tests."
            )
        errors = as_tensor(standard_error, "`standard_error`").cpu().double().flatten()
        if len(errors) not in (1, moments) or not bool((errors.isfinite() & (errors >= 0)).all()):
            raise InputError(
                f"`standard_error` is {errors.tolist()}. Give one number ≥ 0, or {moments} of them."
            )
        self.moments = moments
        self._variances = errors.square().expand(moments).tolist()
        zeros = torch.zeros(moments, dtype=torch.float64)
        self.add_state("count", torch.zeros((), dtype=torch.long), dist_reduce_fx="sum")
        self.add_state("total", zeros, dist_reduce_fx="sum")
        self.add_state("products", zeros.diag(), dist_reduce_fx="sum")

    def update(self, values: Any) -> None:
        """Add each row's M, such as a statistic less its claimed mean: (rows,) or (rows, m)."""
        values = as_tensor(values, "The input of MomentTest")
        rows = values[:, None] if values.ndim == 1 else values
        if rows.ndim != 2 or rows.shape[1] != self.moments:
            raise InputError(
                f"MomentTest({self.moments}) got shape {tuple(values.shape)}. Give one row of "
                f"values for each row of data, shape (rows, {self.moments}), and not their mean."
            )
        rows = as_float64(rows)
        require_finite(rows, "The input of MomentTest")
        self.count = self.count + len(rows)
        self.total = self.total + rows.sum(0)
        self.products = self.products + rows.T @ rows

    def compute(self) -> Tensor:
        """Return the p-value, which is 1 until there are more rows than moments."""
        count = max(int(self.count), 1)
        mean = self.total.double() / count
        covariance = self.products.double() / count - mean.outer(mean)
        # A constant has no variance of its own, beyond rounding, and is judged by its size.
        varies = covariance.diagonal() > _CONSTANT * mean.square()
        covariance = covariance * varies * varies[:, None] + (mean.square() * ~varies).diag()
        covariance = covariance / count + mean.new_tensor(self._variances).diag()
        return self._on_own_device(mean.new_tensor(Evidence(mean, covariance, count).p_value()))

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Draw one result or a list of them, by default the present one. Return figure and axes."""
        return self._plot(val, ax)
