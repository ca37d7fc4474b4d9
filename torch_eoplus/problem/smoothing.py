"""Kernel estimates for losses with kinks, whose curvature autograd reports as zero."""

import torch
from torch import Tensor

from torch_eoplus.errors import UnsupportedError
from torch_eoplus.problem.losses import RowLoss
from torch_eoplus.problem.rows import Rows


def robust_scale(values: Tensor, rows: Rows) -> Tensor:
    """Return each column's median |value| as a normal σ, or its RMS if most values are zero."""
    spread = rows.mean(values.double().square()).sqrt()
    median = rows.quantile(values.abs(), 0.5) / 0.6745
    return torch.where(median > 1e-3 * spread, median, spread)


def has_kinks(loss: RowLoss, outputs: Tensor, targets: Tensor, rows: Rows) -> bool:
    """Tell whether the loss is piecewise linear in the output."""
    slopes, pull = torch.func.vjp(lambda output: loss.slopes(output, targets), outputs)[:2]
    probe = torch.arange(1, outputs[0].numel() + 1, device=outputs.device).to(slopes)
    curvature = pull(probe.reshape(outputs.shape[1:]).expand_as(slopes))[0]
    return float(rows.mean(curvature.abs()).sum()) == 0


def kernel_curvature(loss: RowLoss, outputs: Tensor, targets: Tensor, rows: Rows) -> Tensor:
    """Return the jump in the slope times the residuals' density at it, shape (rows, k)."""
    if outputs.numel() != targets.numel():
        raise UnsupportedError(
            "The loss has no curvature that autograd can see, and no residual to smooth over. "
            "Give your own estimate with Analytic(curvature=...), or use Bootstrap."
        )
    residuals = (targets.reshape(outputs.shape) - outputs).reshape(len(outputs), -1)
    spread = robust_scale(residuals - rows.quantile(residuals, 0.5), rows)
    bandwidth = (0.9 * spread * rows.count**-0.2).clamp(min=torch.finfo(outputs.dtype).tiny)
    step = bandwidth.to(outputs).reshape(outputs.shape[1:])
    kinks = targets.reshape(outputs.shape).to(outputs)
    jump = loss.slopes(kinks + step, targets) - loss.slopes(kinks - step, targets)
    density = torch.exp(-0.5 * (residuals / bandwidth).square()) / (bandwidth * 2.5066282746)
    return (jump.reshape(density.shape) * rows.mean(density)).clamp(min=0)
