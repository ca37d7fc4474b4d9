"""Known shares of the population in the cells of a table."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.errors import EOPlusWarning
from torch_eoplus.moments.base import Moment, MomentContext, SideInformation
from torch_eoplus.moments.cells import CellRows, Cells
from torch_eoplus.moments.limits import check_count
from torch_eoplus.moments.tables.grouping import By, Grouping, as_columns, read_labels
from torch_eoplus.moments.tables.layouts import read_table
from torch_eoplus.moments.tables.totals import Shares, as_shares, unlisted_error
from torch_eoplus.moments.tables.uncertainty import errors_of, read_errors
from torch_eoplus.problem.problem import Problem


class KnownShares(SideInformation):
    """P(a row is in a cell) = the cell's share, for each cell of a table.

    Args:
        table: Shares, percentages or counts, as a series, a dict, or a long or wide frame. It may
            have totals, suppressed cells and numbers as text.
        by: The column of the data whose values are the table's labels, or a list of columns for a
            crossed table. Each is a name, or `batch -> one label a row`.
        standard_error: The uncertainty of the figures, in their units: one number, a table with
            the same labels, or the name of a column of `table`.
        name: What reports call this source.
    """

    def __init__(
        self, table: Any, *, by: By, standard_error: Any = None, name: str | None = None
    ) -> None:
        self.by, self._name = as_columns(by), name
        self._table = read_table(table, self.by, f"The table of {self.name}", (), standard_error)
        self._errors = read_errors(standard_error, table, self._table, self.by)

    @property
    def name(self) -> str:
        """What reports call this source."""
        return self._name or super().name

    def moment(self, context: MomentContext) -> Moment:
        """Return 1{the row is in the cell} − share. Cells without a figure share one column."""
        grouping = Grouping(self._table, self.by, context.problem)
        shares = as_shares(grouping)
        positions = {key: position for position, key in enumerate(shares.known)}
        labels, fractions = list(map(grouping.name, shares.known)), list(shares.known.values())
        has_rest = bool(shares.pooled or shares.remainder)
        if has_rest:
            labels.append(" or ".join(map(grouping.name, shares.pooled)) or "the other cells")
            fractions.append(shares.remainder)
        check_count(self.name, len(labels))
        if unseen := grouping.unseen(key for key, share in shares.known.items() if share):
            warnings.warn(
                f"{self._table.name} has {sum(map(shares.known.__getitem__, unseen)):.2%} of the "
                f"population in {grouping.names(unseen)}, where the data has no rows. Merge such "
                "a cell with a similar one, or drop it if it is a subtotal.",
                EOPlusWarning,
                stacklevel=2,
            )
        claimed = context.problem.rows.shares.new_tensor(fractions)

        def on(problem: Problem) -> CellRows:
            groups = grouping.on(problem)
            if not has_rest and (
                unlisted := [key for key in groups.counts if key not in positions]
            ):
                raise unlisted_error(unlisted, grouping, problem.name)
            columns = groups.positions(positions, len(labels) - 1)
            return CellRows(columns, claimed.new_ones(columns.shape), claimed)

        variance = torch.where((claimed > 0) & (claimed < 1), claimed * (1 - claimed), torch.nan)
        covariance = self._covariance(grouping, shares, claimed)
        return Moment.of_cells(self.name, Cells(tuple(labels), claimed, on), covariance, variance)

    def rehearse(self, context: MomentContext) -> None:
        """Only read the columns, since matching the labels needs all the rows."""
        read_labels(self.by, context.problem)

    def _covariance(self, grouping: Grouping, shares: Shares, claimed: Tensor) -> Tensor | None:
        """Give the errors the correlations of a multinomial sample, since shares add up to one."""
        if self._errors is None:
            return None
        keys = list(shares.units)
        stated = dict(zip(keys, errors_of(keys, self._errors, grouping), strict=True))
        errors = torch.full_like(claimed, torch.nan)
        errors[: len(shares.known)] = claimed.new_tensor(
            [
                stated[key] * shares.units[key] if key in stated else torch.nan
                for key in shares.known
            ]
        )
        spread = (claimed * (1 - claimed)).sqrt()
        # 1/√n for a sample of n. A share that was worked out is as sure as the typical one.
        ratios = torch.where(spread > 0, errors / spread, torch.nan)
        ratios = torch.where(ratios.isnan(), ratios.nanmedian().nan_to_num(), ratios)
        multinomial = claimed.diag() - claimed.outer(claimed)
        covariance = ratios[:, None] * multinomial * ratios
        # Dividing figures by their sum takes the error of that sum out of each in proportion.
        covariance = covariance - claimed.outer(covariance.sum(0))
        return covariance - covariance.sum(1).outer(claimed)
