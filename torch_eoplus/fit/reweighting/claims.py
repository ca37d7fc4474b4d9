"""All the claims about the population as one matrix, sparse where they are tables."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_eoplus.methods.explicit import ExplicitFit, FitOptions
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.moments.base import Moment
from torch_eoplus.moments.cells import CellRows
from torch_eoplus.problem.data.tables import require_finite
from torch_eoplus.problem.derivatives.row_gradients import RowGradients
from torch_eoplus.problem.problem import Problem

_DENSE_FROM = 0.2
"""The part of a matrix's entries from which dense products are the faster."""


class Claims:
    """The values Mᵢ of some moments on one problem's rows. All of it is float64, on the CPU.

    Attributes:
        shares: This rank's design weights, which sum to one over all ranks.
        sources, labels: Each column's source, and its cell there.
        claimed: Each cell's mean or share in the population.
        reference: The covariance of the claims' own errors.
        null_variance: Each column's variance where the claim fixes it, and else NaN.
    """

    def __init__(self, moments: Sequence[Moment], values: Sequence[CellRows], on: Problem) -> None:
        self.rows, self.shares = on.rows, on.rows.shares.cpu()
        none = self.shares[:0]
        self.sources: list[str] = []
        self.labels: list[str] = []
        claimed, references, variances = [none], [none.diag()], [none]
        for moment, part in zip(moments, values, strict=True):
            require_finite(part.entries, f"The moment `{moment.name}`")
            zeros, cells = none.new_zeros(len(part.offset)), moment.cells
            self.sources += [moment.name] * len(zeros)
            self.labels += cells.labels if cells else [f"column {j}" for j in range(len(zeros))]
            claimed.append(cells.claimed.to(zeros) if cells else zeros)
            reference, variance = moment.reference_covariance, moment.null_variance
            references.append(zeros.diag() if reference is None else reference.to(zeros))
            variances.append(zeros + torch.nan if variance is None else variance.to(zeros))
        self.claimed, self.null_variance = torch.cat(claimed), torch.cat(variances)
        self.reference, self._parts = torch.block_diag(*references), values
        self._offset = torch.cat([none, *(part.offset.cpu() for part in values)])
        self._entries = _joined(values, len(self.shares))

    @classmethod
    def at(cls, moments: Sequence[Moment], curvature: LocalCurvature, on: Problem) -> "Claims":
        """Return the claims on the curvature's rows, whose design weights are those of `on`.

        A moment that depends on θ is taken as it will be once the model has followed the weights.
        """

        def values(moment: Moment) -> CellRows:
            if moment.cells is not None:
                return moment.cells.on(on)
            slopes = RowGradients(curvature.at.slopes.double())
            return CellRows.of(ExplicitFit(curvature, slopes, [moment], FitOptions()).effective)

        return cls(moments, [values(moment) for moment in moments], on)

    @classmethod
    def held_out(cls, moments: Sequence[Moment], on: Problem, theta: Tensor) -> "Claims":
        """Return the claims on rows that the model does not follow."""
        values = [m.cells.on(on) if m.cells else CellRows.of(m.values(on, theta)) for m in moments]
        return cls(moments, values, on)

    def times(self, coefficients: Tensor) -> Tensor:
        """Return M·coefficients, for shape (m,) or (m, r)."""
        return torch.from_numpy(self._entries @ coefficients.numpy()) - self._offset @ coefficients

    def sums(self, weights: Tensor) -> Tensor:
        """Return Σᵢ Mᵢ·weightsᵢ over all ranks, for weights of shape (rows,) or (rows, r)."""
        own = torch.from_numpy(self._entries.T @ weights.numpy())
        return self.rows.ranks.sum(own - torch.tensordot(self._offset, weights.sum(0), 0))

    def covariance(self, weights: Tensor) -> Tensor:
        """Return Σᵢ weightsᵢ·(Mᵢ − M̄)(Mᵢ − M̄)ᵀ over all ranks, about the weighted mean M̄."""
        weighted = self._entries * weights.numpy()[:, None]
        products = self._entries.T @ weighted
        products = products.toarray() if sparse.issparse(products) else products
        total = self.rows.ranks.sum
        sums = total(torch.from_numpy(self._entries.T @ weights.numpy()))
        squares = total(torch.from_numpy(products))
        covariance = squares - sums.outer(sums) / total(weights.sum())
        varies = covariance.diagonal() > 1e-11 * squares.diagonal()  # Beyond rounding.
        return covariance * varies * varies[:, None]

    def sizes(self, weights: Tensor) -> Tensor:
        """Return the weight of the rows that each column is a mean over."""
        sizes = [part.sizes(weights.to(part.entries.device)).cpu() for part in self._parts]
        return self.rows.ranks.sum(torch.cat([self.shares[:0], *sizes]))

    @cached_property
    def counts(self) -> Tensor:
        """The number of rows that each column is a mean over."""
        return self.sizes((self.shares > 0).double())

    @cached_property
    def own_covariance(self) -> Tensor:
        """Of M, with the design weights."""
        return self.covariance(self.shares)


def _joined(parts: Sequence[CellRows], rows: int) -> Any:
    blocks = [sparse.csr_array((rows, 0))]
    for part in parts:
        entries, columns = part.entries.double().cpu().numpy(), part.columns.cpu().numpy()
        row, slot = entries.nonzero()
        shape = (rows, len(part.offset))
        blocks.append(sparse.csr_array((entries[row, slot], (row, columns[row, slot])), shape))
    matrix = sparse.hstack(blocks, format="csr")
    return matrix.toarray() if matrix.nnz >= _DENSE_FROM * np.prod(matrix.shape) else matrix
