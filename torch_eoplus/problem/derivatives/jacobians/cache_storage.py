"""Long-lived copies of Jacobians, kept apart from the heap.

Left among the temporaries of the passes that made them, they strand about half their own size in
holes that `malloc` neither reuses nor returns.
"""

import torch
from torch import Tensor

from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian

_SLAB_BYTES = 2**26
"""Large enough to be mapped on its own; pages that are never written take no memory."""

_ALIGNMENT = 64


class CacheStorage:
    """Hands out stretches of large allocations."""

    def __init__(self) -> None:
        self._free = torch.empty(0, dtype=torch.uint8, device="cpu")

    def stored(self, jacobian: LayeredJacobian) -> LayeredJacobian:
        """Return a copy whose parts share what the original's did. A GPU's needs none."""
        copies: dict[tuple[int, torch.Size], Tensor] = {}

        def copied(tensor: Tensor) -> Tensor:
            key = tensor.data_ptr(), tensor.shape
            if key not in copies:
                copies[key] = self._copy(tensor) if tensor.device.type == "cpu" else tensor
            return copies[key]

        return LayeredJacobian([part.mapped(copied) for part in jacobian.parts], jacobian.size)

    def _copy(self, tensor: Tensor) -> Tensor:
        size = -(-tensor.nbytes // _ALIGNMENT) * _ALIGNMENT
        if size > len(self._free):
            self._free = self._free.new_empty(max(size, _SLAB_BYTES))
        place, self._free = self._free[: tensor.nbytes], self._free[size:]
        return place.view(tensor.dtype).view(tensor.shape).copy_(tensor)
