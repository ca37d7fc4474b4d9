"""Scores and self-influence from one factorisation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import torch
from torch import Tensor

from torch_eoplus.influence.approximate.factors import Factors
from torch_eoplus.influence.approximate.lines import Lines, normalised
from torch_eoplus.influence.approximate.refinement import check, steps
from torch_eoplus.influence.gradients import Gradients
from torch_eoplus.influence.inverse import SolveReport
from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian
from torch_eoplus.problem.derivatives.jacobians.parts import OuterPart
from torch_eoplus.problem.derivatives.jacobians.row_chunks import profile
from torch_eoplus.problem.derivatives.jacobians.streaming import compacted
from torch_eoplus.progress import track

_CHECKED_ROWS = 8


@dataclass
class _Tile:
    """Whitened gradients of training rows, and once they are needed, their `Factors.overlaps`."""

    rows: Tensor
    whitened: LayeredJacobian
    overlaps: Tensor | None = None


class ApproximateInverse:
    """Solves with `Factors`, and takes `refinements` steps of conjugate gradients from there.

    A row whose gradient is one of the lines is *held*: its scores are entries of the kernel's
    inverse. The others' gradients are streamed, and kept if they fit in what `budget` has left.

    Attributes:
        checked: The outcome of the check, which the first rows or vectors to be solved for go into.
    """

    def __init__(
        self,
        lines: Lines,
        factors: Factors,
        damping: float,
        *,
        refinements: int,
        budget: int,
        checks: bool,
    ) -> None:
        self.factors, self.refinements = factors, refinements
        self.checked: SolveReport | None = None
        self._lines, self._train, self._damping = lines, lines.gradients, damping
        self._checks, self._ranks = checks, lines.problem.ranks
        self._working = profile(lines.problem).working
        self._spare = budget * 3 // 4 - factors.nbytes
        self._kept: list[_Tile] | None = None
        rows = factors.gradient_of - self._train.first
        self._held_lines = ((rows >= 0) & (rows < self._train.rows)).nonzero()[:, 0]
        self._held = rows[self._held_lines]
        is_streamed = torch.ones(self._train.rows, dtype=torch.bool, device="cpu")
        self._streamed = is_streamed.index_fill(0, self._held, False).nonzero()[:, 0]

    @property
    def block_size(self) -> int:
        """How many vectors are best solved together."""
        return max(1, self._working // len(self._lines.problem.theta))

    @property
    def report(self) -> SolveReport:
        """What is known of the solutions."""
        return self.checked or SolveReport("approximate", math.nan, 0)

    def solve(self, vectors: Tensor, expected: int = 0) -> tuple[Tensor, SolveReport]:
        """Return the solutions for (r, p) vectors that all ranks share, and a report."""
        scales = vectors.abs().amax(1, keepdim=True)
        units = vectors / torch.where(scales > 0, scales, 1)
        self._check(units[:_CHECKED_ROWS])
        if self.refinements:
            for unit in track(units, "Refining"):
                size = unit.norm().clamp(min=1)
                better = steps(self._lines, self.factors, self._damping, unit / size)
                unit.copy_(size * next(islice(better, self.refinements, None)).solution)
        elif len(units):
            for block in units.split(self.block_size):
                block.copy_(self.factors.solve(block))
        return units.mul_(scales), replace(self.report, iterations=self.refinements)

    def score_blocks(self, test: Gradients) -> Iterator[tuple[slice, Tensor]]:
        """Yield test rows with their scores, unrefined, shape (test rows, this rank's rows)."""
        self._check_rows(test)
        longest = max(self._train.rows, len(self.factors.weights), 1)
        by_kernel = self._is_kernel_cheaper(test.rows)
        width = self._width if by_kernel else len(self._lines.problem.theta)
        step = min(self._ranks.gather(max(1, 2 * self._working // max(width, longest))))
        for start in track(range(0, test.rows, step), "Scores"):
            rows = slice(start, start + step)
            blocks = compacted(test.stream(rows), self._working // 4)
            pieces = [self.factors.kronecker.whitened(block) for _, block in blocks]
            scores = self._scores(LayeredJacobian.concatenate(pieces), by_kernel)
            yield rows, scores.mul_(test.scales[rows, None]).mul_(self._scales)

    def self_influence(self) -> Tensor:
        """Return the unrefined score of each of this rank's rows on itself."""
        self._check_rows(self._train)
        factors, scores = self.factors, torch.empty_like(self._scales)
        scores[self._held] = (factors.leverages / factors.weights.square())[self._held_lines]
        for tile in self._tiles():
            explained = factors.halfway(self._overlaps(tile)).square().sum(1)
            scores[tile.rows] = (_squared_norms(tile.whitened) - explained).clamp(min=0)
        return scores * self._scales * self._scales

    def _scores(self, test: LayeredJacobian, by_kernel: bool) -> Tensor:
        factors = self.factors
        coefficients = factors.coefficients(factors.overlaps(test))
        scores = coefficients.new_empty(test.rows, self._train.rows)
        scores[:, self._held] = (coefficients / factors.weights)[:, self._held_lines]
        if not len(self._streamed):
            return scores
        if by_kernel:
            for tile in self._tiles():
                plain = test.kernel(tile.whitened)[:, 0]
                scores[:, tile.rows] = plain.addmm_(coefficients, self._overlaps(tile).T, alpha=-1)
            return scores
        solutions = factors.less_lines(test, coefficients)
        blocks: Iterator[tuple[Tensor, LayeredJacobian]]
        if self._fits(self._width):
            blocks = ((tile.rows, tile.whitened) for tile in self._tiles())
        else:  # Whitening the rows would cost more than their gradients, and not be kept.
            solutions, blocks = factors.kronecker.transposed(solutions), self._gradients()
        for rows, block in blocks:
            scores[:, rows] = block.push(solutions)[..., 0]
        return scores

    def _is_kernel_cheaper(self, count: int) -> bool:
        """Compare inner products by layer with writing out each of `count` solutions."""
        lines, rows = len(self.factors.weights), len(self._streamed)
        by_kernel = rows * (lines * self._width + count * (lines + self._width))
        return by_kernel < count * (lines + rows) * len(self._lines.problem.theta)

    def _gradients(self) -> Iterator[tuple[Tensor, LayeredJacobian]]:
        blocks = track(self._train.stream(self._streamed), "Gradients")
        lines = max(1, len(self.factors.weights))
        return compacted(iter(blocks), self._working * self._width // (4 * max(self._width, lines)))

    def _tiles(self) -> Iterator[_Tile]:
        if self._kept is not None:
            yield from self._kept
            return
        kept = []
        for rows, block in self._gradients():
            tile = _Tile(rows, self.factors.kronecker.whitened(block))
            kept += [tile] * self._fits(self._width)
            yield tile
        self._kept = kept or None

    def _overlaps(self, tile: _Tile) -> Tensor:
        overlaps = self.factors.overlaps(tile.whitened) if tile.overlaps is None else tile.overlaps
        if self._fits(self._width + len(self.factors.weights)):
            tile.overlaps = overlaps
        return overlaps

    def _fits(self, numbers_a_row: int) -> bool:
        return len(self._streamed) * numbers_a_row * self._scales.element_size() <= self._spare

    @cached_property
    def _width(self) -> int:
        """How many numbers hold a whitened gradient."""
        return sum(
            math.prod(block.shape) if block.right_scale is None else sum(block.shape)
            for block in self.factors.kronecker.blocks
        )

    @property
    def _scales(self) -> Tensor:
        return self._train.scales[: self._train.rows]

    def _check_rows(self, rows: Gradients) -> None:
        if self._checks and self.checked is None:
            stride = -(-rows.all_rows // _CHECKED_ROWS)
            spread = rows.stream(slice(-rows.first % stride, None, stride))
            mixed = torch.zeros_like(rows.problem.theta)
            for own, block in spread:
                for index, row in enumerate(own.tolist()):
                    sign = (-1) ** ((rows.first + row) // stride)
                    mixed += sign * normalised(block[index : index + 1].dense()[0])[0]
            self._check(rows.problem.ranks.sum(mixed)[None])

    def _check(self, vectors: Tensor) -> None:
        """Check one signed sum of the vectors, which costs one solve and errs as they do."""
        if not self._checks or self.checked is not None or not len(vectors):
            return
        units = normalised(vectors)
        mixed = units[::2].sum(0) - units[1::2].sum(0)
        mixed = mixed if mixed.norm() > 0.01 else units.sum(0)
        if all(self._ranks.gather(bool(mixed.any()))):
            self.checked = check(self._lines, self.factors, self._damping, mixed, self.refinements)


def _squared_norms(lines: LayeredJacobian) -> Tensor:
    total = lines.parts[0].slopes.new_zeros(lines.rows)
    for part in lines.parts:
        squares = part.slopes.flatten(1).square().sum(1)
        total += squares * part.inputs.square().sum(1) if isinstance(part, OuterPart) else squares
    return total
