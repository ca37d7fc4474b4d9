"""Exact weighted quantiles of rows that stay on their ranks."""

import torch
from torch import Tensor

from torch_eoplus.problem.data.ranks import Ranks

_ALL_BUT_SIGN = 2**63 - 1


def shared_quantile(ordered: Tensor, below: Tensor, level: float, ranks: Ranks) -> Tensor:
    """Return each column's smallest value with `level` of all ranks' weight at or below it.

    The value is found one byte at a time, so the traffic does not grow with the rows.

    Args:
        ordered: This rank's float64 values, shape (rows, a), each column sorted.
        below: The running sums of their shares.
    """
    keys = _in_order((ordered.T + 0.0).contiguous().view(torch.int64))  # -0.0 + 0.0 is 0.0.
    below = torch.cat([below.new_zeros(1, len(keys)), below]).T
    digits = torch.arange(256, device=keys.device)
    found = keys.new_full((len(keys), 1), -_ALL_BUT_SIGN - 1)
    for shift in range(56, -1, -8):
        tops = found + (digits << shift) + (2**shift - 1)
        mass = ranks.sum(below.gather(1, torch.searchsorted(keys, tops, right=True)))
        wanted = mass[:, -1:].clamp(max=max(level, torch.finfo(mass.dtype).tiny))
        found = found + ((mass < wanted).sum(1, keepdim=True) << shift)
    return _in_order(found[:, 0]).view(torch.float64)


def _in_order(bits: Tensor) -> Tensor:
    """Map the bits of floats to integers that sort as the floats do, or back."""
    return torch.where(bits < 0, bits ^ _ALL_BUT_SIGN, bits)
