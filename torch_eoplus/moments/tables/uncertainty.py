"""The standard errors of a table's figures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torch_eoplus.arguments import require_number
from torch_eoplus.errors import InputError
from torch_eoplus.moments.tables.grouping import Grouping, Key
from torch_eoplus.moments.tables.layouts import Table, has_column, read_table

_NAME = "`standard_error`"


def read_errors(errors: Any, given: Any, table: Table, by: Sequence[Any]) -> Table | None:
    """Return one number, a table, or a column of the `given` table, as a table of its own."""
    if errors is None:
        return None
    if isinstance(errors, str):
        if not has_column(given, errors):
            raise InputError(
                f"{_NAME} is {errors!r}, and the table has no such column. Give a column's "
                "name, one number, or a table with the same labels."
            )
        return read_table(given, by, _NAME, [errors])
    if hasattr(errors, "__float__") and getattr(errors, "ndim", 0) == 0:
        figures = [require_number("standard_error", errors)] * len(table.entries)
    elif isinstance(errors, list | tuple | np.ndarray | Tensor):
        figures = [float(error) for error in np.ravel(errors).tolist()]
        if len(figures) != len(table.entries):
            raise InputError(
                f"{_NAME} has {len(figures)} value(s), for {len(table.entries)} cells. Give it "
                "the labels of the table."
            )
    else:
        return read_table(errors, by, _NAME, ["standard error", "se", "sem"])
    entries = (replace(e, figure=figure) for e, figure in zip(table.entries, figures, strict=True))
    return Table(_NAME, table.axes, tuple(entries))


def errors_of(keys: Sequence[Key], errors: Table, grouping: Grouping) -> list[float]:
    """Return the standard errors of some of the table's cells, in its units."""
    entries = grouping.keyed(errors)
    for key in keys:
        entry, cell = entries.get(key), grouping.name(key)
        if entry is None or not 0 <= entry.figure < math.inf:
            fault = "no figure" if entry is None or math.isnan(entry.figure) else entry.figure
            raise InputError(
                f"{_NAME} has {fault} for the cell {cell!r}. Give zero or more, or leave the cell "
                "blank in the table too."
            )
        if entry.is_percentage and not any(e.is_percentage for e in grouping.table.entries):
            raise InputError(
                f"{_NAME} is a percentage for the cell {cell!r}, whose figure is not. Give it in "
                "the figure's units; multiply a relative error by the figure."
            )
    return [entries[key].figure for key in keys]
