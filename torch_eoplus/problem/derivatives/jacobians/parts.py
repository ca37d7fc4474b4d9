"""The columns of a batch's Jacobian that belong to one stretch of θ.

Directions have shape (r, size) and cotangents (r, rows, k), for k outputs a row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_eoplus.numerics.products import matmul

_TILE_ELEMENTS = 2**19
"""Intermediates of about this size stay in a CPU's cache."""

MEMORY_COST = 16
"""About how many multiplications inside a matrix product take as long as one outside."""


@dataclass(frozen=True)
class Part(ABC):
    """Columns `span` of the Jacobian. The first two axes of `slopes` are the rows and k."""

    span: slice
    slopes: Tensor

    @property
    def size(self) -> int:
        """The number of columns."""
        return int(self.span.stop - self.span.start)

    def tensors(self) -> dict[str, Tensor]:
        """Return the tensors that it holds, all with one entry a row."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Return the part with `function` applied to each of its tensors."""
        return type(self)(self.span, *map(function, self.tensors().values()))

    def __getitem__(self, rows: slice | Tensor) -> Self:
        return self.mapped(lambda tensor: tensor[rows])

    def to(self, dtype: torch.dtype) -> Self:
        """Return the part in another precision."""
        if dtype == self.slopes.dtype:
            return self
        return self.mapped(lambda t: t.to(dtype) if t.is_floating_point() else t)

    def contracted(self, cotangents: Tensor) -> Self:
        """Return the part, with k = 1, whose row i is Jᵢᵀcᵢ, for cotangents of shape (rows, k)."""
        flat = cotangents[:, None] @ self.slopes.flatten(2)
        return replace(self, slopes=flat.unflatten(2, self.slopes.shape[2:]))

    def squares(self) -> Tensor:
        """Return each column's sum of squares."""
        step = max(1, 8 * _TILE_ELEMENTS // (self.size * self.slopes.shape[1]))
        total = self.slopes.new_zeros(self.size)
        for start in range(0, len(self.slopes), step):
            total += self[start : start + step].dense().square().sum((0, 1))
        return total

    @abstractmethod
    def dense(self) -> Tensor:
        """Return the columns, shape (rows, k, size)."""

    @abstractmethod
    def cost(self, count: int) -> int:
        """Return the multiplications a row, or their equivalent, to push `count` directions."""

    @abstractmethod
    def push(self, directions: Tensor, total: Tensor) -> None:
        """Add Jᵢv to `total`, which has shape (r, rows, k)."""

    @abstractmethod
    def pull(self, cotangents: Tensor, total: Tensor) -> None:
        """Add the sum of Jᵢᵀcᵢ to `total`, which has shape (r, size)."""


@dataclass(frozen=True)
class DensePart(Part):
    """Columns written out: `slopes` has shape (rows, k, size)."""

    def dense(self) -> Tensor:
        return self.slopes

    def cost(self, count: int) -> int:
        return self.slopes.shape[1] * self.size * (count + MEMORY_COST)

    def push(self, directions: Tensor, total: Tensor) -> None:
        total += matmul(self.slopes.flatten(0, 1), directions.T).T.reshape(total.shape)

    def pull(self, cotangents: Tensor, total: Tensor) -> None:
        total += matmul(cotangents.flatten(1).contiguous(), self.slopes.flatten(0, 1))


@dataclass(frozen=True)
class LayerPart(Part):
    """A weight held by its layer's `inputs`, and the `slopes` ∂output/∂(the layer's output)."""

    inputs: Tensor

    def push(self, directions: Tensor, total: Tensor) -> None:
        for group in self._groups(len(directions)):
            weights = self._arranged(directions[group])
            for rows, tile in self._tiles(len(directions[group])):
                total[group, rows].add_(tile._push(weights).permute(2, 0, 1))

    def pull(self, cotangents: Tensor, total: Tensor) -> None:
        for group in self._groups(len(cotangents)):
            by_row, summed = cotangents[group].transpose(0, 1).contiguous(), None
            for rows, tile in self._tiles(by_row.shape[1]):
                summed = tile._pull(by_row[rows], summed)
            assert summed is not None
            self._add(summed, total[group])

    def _groups(self, count: int) -> Iterator[slice]:
        step = max(1, min(32, _tile_elements(self.slopes) // self.size))
        return (slice(start, start + step) for start in range(0, count, step))

    def _tiles(self, count: int) -> Iterator[tuple[slice, Self]]:
        # A tile of fewer numbers than the weights would spend its time on reading those.
        elements = max(_tile_elements(self.slopes), count * self.size)
        step = max(1, elements // (count * self._changes_a_row()))
        if step >= len(self.slopes):
            yield slice(None), self
            return
        for start in range(0, len(self.slopes), step):
            yield slice(start, start + step), self[start : start + step]

    def _changes_a_row(self) -> int:
        return self.slopes.shape[2:].numel()

    @abstractmethod
    def _arranged(self, directions: Tensor) -> Tensor:
        """Return the directions in the layout that `_push` takes."""

    @abstractmethod
    def _push(self, weights: Tensor) -> Tensor:
        """Return shape (rows, k, r)."""

    @abstractmethod
    def _pull(self, cotangents: Tensor, summed: Tensor | None) -> Tensor:
        """Add the result for cotangents of shape (rows, r, k) to that of the earlier tiles."""

    def _add(self, summed: Tensor, total: Tensor) -> None:
        """Add what `_pull` has summed, in the layout that suits it, to shape (r, size)."""
        total.unflatten(1, (-1, summed.shape[1])).add_(summed.unflatten(0, (len(total), -1)))

    def _layer_cotangents(self, cotangents: Tensor) -> Tensor:
        slopes = self.slopes.flatten(2)
        return cotangents * slopes if slopes.shape[1] == 1 else torch.bmm(cotangents, slopes)

    def _from_positions(self, changes: Tensor) -> Tensor:
        """Map the changes in the layer's output, (rows, positions, r·out), to (rows, k, r)."""
        by_direction = changes.unflatten(2, (-1, self.slopes.shape[3])).transpose(1, 2).flatten(2)
        return torch.bmm(self.slopes.flatten(2), by_direction.mT)

    def _to_positions(self, cotangents: Tensor) -> Tensor:
        """Map (rows, r, k) to cotangents of the layer's output, (rows·positions, r·out)."""
        changes = self._layer_cotangents(cotangents).unflatten(2, self.slopes.shape[2:])
        return changes.transpose(1, 2).flatten(0, 1).flatten(1)


@dataclass(frozen=True)
class OuterPart(LayerPart):
    """A matrix used once a row. `inputs` is (rows, in) and `slopes` (rows, k, out)."""

    def dense(self) -> Tensor:
        return (self.slopes[..., None] * self.inputs[:, None, None]).flatten(2)

    def squares(self) -> Tensor:
        return matmul(self.slopes.square().sum(1).T, self.inputs.square()).flatten()

    def cost(self, count: int) -> int:
        changes = self.slopes.shape[1] * self._changes_a_row()
        return (self.size + MEMORY_COST * changes) * (count + 1)

    def kernel(self, other: "OuterPart") -> Tensor:
        """Return the inner products with the rows of a part with k = 1, shape (rows, k, others)."""
        products = matmul(self.slopes.flatten(0, 1), other.slopes[:, 0].T)
        products = products.unflatten(0, self.slopes.shape[:2])
        return products.mul_(matmul(self.inputs, other.inputs.T)[:, None])

    @property
    def _widens(self) -> bool:
        """With one output the factors can trade places, to keep the intermediate narrow."""
        return self.slopes.shape[1] == 1 and self.inputs.shape[1] < self.slopes.shape[2]

    def _changes_a_row(self) -> int:
        return self.inputs.shape[1] if self._widens else self.slopes.shape[2]

    def _arranged(self, directions: Tensor) -> Tensor:
        weights = directions.unflatten(1, (-1, self.inputs.shape[1]))
        return (weights.mT if self._widens else weights).flatten(0, 1)

    def _push(self, weights: Tensor) -> Tensor:
        first, second = self.inputs, self.slopes
        if self._widens:
            first, second = second[:, 0], first[:, None]
        changes = matmul(first, weights.T).unflatten(1, (-1, second.shape[2]))
        if second.shape[1] == 1:
            return changes.mul_(second).sum(2)[:, None]
        return torch.bmm(second, changes.mT)

    def _pull(self, cotangents: Tensor, summed: Tensor | None) -> Tensor:
        if self._widens:
            changes, other = cotangents * self.inputs[:, None], self.slopes[:, 0]
        else:
            changes, other = self._layer_cotangents(cotangents), self.inputs
        return _plus(summed, matmul(changes.flatten(1).T, other))

    def _add(self, summed: Tensor, total: Tensor) -> None:
        summed = summed.unflatten(0, (len(total), -1))
        total.unflatten(1, (-1, self.inputs.shape[1])).add_(summed.mT if self._widens else summed)


@dataclass(frozen=True)
class SharedPart(LayerPart):
    """A matrix used at several positions, as in a convolution or a sequence.

    `inputs` is (rows, positions, in) and `slopes` (rows, k, positions, out).
    """

    def dense(self) -> Tensor:
        columns = torch.bmm(self.slopes.mT.flatten(1, 2), self.inputs)
        return columns.reshape(*self.slopes.shape[:2], -1)

    def cost(self, count: int) -> int:
        _, width, positions, outputs = self.slopes.shape
        return positions * (self.size + MEMORY_COST * (width + 1) * outputs) * (count + 1)

    def _arranged(self, directions: Tensor) -> Tensor:
        return directions.reshape(-1, self.inputs.shape[2])

    def _push(self, weights: Tensor) -> Tensor:
        changes = matmul(self.inputs.flatten(0, 1), weights.T)
        return self._from_positions(changes.unflatten(0, self.inputs.shape[:2]))

    def _pull(self, cotangents: Tensor, summed: Tensor | None) -> Tensor:
        return _plus(summed, matmul(self._to_positions(cotangents).T, self.inputs.flatten(0, 1)))


@dataclass(frozen=True)
class LookupPart(LayerPart):
    """An embedding. `inputs` is indices (rows, positions), `slopes` (rows, k, positions, out)."""

    def dense(self) -> Tensor:
        rows, width, _, outputs = self.slopes.shape
        table = self.slopes.new_zeros(rows, width, self.size // outputs, outputs)
        places = self.inputs[:, None, :, None].expand_as(self.slopes)
        return table.scatter_add_(2, places, self.slopes).flatten(2)

    def cost(self, count: int) -> int:
        return MEMORY_COST * (self.slopes.shape[1] + 2) * self._changes_a_row() * (count + 1)

    def _arranged(self, directions: Tensor) -> Tensor:
        return directions.unflatten(1, (-1, self.slopes.shape[3])).transpose(0, 1)

    def _push(self, weights: Tensor) -> Tensor:
        return self._from_positions(weights[self.inputs].flatten(2))

    def _pull(self, cotangents: Tensor, summed: Tensor | None) -> Tensor:
        changes = self._to_positions(cotangents)
        if summed is None:
            summed = changes.new_zeros(self.size // self.slopes.shape[3], changes.shape[1])
        return summed.index_add_(0, self.inputs.flatten(), changes)

    def _add(self, summed: Tensor, total: Tensor) -> None:
        tables = summed.unflatten(1, (len(total), -1)).transpose(0, 1)
        total.unflatten(1, tables.shape[1:]).add_(tables)


def _plus(summed: Tensor | None, more: Tensor) -> Tensor:
    return more if summed is None else summed.add_(more)


def _tile_elements(like: Tensor) -> int:
    """An accelerator needs large operations to hide the cost of starting them."""
    return _TILE_ELEMENTS if like.device.type == "cpu" else 32 * _TILE_ELEMENTS
