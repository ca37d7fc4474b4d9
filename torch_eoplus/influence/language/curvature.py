"""Gauss-Newton curvature of a language model's loss, recomputed for each chunk of texts."""

import copy
import math

import torch
from torch import Tensor

from torch_eoplus.influence.approximate.lines import Lines
from torch_eoplus.influence.curvature import Curvature
from torch_eoplus.influence.gradients import Gradients
from torch_eoplus.influence.language.texts import IGNORED, Texts
from torch_eoplus.problem.derivatives.jacobians.general import GeneralJacobian
from torch_eoplus.problem.derivatives.jacobians.row_chunks import RowChunk, row_chunks
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.progress import track

_VECTORS_AT_ONCE = 32

_WINDOWS = 2**16
"""A token's random signs, one a word, start at one of so many places in one long row of them."""


class TextLines(Lines):
    """A line is a text's gradient for random slopes in its logits. The outputs are its states.

    `gradients` are those of a problem whose outputs are `Texts.losses`.
    """

    def __init__(self, gradients: Gradients, texts: Texts) -> None:
        super().__init__(gradients)
        self._texts, self.most_random = texts, math.inf
        self.problem = copy.copy(gradients.problem)
        self.problem.forward = texts.states
        self._counts = self.problem.targets.clamp(min=1)
        self._shares = self.problem.rows.shares.to(self._counts)
        self.fixed_weights = torch.zeros_like(self._shares[:, None])
        self.random_weight = self._shares * (self.problem.targets > 0)

    def cotangents(self, slot: int, rows: Tensor, chunk: RowChunk, out: Tensor) -> Tensor:
        """Return the slopes for a draw that depends on the text's number and the slot alone."""
        states, labels = self._unpacked(chunk, out)
        used, draws = labels != IGNORED, []
        for row, count in zip(rows.tolist(), used.sum(1).tolist(), strict=True):
            generator = torch.Generator().manual_seed(hash((self.gradients.first + row, slot)))
            draws.append(torch.randint(_WINDOWS, (count,), generator=generator, device="cpu"))
        head, slopes = self._texts.head, torch.zeros_like(states)
        shape = (_WINDOWS + head.classes(states),)
        bits = torch.randint(2, shape, generator=torch.Generator().manual_seed(0), device="cpu")
        signs, starts = (2 * bits - 1).to(states), torch.cat(draws).to(states.device)
        slopes[used] = head.random_slopes(states[used], signs, starts)
        return slopes.flatten(1) * self._counts[rows, None].rsqrt()

    def curved(
        self, span: slice, chunk: RowChunk, outputs: Tensor, moves: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return shareᵢ·Hᵢ·movesᵢ and the change in each loss. `moves` may have a leading axis."""
        states, labels = self._unpacked(chunk, outputs)
        used, stack = labels != IGNORED, moves.reshape(-1, *states.shape)
        products, changes = torch.zeros_like(stack), stack.new_zeros(stack.shape[:3])
        curved = self._texts.head.curved(states[used], labels[used], stack[:, used])
        products[:, used], changes[:, used] = curved
        weights = self._shares[span] / self._counts[span]
        changes = changes.sum(2).reshape(moves.shape[:-1]) / self._counts[span]
        return products.reshape(moves.shape) * weights[:, None], changes

    def _unpacked(self, chunk: RowChunk, outputs: Tensor) -> tuple[Tensor, Tensor]:
        states = outputs.unflatten(1, (-1, self._texts.width))
        return states, self._texts.labels(chunk.batch, states.shape[1])


class TextCurvature(Curvature):
    """The exact matrix that `lines` sample."""

    def __init__(self, linearization: Linearization, lines: TextLines) -> None:
        super().__init__(linearization)
        self.lines = lines

    def product(self, vectors: Tensor) -> Tensor:
        """Return the matrix times each of the (r, p) vectors."""
        problem = self.lines.problem
        vectors = vectors.to(problem.theta)
        if len(vectors) == 1:
            return self.lines.respond(vectors[0])[0][None]
        total = vectors.new_zeros(vectors.shape)
        for span, chunk in track(row_chunks(problem, 4), "Curvature"):
            jacobian = GeneralJacobian(chunk, problem.theta)
            with torch.no_grad():
                outputs = chunk(problem.theta)
            groups = (some.split(_VECTORS_AT_ONCE) for some in (vectors, total))
            for some, sums in zip(*groups, strict=True):
                jacobian.pull(self.lines.curved(span, chunk, outputs, jacobian.push(some))[0], sums)
        return problem.ranks.sum(total)

    def diagonal(self) -> Tensor:
        """Return an estimate from one line a text."""
        lines, total = self.lines, torch.zeros_like(self.linearization.theta)
        for rows, block in lines.stream(1, torch.arange(lines.gradients.rows, device="cpu")):
            block.contracted(lines.random_weight[rows, None].sqrt()).squares(total)
        return lines.problem.ranks.sum(total)
