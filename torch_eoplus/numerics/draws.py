"""Seeded random numbers that depend on none of torch's defaults, and leave its state alone."""

from collections.abc import Callable

import torch
from torch import Tensor


def seeded(draw: Callable[..., Tensor], *shape: int) -> Tensor:
    """Return `draw(shape)` on the CPU, such as `torch.randn`'s. Another dtype would draw others."""
    generator = torch.Generator().manual_seed(0)
    return draw(shape, generator=generator, dtype=torch.float32, device="cpu")
