"""What each column of a known mean or share stands for, and its values without a dense matrix."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eoplus.problem.problem import Problem


@dataclass(frozen=True)
class CellRows:
    """A moment's values on this rank's rows, stored as the few entries that each row has.

    M[i, j] is the sum of `entries[i, k]` over the k with `columns[i, k] == j`, less `offset[j]`.
    A published table has one entry a row, however many cells it has. `sums`, `sizes` and `times`
    take time and memory in proportion to the entries. For anything else, walk over `dense(rows)`
    for slices of some thousand rows. No method communicates, and all results are float64.

    Attributes:
        columns: Shape (rows, s), int64.
        entries: Shape (rows, s). Zero for a row that is in no cell.
        offset: Shape (m,).
        members: Shape (rows, s): whether the row counts towards the mean in `columns[i, k]`.
            None if every row counts towards every column, as for shares.
    """

    columns: Tensor
    entries: Tensor
    offset: Tensor
    members: Tensor | None = None

    @classmethod
    def of(cls, values: Tensor, members: Tensor | None = None) -> "CellRows":
        """Wrap values that are dense already, shape (rows, m)."""
        columns = torch.arange(values.shape[1], device=values.device).expand(values.shape)
        return cls(columns, values, values.new_zeros(values.shape[1]), members)

    def dense(self, rows: slice = slice(None)) -> Tensor:
        """Return M for some rows, shape (rows, m)."""
        entries = self.entries[rows]
        return (-self.offset).repeat(len(entries), 1).scatter_add_(1, self.columns[rows], entries)

    def times(self, coefficients: Tensor) -> Tensor:
        """Return M·coefficients, shape (rows,)."""
        return (self.entries * coefficients[self.columns]).sum(1) - self.offset @ coefficients

    def sums(self, weights: Tensor) -> Tensor:
        """Return Σᵢ weightsᵢ·Mᵢ over this rank's rows, shape (m,)."""
        return self._by_column(self.entries, weights) - weights.sum() * self.offset

    def sizes(self, weights: Tensor) -> Tensor:
        """Return the weight of this rank's rows that each column is a mean over, shape (m,)."""
        if self.members is None:
            return weights.double().sum().expand(len(self.offset))
        return self._by_column(self.members, weights)

    def _by_column(self, entries: Tensor, weights: Tensor) -> Tensor:
        weighted = (entries * weights.double()[:, None]).flatten()
        return torch.zeros_like(self.offset).index_add_(0, self.columns.flatten(), weighted)


@dataclass(frozen=True)
class Cells:
    """Describes a moment whose column j is memberᵢⱼ·(statisticᵢⱼ − claimedⱼ).

    Attributes:
        labels: What a report calls each column, such as "region=North, sex=F".
        claimed: Each cell's claimed mean, or its share as a fraction, shape (m,).
        on: Returns the moment's values on a problem's rows. A call may read the data again, so
            all ranks make it together, and a caller keeps the result.
        membership: For known means: returns (rows, m), also for rows that lack the statistic.
    """

    labels: tuple[str, ...]
    claimed: Tensor
    on: Callable[[Problem], CellRows]
    membership: Callable[[Problem], Tensor] | None = None

    def observed(self, problem: Problem, weights: Tensor | None = None) -> Tensor:
        """Return each cell's own mean or share over all ranks, or NaN for a mean of no rows.

        Args:
            problem: The rows.
            weights: One for each of this rank's rows, on a scale that the ranks share. By default
                the sampling weights.
        """
        rows, weights = self.on(problem), problem.rows.shares if weights is None else weights
        sums, sizes = problem.ranks.sum(torch.stack([rows.sums(weights), rows.sizes(weights)]))
        return self.claimed + sums / sizes
