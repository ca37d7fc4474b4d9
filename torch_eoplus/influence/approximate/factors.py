"""The stand-in D + LᵀL for the damped curvature, inverted by Woodbury's identity."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_eoplus.influence.approximate.kronecker import Kronecker
from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian
from torch_eoplus.problem.derivatives.jacobians.parts import DensePart, OuterPart, Part
from torch_eoplus.problem.model.parameters import ParameterSpace

_BAND = 256


@dataclass(frozen=True)
class Factors:
    """After `kronecker` has whitened it, the stand-in is I + LᵀL.

    Its inverse is I − Lᵀ·K⁻¹·L, where the kernel K = I + LLᵀ has one row for each line.

    Attributes:
        tiles: The whitened lines, in blocks. Times their `weights` they are the rows of L.
        root: The Cholesky factor of K.
        gradient_of: For each line, the row whose gradient it is, among those of all ranks, or −1.
    """

    kronecker: Kronecker
    tiles: list[LayeredJacobian]
    weights: Tensor
    root: Tensor
    gradient_of: Tensor

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return sum(tensor.nbytes for tensor in self.tensors().values())

    def overlaps(self, whitened: LayeredJacobian) -> Tensor:
        """Return L times each of some whitened vectors, shape (vectors, lines)."""
        columns = [whitened.kernel(tile)[:, 0] for tile in self.tiles]
        return torch.cat([self.weights.new_empty(whitened.rows, 0), *columns], 1).mul_(self.weights)

    def halfway(self, overlaps: Tensor) -> Tensor:
        """Return root⁻¹ times each row of `overlaps`."""
        return torch.linalg.solve_triangular(self.root, overlaps.T, upper=False).T

    def coefficients(self, overlaps: Tensor) -> Tensor:
        """Return K⁻¹ times each row of `overlaps`."""
        return torch.linalg.solve_triangular(self.root.T, self.halfway(overlaps).T, upper=True).T

    def less_lines(self, whitened: LayeredJacobian, coefficients: Tensor) -> Tensor:
        """Return the whitened solutions: the vectors less Lᵀ·coefficients, shape (vectors, p)."""
        total = whitened.dense()[:, 0].clone()
        parts = (-coefficients * self.weights).split([tile.rows for tile in self.tiles] or 1, dim=1)
        for tile, own in zip(self.tiles, parts, strict=False):
            tile.pull(own[..., None], total)
        return total

    def solve(self, vectors: Tensor) -> Tensor:
        """Return the stand-in's inverse times each of the (r, p) vectors."""
        lines = LayeredJacobian.from_dense(vectors[:, None].to(self.weights.dtype))
        whitened = self.kronecker.whitened(lines)
        dense = whitened.dense()[:, 0]
        pushed = [dense[:, :0], *(tile.push(dense)[..., 0] for tile in self.tiles)]
        coefficients = self.coefficients(torch.cat(pushed, dim=1) * self.weights)
        return self.kronecker.transposed(self.less_lines(whitened, coefficients))

    @cached_property
    def leverages(self) -> Tensor:
        """The diagonal of I − K⁻¹, or lᵀ·(I + LᵀL)⁻¹·l, from the first gradient on."""
        diagonal = self.root.new_ones(len(self.root))
        first = int(((self.gradient_of >= 0).cumsum(0) == 0).sum())
        # The root's inverse is triangular too, so a band of its columns needs only what follows.
        for start in range(first, len(self.root), _BAND):
            rest = self.root[start:, start:]
            units = torch.eye(
                len(rest), min(_BAND, len(rest)), dtype=rest.dtype, device=rest.device
            )
            columns = torch.linalg.solve_triangular(rest, units, upper=False)
            diagonal[start : start + _BAND] = columns.square().sum(0)
        return (1 - diagonal).clamp(min=0)

    def tensors(self) -> dict[str, Tensor]:
        """Return all that it holds, by name."""
        named = {f"kronecker.{name}": value for name, value in self.kronecker.tensors().items()}
        for index, tile in enumerate(self.tiles):
            for place, part in enumerate(tile.parts):
                named |= {f"tile.{index}.{place}.{n}": t for n, t in part.tensors().items()}
        return named | {"weights": self.weights, "root": self.root, "gradient_of": self.gradient_of}

    @classmethod
    def from_tensors(cls, space: ParameterSpace, named: Mapping[str, Tensor]) -> "Factors":
        """Undo `tensors`."""
        bases = {name.removeprefix("kronecker."): value for name, value in named.items()}
        kronecker = Kronecker.from_tensors(space, bases)

        def part(name: str, span: slice) -> Part:
            slopes, inputs = named[f"{name}.slopes"], named.get(f"{name}.inputs")
            return DensePart(span, slopes) if inputs is None else OuterPart(span, slopes, inputs)

        tiles: list[LayeredJacobian] = []
        while f"tile.{len(tiles)}.0.slopes" in named:
            places = enumerate(kronecker.blocks)
            parts = [part(f"tile.{len(tiles)}.{place}", block.span) for place, block in places]
            tiles.append(LayeredJacobian(parts, space.size))
        return cls(kronecker, tiles, named["weights"], named["root"], named["gradient_of"].cpu())
