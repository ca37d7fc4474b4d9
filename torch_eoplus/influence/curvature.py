"""Curvature matrices of the mean loss, as products. Damping and weight decay are the solver's."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torch_eoplus.errors import LimitError
from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian
from torch_eoplus.problem.derivatives.jacobians.tracing import gradients
from torch_eoplus.problem.derivatives.linearization import MOST_TRACED_OUTPUTS, Linearization
from torch_eoplus.problem.derivatives.means import hessian_product
from torch_eoplus.problem.losses.output_curvature import OutputCurvature

MOST_DENSE_SIZE = 16_384
"""The side of the largest square matrix that is formed: 2 GiB in float64."""

_BAND = 256


def require_dense_size(side: int) -> None:
    """Refuse a square matrix beyond `MOST_DENSE_SIZE`."""
    if side > MOST_DENSE_SIZE:
        raise LimitError(
            f"A direct solve would form a {side:,} × {side:,} matrix; the limit is "
            f"{MOST_DENSE_SIZE:,} a side. Use solver='cg', or fewer `parameters`."
        )


def has_affordable_curvature(at: Linearization) -> bool:
    """A user's own loss over very many outputs may couple them, and be too large to examine."""
    return at.problem.loss.family is not None or at.width <= MOST_TRACED_OUTPUTS


class Curvature(ABC):
    """A symmetric p × p matrix at the θ of `linearization`."""

    def __init__(self, linearization: Linearization) -> None:
        self.linearization = linearization
        self.size = len(linearization.theta)

    @abstractmethod
    def product(self, vectors: Tensor) -> Tensor:
        """Return the matrix times each of the (r, p) vectors."""

    def diagonal(self) -> Tensor:
        """Return Gauss-Newton's diagonal, as a cheap stand-in that has the same units."""
        at = self.linearization
        output_curvature = (
            at.output_curvature
            if has_affordable_curvature(at)
            else OutputCurvature(torch.ones_like(at.slopes))
        )
        return GaussNewton(at, output_curvature).diagonal()

    @cached_property
    def matrix(self) -> Tensor:
        """The whole matrix, in float64."""
        require_dense_size(self.size)
        return self._dense()

    @property
    def is_formed(self) -> bool:
        """Whether `matrix` is already at hand."""
        return "matrix" in vars(self)

    @property
    def reaches_float64(self) -> bool:
        """Whether the products of `promoted` are precise to float64."""
        return self.linearization.theta.dtype == torch.float64

    def promoted(self) -> "Curvature":
        """Return the same matrix with products in float64, where that is possible."""
        return self

    def _dense(self) -> Tensor:
        columns = self.product(torch.diag(torch.ones_like(self.linearization.theta))).double()
        return (columns + columns.T) / 2


class GaussNewton(Curvature):
    """mean(JᵢᵀHᵢJᵢ), with Hᵢ the loss's curvature in the output unless `output_curvature` is given.

    It equals RᵀR, where the root R has a line √shareᵢ·LᵢᵀJᵢ for each output of each row.
    """

    def __init__(
        self, linearization: Linearization, output_curvature: OutputCurvature | None = None
    ) -> None:
        super().__init__(linearization)
        self.output_curvature = (
            linearization.output_curvature if output_curvature is None else output_curvature
        )
        self.weighted = self.output_curvature.weighted(linearization.problem.rows.shares)

    def product(self, vectors: Tensor) -> Tensor:
        """Return the matrix times each of the (r, p) vectors."""
        at = self.linearization
        vectors = vectors.to(at.theta.dtype)
        total = vectors.new_zeros(vectors.shape)
        for span, jacobian in at.blocks(len(vectors)):
            jacobian.pull(self.weighted[span](jacobian.push(vectors)), total)
        return at.problem.ranks.sum(total)

    @property
    def reaches_float64(self) -> bool:
        """Whether the products of `promoted` are precise to float64, as they are for kept rows."""
        at = self.linearization
        is_kept = bool(at.kept) and at.kept[-1][0].stop == len(at.outputs)
        return super().reaches_float64 or all(at.problem.ranks.gather(is_kept))

    def promoted(self) -> "GaussNewton":
        """Return the same matrix with products in float64."""
        return GaussNewton(self.linearization.promoted(), self.output_curvature)

    def root_product(self, vectors: Tensor) -> Tensor:
        """Return Rv for this rank's lines, shape (r, rows·k)."""
        return self.weighted.root_transposed(self.linearization.push(vectors)).flatten(1)

    def root_transposed_product(self, values: Tensor) -> Tensor:
        """Return Rᵀu, summed over ranks, for values of shape (r, rows·k)."""
        at = self.linearization
        cotangents = self.weighted.root(values.unflatten(1, (-1, at.width)))
        total = values.new_zeros(len(values), self.size)
        for span, jacobian in at.blocks(len(values)):
            jacobian.pull(cotangents[:, span], total)
        return at.problem.ranks.sum(total)

    def root_lines(self, lines: Tensor) -> LayeredJacobian:
        """Return the lines of R that the ranks name, each by sorted indices into its own."""
        at = self.linearization
        rows, outputs = lines // at.width, lines % at.width
        units = at.theta.new_zeros(len(lines), at.width).scatter_(1, outputs[:, None], 1)
        return at.gathered(rows, self.weighted[rows].root(units))

    def diagonal(self) -> Tensor:
        """Return the diagonal, shape (p,); a seeded estimate if a row has very many outputs."""
        at = self.linearization
        rows = torch.arange(len(at.outputs), device=at.theta.device)
        if at.width <= MOST_TRACED_OUTPUTS:
            probes = torch.diag(at.theta.new_ones(at.width))[:, None].expand(-1, len(rows), -1)
        else:
            probes = at.problem.rows.random_signs(at.width).to(at.theta)[None]
        total = torch.zeros_like(at.theta)
        for span, jacobian in at.blocks(at.width):
            for probe in probes:
                cotangents = self.weighted[span].root(probe[span])
                for block in gradients(jacobian, None, cotangents):
                    block.squares(total)
        return at.problem.ranks.sum(total)

    def _dense(self) -> Tensor:
        problem = self.linearization.problem
        total = problem.rows.shares.new_zeros(self.size, self.size)
        for span, columns in self.linearization.dense_blocks():
            root = self.output_curvature[span].root_transposed(columns.double().permute(2, 0, 1))
            root = (root * problem.rows.shares[span, None].sqrt()).flatten(1)
            # Half the work: only the lower triangle is summed, in bands.
            for start in range(0, self.size, _BAND):
                stop = start + _BAND
                total[start:stop, :stop].addmm_(root[start:stop], root[:stop].T)
        return problem.ranks.sum(total.tril_() + total.tril(-1).T)


class Hessian(Curvature):
    """The Hessian of the mean loss, which for a network is usually indefinite."""

    def product(self, vectors: Tensor) -> Tensor:
        """Return the matrix times each of the (r, p) vectors."""
        return hessian_product(self.linearization.problem, self.linearization.theta, vectors)


class GivenCurvature(Curvature):
    """The user's own estimate."""

    def __init__(self, linearization: Linearization, matrix: Tensor) -> None:
        super().__init__(linearization)
        self.matrix = matrix.to(linearization.theta.device, torch.float64)

    def product(self, vectors: Tensor) -> Tensor:
        """Return the matrix times each of the (r, p) vectors."""
        return (vectors.double() @ self.matrix).to(self.linearization.theta.dtype)
