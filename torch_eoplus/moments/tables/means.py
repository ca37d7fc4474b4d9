"""A table of means as a moment."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torch_eoplus.errors import EOPlusWarning, InputError
from torch_eoplus.moments.base import Moment
from torch_eoplus.moments.cells import CellRows, Cells
from torch_eoplus.moments.limits import check_count
from torch_eoplus.moments.tables.grouping import Grouping, Key, Margin
from torch_eoplus.moments.tables.layouts import Table
from torch_eoplus.moments.tables.uncertainty import errors_of
from torch_eoplus.problem.problem import Problem

_SAME_UNITS = 5.0
"""Means within this factor of the data's are in its units: a hundredfold slip is far outside."""


def moment_of_means(
    name: str,
    statistic: Callable[[Problem], Tensor],
    grouping: Grouping,
    errors: Table | None,
    problem: Problem,
) -> Moment:
    """Return membership·(statistic − mean), with a column for each cell that has a figure."""
    keys = _claimed_cells(grouping)
    check_count(name, len(keys))
    positions = {key: position for position, key in enumerate(keys)}
    values = statistic(problem)
    if values.shape[1] != 1:
        raise InputError(
            f"The statistic of {name} has {values.shape[1]} values a row. With `by`, give one "
            "KnownMean for each."
        )

    def membership(rows: Problem) -> tuple[Tensor, Tensor]:
        columns = grouping.on(rows).positions(positions, -1)
        return columns.clamp(min=0), columns >= 0

    figures = values.new_tensor([grouping.cells[key].figure for key in keys])
    columns, members = membership(problem)
    totals = CellRows(columns, values * members, torch.zeros_like(figures), members)
    weights = problem.rows.shares
    sums, sizes = problem.ranks.sum(torch.stack([totals.sums(weights), totals.sizes(weights)]))
    is_binary = bool(problem.rows.mean(values * (1 - values) != 0) == 0)
    unit = _unit(grouping, keys, is_binary, float(sums.abs().sum()), float(figures.abs() @ sizes))
    means = figures * unit

    def on(rows: Problem) -> CellRows:
        own, (cell, inside) = (values, (columns, members))
        if rows is not problem:
            own, (cell, inside) = statistic(rows), membership(rows)
        return CellRows(cell, inside * (own - means[cell]), torch.zeros_like(means), inside)

    covariance = None
    if errors is not None:
        covariance = (means.new_tensor(errors_of(keys, errors, grouping)) * unit * sizes) ** 2
        covariance = covariance.diag()
    variance = torch.where(is_binary & (means > 0) & (means < 1), means * (1 - means), torch.nan)

    def indicators(rows: Problem) -> Tensor:
        cell, inside = membership(rows)
        return CellRows(cell, inside.double(), torch.zeros_like(means)).dense()

    cells = Cells(tuple(map(grouping.name, keys)), means, on, indicators)
    return Moment.of_cells(name, cells, covariance, sizes * variance)


def _claimed_cells(grouping: Grouping) -> list[Key]:
    """Return the cells that have a mean, and warn of rows that are in none of them."""
    table, counts = grouping.table, grouping.home.counts
    cells = {key: entry for key, entry in grouping.cells.items() if Margin.TOTAL not in key}
    keys = [key for key, entry in cells.items() if not math.isnan(entry.figure)]
    grouping.refuse_blanks(keys, table)
    left_out = [key for key in counts if key not in cells or math.isnan(cells[key].figure)]
    if len(left_out) == len(counts):
        raise InputError(
            f"{table.name} has no figure for any cell that has rows: {grouping.names(left_out)}. "
            "Give both sides the same labels."
        )
    if left_out:
        unseen = grouping.unseen(keys)
        warnings.warn(
            f"{table.name} has no figure for {grouping.names(left_out)}, so it says nothing of "
            f"{sum(map(counts.__getitem__, left_out)):,} row(s)."
            + f" No row is in its {grouping.names(unseen)}; rename any that are the same."
            * bool(unseen),
            EOPlusWarning,
            stacklevel=2,
        )
    return keys


def _unit(grouping: Grouping, keys: list[Key], is_binary: bool, seen: float, told: float) -> float:
    """Return what a figure of 1 is in the data, given the size of the means `seen` and `told`."""
    table, cells = grouping.table.name, grouping.cells
    marked = [key for key in keys if cells[key].is_percentage]
    bare = [key for key in keys if not cells[key].is_percentage and cells[key].figure]
    if marked and bare:
        raise InputError(
            f"{table}: {grouping.name(marked[0])!r} is a percentage and "
            f"{grouping.name(bare[0])!r} is not. Write all figures in one way."
        )
    if not marked:
        above = [key for key in keys if cells[key].figure > 1]
        if is_binary and seen and above:
            raise InputError(
                f"{table} has a mean above 1 for {grouping.names(above)}, and the statistic is 0 "
                "or 1 in every row. If the figures are percentages, divide them by 100."
            )
        return 1.0
    for unit in (0.01, 1.0):
        if is_binary or told * unit / _SAME_UNITS <= seen <= told * unit * _SAME_UNITS:
            return unit
    raise InputError(
        f"{table} has percentages, such as that of {grouping.name(marked[0])!r}, and the "
        "statistic is near them neither as fractions nor as points. Give numbers in its units."
    )
