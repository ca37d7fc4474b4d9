"""An output and a target of any structure, as two tensors that have the rows first."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.errors import InputError
from torch_eoplus.problem.data.forward import Forward
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.model.nested import Unread, map_parts, tensors_of, with_tensors

Loss = Callable[..., Tensor]


@dataclass(frozen=True)
class Part:
    """One tensor that the loss reads.

    Attributes:
        path: Its place in the pair (output, target).
        axis: Where its rows are. None if they all share it, as a learned noise level.
        varies: Whether it depends on θ. Those that do are packed as the output.
    """

    path: str
    ndim: int
    axis: int | None
    varies: bool

    @property
    def name(self) -> str:
        """What to call it in a message."""
        return ("output", "target")[self.path.startswith("[1]")] + self.path[3:]


@dataclass(frozen=True)
class _Kind:
    """What restores batches of one width: the pair without its tensors, and a row of each part."""

    skeleton: Any
    rows: dict[Part, tuple[torch.Size, torch.dtype]]


class Packed:
    """The user's loss on packed rows, and the `forward` that packs them."""

    def __init__(self, forward: Forward, loss: Loss, parts: Sequence[Part]) -> None:
        self._forward, self.__wrapped__ = forward, loss
        self._parts = sorted(parts, key=lambda part: part.axis is None)
        self._groups = [[p for p in self._parts if p.varies == side] for side in (True, False)]
        self._kinds: dict[tuple[torch.Size, torch.Size], _Kind] = {}
        self._shared = 0
        self.shares_outputs = any(part.axis is None for part in self._groups[0])

    def forward(self, module: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return what depends on θ as the output, and all else that is read as the target."""
        pair = tuple(self._forward(module, batch))
        by_row = self._by_row(tensors_of(pair))
        outputs, targets = ([by_row[part] for part in group] for group in self._groups)
        output = _joined(outputs)
        target = _joined(targets).detach() if targets else output.new_zeros(len(output))
        rows = {part: (values.shape[1:], values.dtype) for part, values in by_row.items()}
        key = output.shape[1:], target.shape[1:]
        if key not in self._kinds:
            skeleton = map_parts(lambda part, _: None if part is None else Unread(), pair)
            self._kinds[key] = _Kind(skeleton, rows)
            self._shared = sum(rows[p][0].numel() for p in self._groups[0] if p.axis is None)
        if any(rows[part][0] != shape for part, (shape, _) in self._kinds[key].rows.items()):
            raise InputError(
                "The tensors that the loss reads have other shapes in two batches, and as many "
                "numbers. Pad the batches to one shape."
            )
        return output, target

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        """Return the user's loss of what `forward` packed."""
        kind, tensors = self._kinds[output.shape[1:], target.shape[1:]], {}
        for packed, group in zip((output, target), self._groups, strict=True):
            sizes = [kind.rows[part][0].numel() for part in group]
            columns = packed.reshape(len(packed), -1).split(sizes, 1) if group else ()
            for part, flat in zip(group, columns, strict=True):
                shape, dtype = kind.rows[part]
                values = flat.reshape(len(flat), *shape)
                if part.axis is None:
                    values = values.mean(0) if part.varies else values[0]
                else:
                    values = values.movedim(0, part.axis).contiguous()
                keeps_dtype = len(group) == 1 and dtype != torch.bool
                tensors[part.path] = values.clone() if keeps_dtype else values.to(dtype, copy=True)
        losses = self.__wrapped__(*with_tensors(kind.skeleton, tensors, len(output)))
        # Each row must then be called alone, with its own copy of what is shared.
        return losses.mean() if self.shares_outputs else losses

    def pooled(self, gradient: Tensor) -> Tensor:
        """Average the shared outputs' columns over the rows, since only their total is defined."""
        flat = gradient.reshape(len(gradient), -1)
        own, shared = flat.split([flat.shape[1] - self._shared, self._shared], 1)
        return torch.cat([own, shared.mean(0).expand_as(shared)], 1)

    def _by_row(self, tensors: dict[str, Tensor]) -> dict[Part, Tensor]:
        found: dict[Part, Tensor] = {}
        for part in self._parts:
            if part.path not in tensors:
                raise InputError(
                    f"The loss reads {part.name}, which a batch does not give. Give all rows the "
                    "layout of the first training batch."
                )
            values = tensors[part.path]
            rows = len(found[self._parts[0]]) if found else None
            if part.axis is None:
                found[part] = values.expand(rows or 1, *values.shape)
                continue
            if values.ndim < part.ndim:  # A bare squeeze() drops the row axis of a one-row batch.
                values = values.unsqueeze(part.axis)
            found[part] = values = values.movedim(part.axis, 0)
            if len(values) != (rows or len(values)):
                raise InputError(
                    f"The loss reads {self._parts[0].name} with {rows} rows and {part.name} with "
                    f"{len(values)}: their lengths are unequal. Give each one entry a row, padded "
                    "and not flattened or joined."
                )
        return found


def _joined(parts: Sequence[Tensor]) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    dtypes = {part.dtype for part in parts}
    dtype = functools.reduce(torch.promote_types, dtypes)
    if dtype.is_floating_point and torch.int64 in dtypes:
        dtype = torch.float64  # Which holds ids exactly.
    return torch.cat([part.reshape(len(part), -1).to(dtype) for part in parts], 1)
