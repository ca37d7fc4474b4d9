"""How many explicit moments there may be, checked before they are made."""

from contextlib import suppress

import torch

from torch_eoplus.errors import LimitError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.columns import RowValues, as_rows
from torch_eoplus.problem.problem import Problem

MOST_MOMENTS = 4096
MOST_MOMENT_VALUES = 2**28

_PROBED_ROWS = 8


def check_size(name: str, problem: Problem, columns: int) -> None:
    """Refuse more explicit moments than their dense second moment allows."""
    if (
        columns > MOST_MOMENTS
        or columns * problem.rows.count > MOST_MOMENT_VALUES * problem.ranks.size
    ):
        raise LimitError(
            f"{name} would have {columns:,} explicit moments on {problem.rows.count:,} rows; the "
            f"limits are {MOST_MOMENTS:,} moments and {MOST_MOMENT_VALUES:,} values a process. Use "
            "fewer `moments`; for built-in ones, adjustment='pooled' or fewer `parameters`."
        )


def check_count(name: str, cells: int) -> None:
    """Refuse a table with too many cells. Its values need no dense matrix, whatever the rows."""
    if cells > MOST_MOMENTS:
        raise LimitError(
            f"{name} has {cells:,} cells, and the limit is {MOST_MOMENTS:,}. Merge cells, or give "
            "the margins of a crossed table one by one."
        )


def probed_width(function: RowValues, problem: Problem) -> int:
    """Return how many values `function` gives a row, from a few rows; 0 if that does not show."""
    if isinstance(function, str):
        return 0
    batch, rows, width = next(iter(problem.batches)), problem.spans[0].stop, 0
    if trees.plain_rows(batch) == rows:
        batch, rows = trees.take(batch, slice(0, _PROBED_ROWS)), min(rows, _PROBED_ROWS)
    # The pass over all rows meets the same failure, and explains it.
    with suppress(Exception), torch.no_grad():
        width = as_rows(function(trees.copied(batch)), rows, "", problem.batches.device).shape[1]
    return max(problem.ranks.gather(width))
