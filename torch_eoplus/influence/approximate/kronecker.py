"""A matrix D that is diagonal in a Kronecker basis for each parameter, as in EK-FAC."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eoplus.numerics.products import matmul
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian
from torch_eoplus.problem.derivatives.jacobians.parts import DensePart, OuterPart, Part, SharedPart
from torch_eoplus.problem.model.parameters import ParameterSpace
from torch_eoplus.progress import track

Weighted = Iterable[tuple[Tensor, LayeredJacobian]]
"""Blocks of lines, each with a weight for every line."""

_MOST_SIDE = 2048
"""A longer axis, such as a vocabulary, keeps its own basis: a new one would cost many passes."""

_BALANCINGS = 8


@dataclass(frozen=True)
class Block:
    """One parameter, as a matrix whose rows are its first axis.

    Attributes:
        left: The basis of the first axis, by columns, or None for the usual one.
        right: That of the other axes.
        scale: D^(−1/2) in that basis, in the matrix's shape. Or with `right_scale`, one column.
        right_scale: One row, for a layer whose lines must stay outer products.
    """

    span: slice
    shape: tuple[int, int]
    left: Tensor | None = None
    right: Tensor | None = None
    scale: Tensor | None = None
    right_scale: Tensor | None = None

    def part(self, lines: LayeredJacobian) -> Part:
        """Return the parameter's columns: by their factors, if that form is the cheaper."""
        for part in lines.parts:
            if part.span != self.span or not isinstance(part, OuterPart | SharedPart):
                continue
            fits = (part.slopes.shape[-1], part.inputs.shape[-1]) == self.shape
            # Turning both factors at every position, against turning their product.
            turning = sum(side**2 for side in self.shape) / (part.size * sum(self.shape))
            if fits and (isinstance(part, OuterPart) or part.inputs.shape[1] * turning < 1):
                return part
        return DensePart(self.span, lines.dense(self.span))

    def rotated(self, part: Part, *, back: bool = False) -> Part:
        """Return the lines in the basis, or `back` from it."""
        left, right = (b.T if back and b is not None else b for b in (self.left, self.right))
        if isinstance(part, OuterPart | SharedPart):
            part = type(part)(self.span, _times(part.slopes, left), _times(part.inputs, right))
            return part if isinstance(part, OuterPart) else DensePart(self.span, part.dense())
        matrices = _times(part.slopes.reshape(-1, *self.shape), right)
        matrices = matrices if left is None else left.T @ matrices
        return DensePart(self.span, matrices.reshape(part.slopes.shape))

    def scaled(self, part: Part) -> Part:
        """Return rotated lines times D^(−1/2)."""
        assert self.scale is not None
        if isinstance(part, OuterPart) and self.right_scale is not None:
            return OuterPart(self.span, part.slopes * self.scale.T, part.inputs * self.right_scale)
        table = self.scale if self.right_scale is None else self.scale * self.right_scale
        return DensePart(self.span, part.dense() * table.flatten())


class Kronecker:
    """The map W = D^(−1/2)·basisᵀ, after which D is the identity."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks

    @classmethod
    def from_lines(
        cls, space: ParameterSpace, lines: Weighted, like: Tensor, ranks: Ranks, room: int
    ) -> "Kronecker":
        """Find the bases, in at most `room` numbers: the eigenvectors of Σ GGᵀ and of Σ GᵀG."""
        blocks = _blocks(space)
        most = _longest_side(blocks, room)
        sums = [
            [
                like.new_zeros(side, side) if _is_turned(block, side, most) else None
                for side in block.shape
            ]
            for block in blocks
        ]
        for weights, some in lines:
            for block, (left, right) in zip(blocks, sums, strict=True):
                if left is not None or right is not None:
                    _add_moments(block.part(some), block.shape, weights, left, right)
        for index in track(range(len(blocks)), "Bases"):
            left, right = (_basis(total, ranks, index % ranks.size) for total in sums[index])
            blocks[index], sums[index] = replace(blocks[index], left=left, right=right), []
        return cls(blocks)

    def with_diagonal(self, diagonal: Tensor, outer: set[int]) -> "Kronecker":
        """Set D. For the parameters that start at `outer` places, a product comes close to it."""
        blocks = []
        for block in self.blocks:
            table = diagonal[block.span].reshape(block.shape)
            if block.span.start not in outer:
                blocks.append(replace(block, scale=table.rsqrt()))
                continue
            row = table.mean(0, keepdim=True)
            for _ in range(_BALANCINGS):  # Until table / (column·row) has mean one along each axis.
                column = (table / row).mean(1, keepdim=True)
                row = (table / column).mean(0, keepdim=True)
            blocks.append(replace(block, scale=column.rsqrt(), right_scale=row.rsqrt()))
        return Kronecker(blocks)

    def rotated(self, lines: LayeredJacobian) -> LayeredJacobian:
        """Return the lines in the bases, `compact`."""
        return self._mapped(lines, Block.rotated)

    def scaled(self, rotated: LayeredJacobian) -> LayeredJacobian:
        """Return rotated lines times D^(−1/2)."""
        return self._mapped(rotated, Block.scaled)

    def whitened(self, lines: LayeredJacobian) -> LayeredJacobian:
        """Return W times each line, `compact`."""
        return self._mapped(lines, lambda block, part: block.scaled(block.rotated(part)))

    def transposed(self, vectors: Tensor) -> Tensor:
        """Return Wᵀ times each of the (r, p) vectors."""
        lines = LayeredJacobian.from_dense(vectors[:, None])
        back = self._mapped(lines, lambda block, part: block.rotated(block.scaled(part), back=True))
        return back.dense()[:, 0]

    def tensors(self) -> dict[str, Tensor]:
        """Return all that it holds, by name."""
        return {
            f"{index}.{name}": value
            for index, block in enumerate(self.blocks)
            for name, value in vars(block).items()
            if isinstance(value, Tensor)
        }

    @classmethod
    def from_tensors(cls, space: ParameterSpace, tensors: Mapping[str, Tensor]) -> "Kronecker":
        """Undo `tensors`."""

        def filled(index: int, block: Block) -> Block:
            left, right, row = (
                tensors.get(f"{index}.{n}") for n in ("left", "right", "right_scale")
            )
            return Block(block.span, block.shape, left, right, tensors[f"{index}.scale"], row)

        return cls([filled(*pair) for pair in enumerate(_blocks(space))])

    def _mapped(
        self, lines: LayeredJacobian, function: Callable[[Block, Part], Part]
    ) -> LayeredJacobian:
        return LayeredJacobian([function(b, b.part(lines)) for b in self.blocks], lines.size)


def _blocks(space: ParameterSpace) -> list[Block]:
    blocks, start = [], 0
    for shape in space.shapes.values():
        size, rows = shape.numel(), math.prod(shape[:1])
        if size:
            blocks.append(Block(slice(start, start + size), (rows, size // rows)))
        start += size
    return blocks


def _is_turned(block: Block, side: int, most: int) -> bool:
    """A basis for a bias would hold more numbers than the weights beside it, for little gain."""
    return 1 < side <= most and side <= 256 * min(block.shape)


def _longest_side(blocks: list[Block], room: int) -> int:
    """Return the longest axis that gets a basis, when the short ones come first."""
    sides = [
        side for block in blocks for side in block.shape if _is_turned(block, side, _MOST_SIDE)
    ]
    fitting = (most for most in sides if sum(side**2 for side in sides if side <= most) <= room)
    return max(fitting, default=0)


def _times(values: Tensor, basis: Tensor | None) -> Tensor:
    if basis is None:
        return values
    return matmul(values.reshape(-1, len(basis)), basis).reshape(values.shape)


def _add_moments(
    part: Part, shape: tuple[int, int], weights: Tensor, left: Tensor | None, right: Tensor | None
) -> None:
    for total, (one, other) in zip((left, right), _moment_factors(part, shape), strict=True):
        if total is not None:
            weighted = (other() * weights[:, None, None]).flatten(0, 1)
            total += matmul(one.flatten(0, 1).T, weighted)


def _moment_factors(
    part: Part, shape: tuple[int, int]
) -> Iterator[tuple[Tensor, Callable[[], Tensor]]]:
    """Yield X and a way to get Y, with XᵀY = GGᵀ for each line G, and then with XᵀY = GᵀG."""
    if isinstance(part, OuterPart | SharedPart):
        slopes = part.slopes.reshape(len(part.slopes), -1, shape[0])
        inputs = part.inputs.reshape(len(part.slopes), -1, shape[1])
        yield slopes, lambda: inputs @ inputs.mT @ slopes
        yield inputs, lambda: slopes @ slopes.mT @ inputs
    else:
        matrices = part.slopes.reshape(-1, *shape)
        yield matrices.mT, lambda: matrices.mT
        yield matrices, lambda: matrices


def _basis(total: Tensor | None, ranks: Ranks, worker: int) -> Tensor | None:
    """One rank finds it for all, since two would not round alike."""
    if total is None:
        return None
    total = ranks.sum(total)
    basis = torch.zeros_like(total)
    if ranks.rank == worker:
        # Dead units leave rows of zeros, on which the solver can fail to converge.
        total = total / total.diagonal().max().clamp(min=torch.finfo(total.dtype).tiny)
        total.diagonal().add_(torch.finfo(total.dtype).eps)
        basis = torch.linalg.eigh(total.cpu())[1].to(total.device).contiguous()
    return ranks.sum(basis)
