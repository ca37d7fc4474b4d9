"""Arrays and pandas objects as tensors, with text and missing values refused by name."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.errors import InputError, InputTypeError, NotFiniteError


def is_pandas(value: Any) -> bool:
    """Tell a frame or a series without importing pandas."""
    return hasattr(value, "iloc") and hasattr(value, "to_numpy")


def is_table(value: Any) -> bool:
    """Tell whether `as_tensor` treats `value` as rows of numbers."""
    return isinstance(value, Tensor | np.ndarray) or is_pandas(value)


def as_tensor(value: Any, name: str) -> Tensor:
    """Convert numbers to a tensor, keeping their dtype; rows pair by position, not by index."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided and not value.is_nested:
            raise InputTypeError(f"{name} is a sparse tensor. Convert it with to_dense().")
        return value.detach()
    if value is None:
        raise InputTypeError(f"{name} is None. Give numbers.")
    if is_pandas(value):
        value = _pandas_to_numpy(value, name)
    if np.ma.is_masked(value):
        row = np.argwhere(np.ma.getmaskarray(np.ma.atleast_1d(value)))[0][0]
        raise InputError(f"{name} has a masked value in row {row}. Drop or fill such rows.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is ragged. Give every row the same length.") from error
    if array.dtype.kind == "O" and not any(isinstance(item, str | bytes) for item in array.flat):
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputTypeError(f"{name} holds objects. Convert it to numbers.") from error
    if array.dtype.kind not in "biuf":
        raise InputTypeError(
            f"{name} holds text or other non-numbers (dtype {array.dtype}). Encode it as numbers."
        )
    # Torch takes neither negative strides, foreign byte order nor read-only memory.
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))


def require_finite(values: Tensor, name: str, first_row: int = 0) -> None:
    """Refuse NaN and infinity, naming the first row that has one."""
    # The sum is the quick test, and can overflow where every value is finite.
    if not values.is_floating_point() or math.isfinite(values.sum()) or values.isfinite().all():
        return
    place = (~values.isfinite()).nonzero()[0].tolist()
    where = f" in row {first_row + place[0]}" if place else ""
    if values.ndim == 2 and values.shape[1] > 1:
        where += f", column {place[1]}"
    raise NotFiniteError(
        f"{name} is not finite{where}: {values[tuple(place)].item()}. "
        "Drop or fill missing values, and look for a division by zero or an overflow."
    )


def _pandas_to_numpy(table: Any, name: str) -> np.ndarray:
    if table.ndim == 1:
        return _column(table, name if table.name is None else f"Column {table.name!r} of {name}")
    columns = [_column(column, f"Column {label!r} of {name}") for label, column in table.items()]
    return np.stack(columns, axis=1) if columns else np.empty((len(table), 0))


def _column(column: Any, name: str) -> np.ndarray:
    missing = np.flatnonzero(column.isna().to_numpy())
    if len(missing):
        raise InputError(
            f"{name} has {len(missing)} missing value(s), the first in row {missing[0]} "
            f"(index {column.index[missing[0]]!r}). Drop or fill them."
        )
    column = column.infer_objects()
    values: np.ndarray = column.to_numpy(getattr(column.dtype, "numpy_dtype", None))
    if values.dtype.kind not in "biuf":
        raise InputTypeError(
            f"{name} holds text or other non-numbers (dtype {column.dtype}). Drop it, or encode "
            "it as numbers, for example with pandas.get_dummies."
        )
    if not np.isfinite(values).all():
        row = np.flatnonzero(~np.isfinite(values))[0]
        raise InputError(f"{name} is not finite in row {row}. Drop or fill such rows.")
    return values
