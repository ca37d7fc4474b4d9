"""Gauss-Newton curvature as a sum of outer products of *lines*, Jᵢᵀc."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torch_eoplus.influence.curvature import GaussNewton
from torch_eoplus.influence.gradients import Gradients
from torch_eoplus.problem.derivatives.jacobians.general import GeneralJacobian
from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian
from torch_eoplus.problem.derivatives.jacobians.row_chunks import RowChunk, row_chunks
from torch_eoplus.problem.derivatives.jacobians.streaming import stream_gradients
from torch_eoplus.problem.losses.output_curvature import OutputCurvature
from torch_eoplus.problem.problem import Problem
from torch_eoplus.progress import track

_ROUNDING = 1e-4
"""What is under this part of a row's curvature, or of its slope, is taken for rounding."""

_LEADING, _POWER_STEPS = 2, 5
"""After its gradient, a row's so many largest directions are lines of their own."""


class Lines(ABC):
    """Row i's curvature is the sum of llᵀ for some fixed lines, plus its mean for random ones.

    A row's first slots have the fixed lines, and slot 0 is along its own gradient. A line is held
    at a size near one, and has a weight.

    Attributes:
        problem: The one whose outputs the cotangents belong to.
        most_random: So many random lines of a row add up to exactly what they stand for.
        fixed_weights: Shape (rows, fixed slots).
        random_weight: That of a random line which stands for all of them.
    """

    problem: Problem
    most_random: float
    fixed_weights: Tensor
    random_weight: Tensor

    def __init__(self, gradients: Gradients) -> None:
        self.gradients = gradients

    @abstractmethod
    def cotangents(self, slot: int, rows: Tensor, chunk: RowChunk, out: Tensor) -> Tensor:
        """Return the c of the `rows`' lines in a `slot` from 1, given their outputs."""

    @abstractmethod
    def curved(
        self, span: slice, chunk: RowChunk, outputs: Tensor, moves: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return shareᵢ·Hᵢ·movesᵢ, and the change that the `moves` make in each row's loss."""

    def sizes(self) -> Tensor:
        """Return the squared size of the cotangents of the fixed lines and of a random one."""
        sizes = torch.cat([self.fixed_weights, self.random_weight[:, None]], dim=1)
        sizes[:, 0] *= self.gradients.directions.square().sum(1)
        return sizes

    def stream(self, slot: int, rows: Tensor) -> Iterator[tuple[Tensor, LayeredJacobian]]:
        """Yield the lines of some rows in one slot."""
        if slot == 0:
            return self.gradients.stream(rows)
        return stream_gradients(
            self.problem, rows, lambda *arguments: self.cotangents(slot, *arguments)
        )

    def respond(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Return the exact A·v, and gᵢ·v for this rank's rows, from one pass."""
        total, changes = torch.zeros_like(vector), vector.new_empty(len(self.problem.outputs))
        for span, chunk in track(row_chunks(self.problem, 8), "Curvature"):

            def turn(out: Tensor, moves: Tensor, at: slice = span, own: RowChunk = chunk) -> Tensor:
                cotangents, changes[at] = self.curved(at, own, out, moves)
                return cotangents

            total += GeneralJacobian(chunk, self.problem.theta).there_and_back(vector, turn)
        return self.problem.ranks.sum(total), changes[: self.gradients.rows]


class OutputLines(Lines):
    """For a loss whose curvature Hᵢ = LᵢLᵢᵀ in the outputs is held for all rows.

    If the slope is Lᵢu, then Lᵢû is a line along the gradient, and unit vectors beside û give the
    others. For a classifier the first holds most of Hᵢ, and makes the row's scores cheap.
    """

    def __init__(self, gradients: Gradients, curvature: GaussNewton) -> None:
        super().__init__(gradients)
        self.problem, self._weighted = gradients.problem, curvature.weighted
        self.most_random = curvature.linearization.width
        slopes, like = gradients.directions, curvature.output_curvature
        traces = like.diagonal().sum(1).to(slopes)
        self._unit_trace = like.weighted(torch.where(traces > 0, 1 / traces, 0).nan_to_num(0, 0))
        roots = _solved(self._unit_trace, slopes)
        gaps = (self._unit_trace.root(roots) - slopes).norm(dim=1)
        inverse = torch.where(gaps < 100 * _ROUNDING, 1 / roots.norm(dim=1), 0).nan_to_num(0, 0)
        self._units = [(roots * inverse[:, None]).nan_to_num(0, 0, 0)]
        sizes = [inverse.square()]
        left = 1 - inverse.square() * slopes.square().sum(1)
        for _ in range(min(_LEADING, slopes.shape[1] - 1)):
            self._units.append(self._leading_unit() * (left > _ROUNDING)[:, None])
            sizes.append(self._unit_trace.root(self._units[-1]).square().sum(1))
            left = left - sizes[-1]
        self._left = torch.where(left > _ROUNDING, left, 0)
        traces = traces * self.problem.rows.shares.to(traces)
        self.fixed_weights = traces[:, None] * torch.stack(sizes, dim=1)
        self.random_weight = traces * self._left

    def cotangents(self, slot: int, rows: Tensor, chunk: RowChunk, out: Tensor) -> Tensor:
        """Return Lᵢû, or Lᵢz for z orthogonal to each û and to the z of the row's other slots."""
        curvature = self._unit_trace[rows]
        if slot < len(self._units):
            return normalised(curvature.root(self._units[slot][rows]))
        width = out.shape[1]
        angles = torch.arange(width, device=out.device) * (slot - len(self._units)) % width
        angles = angles.to(out) * (2 * math.pi / width)
        waves = self._beside_units(self._signs[rows] * (angles.cos() + angles.sin()), rows)
        return curvature.root(waves) / self._left[rows, None].clamp(_ROUNDING).sqrt()

    def curved(
        self, span: slice, chunk: RowChunk, outputs: Tensor, moves: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return shareᵢ·Hᵢ·movesᵢ, and the change that the `moves` make in each row's loss."""
        return self._weighted[span](moves), (moves * self.gradients.slopes[span]).sum(1)

    def _leading_unit(self) -> Tensor:
        """Approach by powers the û with the largest Lᵢû. Any that is beside the others is valid."""
        unit = self._signs * torch.linspace(1, 2, self._signs.shape[1], device=self._signs.device)
        unit = self._beside_units(unit.to(self._units[0]))
        for _ in range(_POWER_STEPS):
            unit = self._unit_trace.root_transposed(self._unit_trace.root(normalised(unit)))
            unit = self._beside_units(unit)
        return normalised(self._beside_units(normalised(unit)))

    def _beside_units(self, vectors: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        for unit in self._units:
            vectors = vectors - unit[rows] * (unit[rows] * vectors).sum(1, keepdim=True)
        return vectors

    @cached_property
    def _signs(self) -> Tensor:
        first, (rows, width) = self.gradients.first, self._units[0].shape
        generator = torch.Generator().manual_seed(1)
        shape = (first + rows, width)
        bits = torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu")
        return (2 * bits[first:] - 1).to(self._units[0].device)


def normalised(vectors: Tensor) -> Tensor:
    """Return each row at norm one, or zero."""
    return (vectors / vectors.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)


def _solved(curvature: OutputCurvature, slopes: Tensor) -> Tensor:
    """Return the shortest u with Lᵢu = slopeᵢ, where there is one."""
    scale = curvature.scale.to(slopes)
    scaled = torch.where(scale > 0, slopes / scale, 0)
    if curvature.factor is None:
        return scaled
    factor = curvature.factor.to(slopes)  # Its columns are orthogonal.
    squares = factor.square().sum(1)
    return torch.where(squares > 0, torch.einsum("nab,na->nb", factor, scaled) / squares, 0)
