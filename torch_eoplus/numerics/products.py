"""Matrix products through the faster of the CPU's two libraries."""

import torch
from torch import Tensor

# MKL, behind `@`, leaves AVX-512 unused on AMD processors; oneDNN uses it on all that have it.
_HAS_ONEDNN = torch.backends.cpu.get_cpu_capability() == "AVX512" and hasattr(
    torch.ops.mkldnn, "_linear_pointwise"
)
_LEAST_WORK = 2**23
"""Smaller products do not repay the compilation of a kernel for their shape."""


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right` for two matrices, without a gradient."""
    if not (
        _HAS_ONEDNN
        and left.numel() * right.shape[1] >= _LEAST_WORK
        and min(*left.shape, right.shape[1]) > 1
        and left.dtype == torch.float32
        and left.device.type == "cpu"
        and torch.backends.mkldnn.enabled
    ):
        return left @ right
    # The first operand must be stored by rows, so copy the smaller one if either must be copied.
    if not left.is_contiguous() and (right.T.is_contiguous() or left.numel() > right.numel()):
        return _onednn(right.T, left).T
    return _onednn(left, right.T)


def _onednn(inputs: Tensor, weight: Tensor) -> Tensor:
    weight = weight if weight.T.is_contiguous() else weight.contiguous()
    return torch.ops.mkldnn._linear_pointwise(inputs.contiguous(), weight, None, "none", [], "")
