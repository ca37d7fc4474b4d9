"""One view of the tables of pandas, polars, Arrow and `datasets`, none of which is imported."""

import sys
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torch_eoplus.errors import EOPlusWarning, InputError, InputTypeError

_TABLES = {
    "polars": ("DataFrame", "LazyFrame"),
    "pyarrow": ("Table", "RecordBatch"),
    "datasets": ("Dataset",),
}
_COLUMNS = {"polars": ("Series",), "pyarrow": ("Array", "ChunkedArray"), "datasets": ("Column",)}


def is_from(value: Any, library: str, *classes: str) -> bool:
    """Tell an instance of a library's classes. If there is one, the library is loaded already."""
    module = sys.modules.get(library)
    return module is not None and any(isinstance(value, getattr(module, c, ())) for c in classes)


def is_pandas(value: Any) -> bool:
    """Tell a frame or a series of pandas."""
    return hasattr(value, "iloc") and hasattr(value, "to_numpy")


def is_frame(value: Any) -> bool:
    """Tell whether `Frame` reads `value` as a library's table, or as one column of it."""
    return is_pandas(value) or _is_one_of(value, _TABLES) or _is_one_of(value, _COLUMNS)


def _is_one_of(value: Any, kinds: Mapping[str, tuple[str, ...]]) -> bool:
    return any(is_from(value, library, *classes) for library, classes in kinds.items())


@dataclass(frozen=True)
class Column:
    """A column's values, which may be of any type, and the rows in which they are missing."""

    values: np.ndarray
    missing: np.ndarray
    index: Any = None

    @classmethod
    def of(cls, column: Any) -> "Column":
        """Read a library's column, an array or a list."""
        if is_pandas(column):
            column, missing = column.infer_objects(), column.isna().to_numpy()
            dtype = None if missing.any() else getattr(column.dtype, "numpy_dtype", None)
            text = dtype is not None and dtype.kind in "US"
            return cls(column.to_numpy(object if text else dtype), missing, column.index)
        if is_from(column, "polars", "Series"):
            return cls(column.to_numpy(), column.is_null().to_numpy())
        if is_from(column, "pyarrow", "Array", "ChunkedArray"):
            return cls(np.asarray(column), np.asarray(column.is_null()))
        values = np.asarray(column[:])
        missing = np.equal(values, np.array(None)) if values.dtype == object else False
        return cls(values, np.broadcast_to(missing, values.shape))

    def numbers(self, name: str, first_row: int = 0) -> np.ndarray:
        """Return one number or one vector a row, refusing text and missing values."""
        if self.missing.any():
            rows = np.argwhere(self.missing)[:, 0]
            index = "" if self.index is None else f" (index {self.index[rows[0]]!r})"
            raise InputError(
                f"{name} has {len(rows)} missing value(s), the first in row "
                f"{first_row + rows[0]}{index}. Drop or fill them."
            )
        values = self.values
        if values.dtype == object:
            values = _unboxed(values, name)
        if values.dtype.kind not in "biuf":
            raise InputTypeError(
                f"{name} holds text or other non-numbers (dtype {self.values.dtype}). Drop it, or "
                "encode it as numbers, for example with pandas.get_dummies."
            )
        if not np.isfinite(values).all():
            row = first_row + np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(f"{name} is not finite in row {row}. Drop or fill such rows.")
        return values


def _unboxed(objects: np.ndarray, name: str) -> np.ndarray:
    """Return lists of numbers as a matrix and decimals as floats, and leave other objects."""
    first = objects.flat[0] if objects.size else 0.0
    if isinstance(first, list | np.ndarray):
        try:
            stacked = np.stack(objects.tolist())
        except ValueError as error:
            raise InputError(f"{name} is ragged. Give every row the same length.") from error
        return _unboxed(stacked, name) if stacked.dtype == object else stacked
    if all(hasattr(item, "as_integer_ratio") for item in objects.flat):
        return objects.astype(np.float64)
    return objects


class Frame:
    """A table with named columns, or one column, whose values are read only when asked for."""

    def __init__(self, table: Any) -> None:
        if is_from(table, "polars", "LazyFrame"):
            table = table.collect()
        elif is_from(table, "datasets", "Dataset"):
            table = table.with_format("arrow", columns=table.format["columns"])[:]
        elif is_from(table, "datasets", "Column"):
            table = np.asarray(table[:])
        self.table = table
        self.is_column = not (table.ndim == 2 if is_pandas(table) else _is_one_of(table, _TABLES))

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def names(self) -> tuple[Hashable, ...]:
        """The columns' names. A lone column may have None."""
        if self.is_column:
            name = getattr(self.table, "name", None)
            return (None if isinstance(name, str) and not name else name,)
        is_arrow = is_from(self.table, "pyarrow", "Table", "RecordBatch")
        return tuple(self.table.column_names if is_arrow else self.table.columns)

    def column(self, position: int) -> Column:
        """Return one of the columns."""
        table = self.table
        if self.is_column:
            return Column.of(table)
        return Column.of(
            table.iloc[:, position] if is_pandas(table) else table[self.names[position]]
        )

    def take(self, rows: slice) -> "Frame":
        """Return some rows, without copying them."""
        return Frame(self.table.iloc[rows] if is_pandas(self.table) else self.table[rows])

    def numbers(self, name: str) -> np.ndarray:
        """Return shape (rows,) or (rows, columns). A column of vectors gives several columns."""
        columns = [
            self.column(position).numbers(name if label is None else f"Column {label!r} of {name}")
            for position, label in enumerate(self.names)
        ]
        if self.is_column or (len(columns) == 1 and columns[0].ndim > 1):
            return columns[0]
        return np.column_stack(columns) if columns else np.empty((len(self), 0))


def warn_of_crossed_indexes(tables: Mapping[str, Any]) -> None:
    """Warn of pandas objects that pandas itself would pair by index, and so in another way."""
    indexes = [(name, table.index) for name, table in tables.items() if is_pandas(table)]
    for place, (name, index) in enumerate(indexes):
        for other, earlier in indexes[:place]:
            if index.equals(earlier) or index.nlevels != earlier.nlevels:
                continue
            if len(index) == len(earlier) and index.isin(earlier).all():
                warnings.warn(
                    f"{other} and {name} have the same index in different orders, and their rows "
                    "are paired by position. To pair them by index, give both one order with "
                    "`.loc[other.index]`; if the positions are right, use reset_index(drop=True).",
                    EOPlusWarning,
                    stacklevel=2,
                )
                return
