"""Builds `Factors`: the largest lines count in full, and Kronecker's D stands for the others.

A random line estimates its row's curvature without bias, but in one direction. D has all the
directions, but spreads the large ones over the small. So that uncertain part is shared between the
two, by how many lines there are for the directions that matter.
"""

import math
from collections.abc import Iterator
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torch_eoplus.errors import SolverError
from torch_eoplus.influence.approximate.factors import Factors
from torch_eoplus.influence.approximate.kronecker import Kronecker, Weighted
from torch_eoplus.influence.approximate.lines import Lines
from torch_eoplus.influence.approximate.sample import Sample, draw
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian
from torch_eoplus.problem.derivatives.jacobians.parts import MEMORY_COST, OuterPart
from torch_eoplus.problem.derivatives.jacobians.row_chunks import profile
from torch_eoplus.problem.derivatives.jacobians.streaming import compacted
from torch_eoplus.progress import track

_USUAL_LINES = 5632
"""The most at effort 1. The kernel's cost grows with the cube of this."""

_KERNEL_PASSES, _NEGLIGIBLE_COST = 40, 2e9
"""At effort 1 the kernel costs at most so many passes over the rows, or so many multiplications."""

_CHEAP_ACTIVATIONS, _MOST_LINES_A_ROW = 2**25, 12
"""A row gets one line beside its gradient, or more while all lines have so few activations."""

_KRONECKER_LINES = 512
"""So many give D its bases, and so many stand for the lines that are not kept."""

_DIRECTIONS_A_LINE = 6
"""The lines and D get equal shares when D has so many directions above the damping a line."""

_TILE_LINES = 512

_HELD_SIZE = 0.01
"""A row's scores are read off the kernel if its line is this large; below, 1 − K⁻¹ is rounding."""


def factorise(lines: Lines, damping: float, effort: float, budget: int) -> Factors:
    """Return the factors, which take at most three quarters of `budget` bytes."""
    problem, ranks, theta = lines.problem, lines.problem.ranks, lines.problem.theta
    numbers, working = budget // theta.element_size(), profile(problem).working
    layout = _layout(lines)
    count = _line_count(lines, layout, effort, numbers * 11 // 16)
    sample = draw(lines, count, _KRONECKER_LINES)
    stream = iter(track(sample.stream(sample.kept), "Lines"))
    kept = list(compacted(stream, min(_TILE_LINES * layout.width, working)))

    def others() -> Weighted:
        return _in_pieces(track(sample.stream(sample.others), "Kronecker factors"), working // 4)

    whole = torch.where(sample.kept.to(theta.device), sample.full, sample.for_others).flatten()
    stride = max(1, count // _KRONECKER_LINES) if 2 * layout.width > len(theta) else 1
    for_bases = kept if count >= _KRONECKER_LINES else chain(kept, others())
    moments = _thinned(for_bases, whole, stride, lines.gradients.first * sample.slots)
    kronecker = Kronecker.from_lines(problem.space, moments, theta, ranks, numbers // 16)
    for index in track(range(len(kept)), "Rotating"):
        kept[index] = kept[index][0], kronecker.rotated(kept[index][1])

    def diagonal(blocks: Weighted, weights: Tensor) -> Tensor:
        total = torch.zeros_like(theta)
        for places, block in blocks:
            block.contracted(weights.flatten()[places, None].sqrt()).squares(total)
        return ranks.sum(total)

    uncertain = diagonal(kept, (sample.full - sample.own).clamp(min=0))
    rest = diagonal(((places, kronecker.rotated(block)) for places, block in others()), whole)
    directions = ((uncertain + rest) / (uncertain + rest + damping)).sum()
    drawn = ranks.sum(sample.kept.sum().to(theta))
    share = (directions / (directions + _DIRECTIONS_A_LINE * drawn)).nan_to_num()
    # A trace of every line stays in D, which keeps the kernel within the reach of this precision.
    trace = torch.finfo(theta.dtype).eps ** 0.5 * diagonal(kept, whole)
    kronecker = kronecker.with_diagonal(damping + rest + share * uncertain + trace, layout.outer)
    for index in range(len(kept)):
        kept[index] = kept[index][0], kronecker.scaled(kept[index][1])
    return _joined(kronecker, sample, share, kept)


class _Layout(NamedTuple):
    """The numbers that hold a line, where its outer products start, and its multiplications."""

    width: int
    outer: set[int]
    cost: int


def _layout(lines: Lines) -> _Layout:
    problem = lines.problem
    few = torch.arange(min(2, len(problem.outputs)), device="cpu")
    block = next(lines.gradients.stream(few))[1]
    plain = Kronecker.from_lines(problem.space, [], problem.theta, Ranks(), 0).rotated(block[:1])
    starts = {part.span.start for part in plain.parts if isinstance(part, OuterPart)}
    cost = 3 * block[:1].product_cost(0) + MEMORY_COST * profile(problem).activations
    widths, every, costs = zip(
        *problem.ranks.gather((plain.compact_width, starts, cost)), strict=True
    )
    return _Layout(max(widths), set.intersection(*every), max(costs))


def _line_count(lines: Lines, layout: _Layout, effort: float, room: int) -> int:
    """Return how many lines to keep, in `room` numbers."""
    ranks, width, rows = lines.problem.ranks, layout.width, lines.gradients.all_rows
    is_used = lines.sizes() > 0
    candidates = int(ranks.sum(is_used[:, 0].sum() + is_used[:, 1:].any(1).sum()))
    cheap = _CHEAP_ACTIVATIONS // max(ranks.gather(profile(lines.problem).activations))
    count = min(_USUAL_LINES, max(candidates, min(cheap, _MOST_LINES_A_ROW * rows)))
    most = max(_NEGLIGIBLE_COST, _KERNEL_PASSES * layout.cost * rows)
    while count**2 * (width / 2 + count / 3) > most:
        count = count * 15 // 16
    # The lines, the kernel and its root: count·width + 2·count² numbers.
    return min(math.ceil(effort * count), (math.isqrt(width**2 + 8 * room) - width) // 4)


def _in_pieces(blocks: Weighted, elements: int) -> Iterator[tuple[Tensor, LayeredJacobian]]:
    """Cut the blocks so that each can be written out."""
    for places, block in blocks:
        step = max(1, elements // block.compact_width)
        for start in range(0, block.rows, step):
            yield places[start : start + step], block[start : start + step]


def _thinned(
    blocks: Weighted, weights: Tensor, stride: int, first: int
) -> Iterator[tuple[Tensor, LayeredJacobian]]:
    """Yield about one line in `stride` with its weight: for a basis, that is enough."""
    for places, block in blocks:
        # The golden ratio's multiples follow no pattern of the rows or the slots.
        chosen = ((places + first).double() * 0.6180339887498949 % 1 * stride < 1).nonzero()[:, 0]
        if len(chosen):
            some = block if stride == 1 else block[chosen.to(weights.device)]
            yield weights[places[chosen]], some


def _joined(
    kronecker: Kronecker, sample: Sample, share: Tensor, kept: list[tuple[Tensor, LayeredJacobian]]
) -> Factors:
    """Give every rank all the lines, and factor their kernel. Empties `kept`."""
    gradients, ranks = sample.lines.gradients, sample.lines.problem.ranks
    device, slots, tiles = share.device, sample.slots, [tile for _, tile in kept]
    own = torch.cat([torch.zeros(0, dtype=torch.long, device="cpu"), *(some for some, _ in kept)])
    kept.clear()
    squares = torch.lerp(sample.full, sample.own, share).flatten()[own]
    weights = ranks.concatenate(squares.sqrt())
    gradient_of = ranks.concatenate(
        torch.where(own % slots == 0, gradients.first + own // slots, -1)
    )
    if ranks.size > 1:
        local, tiles = tiles, []
        for rank, count in enumerate(ranks.gather(len(local))):
            for _ in range(count):
                sent = local.pop(0).to(torch.device("cpu")) if rank == ranks.rank else None
                tile = ranks.broadcast(sent, rank)
                assert tile is not None
                tiles.append(tile.to(device))
    kernel = _kernel(tiles, weights, ranks)
    gradient_of[kernel.diagonal().cpu() < _HELD_SIZE] = -1
    kernel.diagonal().add_(1)
    return Factors(kronecker, tiles, weights, _root(kernel, ranks), gradient_of)


def _kernel(tiles: list[LayeredJacobian], weights: Tensor, ranks: Ranks) -> Tensor:
    """Return the lower blocks of LLᵀ. The ranks share them out."""
    kernel = weights.new_zeros(len(weights), len(weights))
    spans = [slice(*ends) for ends in pairwise(accumulate((t.rows for t in tiles), initial=0))]
    pairs = [(one, other) for one in range(len(tiles)) for other in range(one + 1)]
    for one, other in track(pairs[ranks.rank :: ranks.size], "Kernel"):
        kernel[spans[one], spans[other]] = tiles[one].kernel(tiles[other])[:, 0]
    return ranks.sum(kernel.mul_(weights).mul_(weights[:, None]))


def _root(kernel: Tensor, ranks: Ranks) -> Tensor:
    """Factor the kernel, with a little more on its diagonal if rounding has made it indefinite."""
    for jitter in (0, 1e-6, 1e-5, 1e-4, 1e-3):
        kernel.diagonal().mul_(1 + jitter)
        root, failed = torch.linalg.cholesky_ex(kernel)
        if not any(ranks.gather(bool(failed))):
            return root
    raise SolverError(
        "The approximate curvature has no factor: the gradients overflow, or features in large "
        "units drown the damping. Standardise the features, or raise `damping`."
    )
