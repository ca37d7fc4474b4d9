"""Roots of the curvature of a loss that couples very many of a row's outputs, from few products.

A loss of each pixel or token gives small blocks on the diagonal. A function of a few sums over the
row, such as Dice, adds a matrix of low rank. Both are fitted to the products with random vectors,
and the fit is used only if it predicts one more product.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torch_eoplus.numerics.draws import seeded

Product = Callable[[Tensor], Tensor]
"""Maps a direction of shape (k,) to each row's matrix times it, shape (rows, k)."""

_LARGEST_BLOCK = 32
_LEAST_RANK = 8
"""Dice takes two for each class or output that it is applied to."""

_TOLERANCE = 2e-3
"""The relative error of the predicted product. A float32 difference of slopes has about 1e-4."""

_SWEEPS = 30
_WORKING_ELEMENTS = 2**23


@dataclass(frozen=True)
class WideRoot:
    """Lᵢ = Bᵢ·(I + Uᵢ·diag(gainsᵢ)·Uᵢᵀ), for a symmetric, block-diagonal Bᵢ.

    Attributes:
        blocks: Shape (rows, before, after, size, size), for outputs as (before, size, after).
        basis: Orthonormal columns, shape (rows, k, rank).
        gains: Shape (rows, rank).
    """

    blocks: Tensor
    basis: Tensor
    gains: Tensor

    def __getitem__(self, rows: slice | Tensor) -> "WideRoot":
        return WideRoot(self.blocks[rows], self.basis[rows], self.gains[rows])

    def apply(self, vectors: Tensor, *, transposed: bool) -> Tensor:
        """Return Lᵢvᵢ or Lᵢᵀvᵢ for vectors of shape (..., rows, k)."""
        blocks, basis = self.blocks.to(vectors.dtype), self.basis.to(vectors.dtype)
        vectors = _times(blocks, vectors) if transposed else vectors
        along = torch.einsum("nkr,...nk->...nr", basis, vectors) * self.gains.to(vectors.dtype)
        vectors = vectors + torch.einsum("nkr,...nr->...nk", basis, along)
        return vectors if transposed else _times(blocks, vectors)

    def diagonal(self) -> Tensor:
        """Return the diagonal of each LᵢLᵢᵀ."""
        columns = _times(self.blocks, self.basis.movedim(2, 0))
        added = columns.square() * (self.gains * (2 + self.gains)).T[:, :, None]
        return (self.blocks.square().sum(4).transpose(2, 3).flatten(1) + added.sum(0)).clamp(min=0)


def wide_root(
    product_on: Callable[[slice], Product], outputs: Tensor, most_elements: int
) -> WideRoot | None:
    """Return the root in the first layout that fits all rows, if one does within the limit."""
    width = outputs[0].numel()
    axes = [(1, outputs.shape[1], width // outputs.shape[1])]
    axes += [(width // outputs.shape[-1], outputs.shape[-1], 1)]
    layouts = [(width, 1, 1), *(axis for axis in axes if 1 < axis[1] <= _LARGEST_BLOCK)]
    for layout in dict.fromkeys(layouts):
        rank = max(_LEAST_RANK, 2 * layout[1] + 2)
        if outputs.numel() * (layout[1] + rank) > most_elements:
            continue
        count = 3 * (rank + layout[1])
        probes = seeded(torch.randn, count + 1, width).to(outputs)
        step, parts = max(1, _WORKING_ELEMENTS // (count * width)), []
        for start in range(0, len(outputs), step):
            responses = torch.stack(list(map(product_on(slice(start, start + step)), probes)))
            part = _fitted(probes.double(), responses.double(), layout, rank)
            if part is None:
                break
            parts.append([getattr(part, field.name).to(outputs) for field in fields(part)])
        else:
            return WideRoot(*map(torch.cat, zip(*parts, strict=True)))
    return None


def _times(blocks: Tensor, vectors: Tensor) -> Tensor:
    _, before, after, size, _ = blocks.shape
    if size == 1:
        return blocks.flatten(1) * vectors
    grouped = vectors.unflatten(-1, (before, size, after))
    return torch.einsum("nbaij,...nbja->...nbia", blocks, grouped).flatten(-3)


def _fitted(
    probes: Tensor, responses: Tensor, layout: tuple[int, int, int], rank: int
) -> WideRoot | None:
    """Alternate between the blocks, and the span over the probes in which the rest lies."""
    rows = responses.shape[1]
    test, expected, probes, responses = probes[0], responses[0], probes[1:], responses[1:]
    inputs = probes.unflatten(1, layout).permute(1, 3, 2, 0)
    seen = responses.unflatten(2, layout).permute(1, 2, 4, 3, 0)
    squares, crosses = inputs @ inputs.mT, seen @ inputs.mT
    span = probes.new_zeros(rows, len(probes), 1)
    allowed = _TOLERANCE * (expected.norm(dim=1) + 0.1 * expected.norm(dim=1).mean())
    previous = torch.inf
    for _ in range(_SWEEPS):
        left, right = (torch.einsum("nbaim,nmr->nbair", x, span) for x in (seen, inputs[None]))
        blocks = torch.linalg.solve(
            squares - right @ right.mT, crosses - left @ right.mT, left=False
        )
        rest = (responses - _times(blocks, probes[:, None].expand_as(responses))).permute(1, 2, 0)
        sizes, span = (part[..., -rank:] for part in torch.linalg.eigh(rest.mT @ rest))
        # What is left shrinks with each sweep, unless the curvature has another form.
        left_over = float(rest.square().sum() - sizes.sum())
        if left_over <= 1e-10 * float(responses.square().sum()) or left_over > 0.9 * previous:
            break
        previous = left_over
    basis = torch.linalg.qr(rest @ span).Q
    core = basis.mT @ rest @ torch.linalg.pinv(basis.mT @ probes.T)
    values, rotation = torch.linalg.eigh((core + core.mT) / 2)
    basis, blocks = basis @ rotation, (blocks + blocks.mT) / 2
    low_rank = torch.einsum("nkr,nr->nk", basis, values * (test @ basis))
    gaps = (_times(blocks, test.expand_as(expected)) + low_rank - expected).norm(dim=1)
    return _root(blocks, basis, values) if bool((gaps <= allowed).all()) else None


def _root(blocks: Tensor, basis: Tensor, values: Tensor) -> WideRoot:
    """Return the root of a sum that is semi-definite; otherwise, of its terms' positive parts."""
    own, axes = torch.linalg.eigh(blocks)
    size = own.flatten(1).abs().amax(1) + values.abs().amax(1)
    # Above zero, so that the term of low rank can be written as a factor of the blocks.
    least = (1e-9 * size).clamp(min=1e-200)[:, None, None, None]
    roots = own.maximum(least).sqrt()[..., None, :]
    whitened = _times((axes / roots) @ axes.mT, basis.movedim(2, 0)).movedim(0, 2)
    frame, triangle = torch.linalg.qr(whitened)

    def spectrum(values: Tensor) -> tuple[Tensor, Tensor]:
        found: tuple[Tensor, Tensor] = torch.linalg.eigh(triangle * values[:, None] @ triangle.mT)
        return found

    is_convex = spectrum(values)[0][:, :1] >= -1 - 10 * _TOLERANCE
    gains, rotation = spectrum(torch.where(is_convex, values, values.clamp(min=0)))
    return WideRoot((axes * roots) @ axes.mT, frame @ rotation, (1 + gains).clamp(min=0).sqrt() - 1)
