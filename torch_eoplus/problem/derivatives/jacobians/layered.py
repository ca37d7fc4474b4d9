"""A Jacobian held in memory, as parts that cover stretches of θ."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_eoplus.problem.derivatives.jacobians.parts import MEMORY_COST, DensePart, OuterPart, Part


class LayeredJacobian:
    """Shape (rows, k, size). Columns that no part covers are zero.

    Products are computed in the dtype of their argument.
    """

    def __init__(self, parts: Sequence[Part], size: int) -> None:
        self.parts = sorted(parts, key=lambda part: part.span.start)
        self.size = size
        self.rows, self.width = self.parts[0].slopes.shape[:2]

    @classmethod
    def from_dense(cls, columns: Tensor) -> "LayeredJacobian":
        """Hold a tensor of shape (rows, k, size)."""
        return cls([DensePart(slice(0, columns.shape[2]), columns.contiguous())], columns.shape[2])

    @classmethod
    def concatenate(cls, blocks: Sequence["LayeredJacobian"]) -> "LayeredJacobian":
        """Join the rows of several that are `compact`."""
        layouts = [[(type(part), part.span) for part in block.parts] for block in blocks]
        if any(layout != layouts[0] for layout in layouts):
            return cls.from_dense(torch.cat([block.dense() for block in blocks]))
        parts = []
        for same in zip(*(block.parts for block in blocks), strict=True):
            columns = zip(*(part.tensors().values() for part in same), strict=True)
            parts.append(type(same[0])(same[0].span, *map(torch.cat, columns)))
        return cls(parts, blocks[0].size)

    @property
    def nbytes(self) -> int:
        """The size of its tensors, counting once those that a weight and its bias share."""
        tensors = [tensor for part in self.parts for tensor in part.tensors().values()]
        return sum({tensor.data_ptr(): tensor.nbytes for tensor in tensors}.values())

    @property
    def compact_width(self) -> int:
        """How many numbers a row of `compact()` holds, for k = 1."""
        return sum(
            part.inputs.shape[1] + part.slopes.shape[2]
            if isinstance(part, OuterPart)
            else part.size
            for part in self.parts
        )

    def push(self, directions: Tensor) -> Tensor:
        """Return Jᵢv, shape (r, rows, k)."""
        total = directions.new_zeros(self.rows, self.width, len(directions)).permute(2, 0, 1)
        for part in self.parts:
            part.to(directions.dtype).push(directions[:, part.span], total)
        return total

    def pull(self, cotangents: Tensor, total: Tensor) -> Tensor:
        """Add the sum of Jᵢᵀcᵢ to `total`, which has shape (r, size), and return it."""
        for part in self.parts:
            part.to(total.dtype).pull(cotangents, total[:, part.span])
        return total

    def __getitem__(self, rows: slice | Tensor) -> "LayeredJacobian":
        return LayeredJacobian([part[rows] for part in self.parts], self.size)

    def to(self, target: torch.dtype | torch.device) -> "LayeredJacobian":
        """Return it in another precision, or on another device."""
        if isinstance(target, torch.dtype):
            return LayeredJacobian([part.to(target) for part in self.parts], self.size)
        return LayeredJacobian([p.mapped(lambda t: t.to(target)) for p in self.parts], self.size)

    def contracted(self, cotangents: Tensor) -> "LayeredJacobian":
        """Return the one with k = 1 whose row i is Jᵢᵀcᵢ, for cotangents of shape (rows, k)."""
        cotangents = cotangents.to(self.parts[0].slopes.dtype)
        return LayeredJacobian([part.contracted(cotangents) for part in self.parts], self.size)

    def dense(self, span: slice | None = None) -> Tensor:
        """Return all columns, or those of `span`, shape (rows, k, columns)."""
        span = span or slice(0, self.size)
        parts = [p for p in self.parts if p.span.start < span.stop and p.span.stop > span.start]
        if len(parts) == 1 and parts[0].span == span:
            return parts[0].dense()
        columns = self.parts[0].slopes.new_zeros(self.rows, self.width, span.stop - span.start)
        for part in parts:
            start, stop = max(part.span.start, span.start), min(part.span.stop, span.stop)
            inside = part.dense()[..., start - part.span.start : stop - part.span.start]
            columns[..., start - span.start : stop - span.start] = inside
        return columns

    def squares(self, total: Tensor) -> None:
        """Add each column's sum of squares to `total`."""
        for part in self.parts:
            total[part.span] += part.squares()

    def compact(self) -> "LayeredJacobian":
        """Return it with only outer products and dense columns, which `kernel` takes."""
        parts = [
            p if isinstance(p, OuterPart) else DensePart(p.span, p.dense()) for p in self.parts
        ]
        return LayeredJacobian(parts, self.size)

    def scaled(self, factors: Tensor) -> "LayeredJacobian":
        """Return a `compact` one with each column multiplied by its factor."""
        parts: list[Part] = []
        for part, stays in zip(self.parts, self._stay_outer(factors), strict=True):
            own = factors[part.span].to(part.slopes.dtype)
            if isinstance(part, OuterPart) and stays:
                parts.append(replace(part, inputs=part.inputs * own[: part.inputs.shape[1]]))
            else:
                parts.append(DensePart(part.span, part.dense() * own))
        return LayeredJacobian(parts, self.size)

    def kernel(self, other: "LayeredJacobian") -> Tensor:
        """Return the inner products with the rows of one with k = 1, shape (rows, k, others)."""
        like = other.parts[0].slopes
        total = like.new_zeros(self.rows, self.width, other.rows)
        outer = {(p.span.start, p.size): p for p in other.parts if isinstance(p, OuterPart)}
        for part in self.parts:
            partner, own = outer.get((part.span.start, part.size)), part.to(like.dtype)
            if isinstance(own, OuterPart) and partner is not None:
                total += own.kernel(partner)
            else:
                own.push(other.dense(part.span)[:, 0], total.permute(2, 0, 1))
        return total

    def product_cost(self, count: int) -> int:
        """Return the multiplications, or their equivalent, to push `count` directions."""
        return self.rows * sum(part.cost(count) for part in self.parts)

    def scaled_costs(self, factors: Tensor) -> tuple[int, int]:
        """Return two figures for a row of `contracted(...).compact().scaled(factors)`.

        They are the cost of its `kernel` with this Jacobian, and how many numbers it holds.
        """
        cost = size = 0
        for part, stays in zip(self.parts, self._stay_outer(factors), strict=True):
            if isinstance(part, OuterPart) and stays:
                cost += part.inputs.shape[1] + self.width * (part.slopes.shape[2] + 2 * MEMORY_COST)
                size += part.inputs.shape[1] + part.slopes.shape[2]
            else:
                cost += part.cost(256) // 256 + self.width * MEMORY_COST
                size += part.size
        return self.rows * cost, size

    def _stay_outer(self, factors: Tensor) -> list[bool]:
        """Tell which parts are outer products whose factors are the same for all outputs."""
        flags = factors.new_zeros(len(self.parts), dtype=torch.bool)
        for index, part in enumerate(self.parts):
            if isinstance(part, OuterPart):
                matrix = factors[part.span].reshape(-1, part.inputs.shape[1])
                flags[index] = (matrix == matrix[0]).all()
        return flags.tolist()
