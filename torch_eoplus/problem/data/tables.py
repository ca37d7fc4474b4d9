"""Arrays, sparse matrices and frames as tensors, with text and missing values refused by name."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_eoplus.errors import EOPlusError, InputError, InputTypeError, LimitError, NotFiniteError
from torch_eoplus.problem.data.frames import Frame, is_frame

MOST_FILLED_VALUES = 2**29
"""The size of the largest sparse matrix that is made dense at once: 4 GiB in float64."""


def is_table(value: Any) -> bool:
    """Tell whether `as_tensor` treats `value` as rows of numbers."""
    if isinstance(value, Tensor | np.ndarray):
        return True
    return not isinstance(value, str) and (sparse.issparse(value) or is_frame(value))


def check_filled_size(shape: tuple[int, ...], name: str) -> None:
    """Refuse a sparse matrix that would be too large with its zeros filled in."""
    if math.prod(shape) > MOST_FILLED_VALUES:
        raise LimitError(
            f"{name} is sparse with shape {tuple(shape)}, and is needed dense; the limit is "
            f"{MOST_FILLED_VALUES:,} values. Give fewer rows or columns."
        )


def as_tensor(value: Any, name: str) -> Tensor:
    """Convert numbers to a tensor, keeping their dtype; rows pair by position, not by index."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided and not value.is_nested:
            raise InputTypeError(f"{name} is a sparse tensor. Convert it with to_dense().")
        return value.detach()
    if value is None:
        raise InputTypeError(f"{name} is None. Give numbers.")
    if is_frame(value):
        value = Frame(value).numbers(name)
    elif sparse.issparse(value):
        check_filled_size(value.shape, name)
        value = value.toarray()
    if np.ma.is_masked(value):
        row = np.argwhere(np.ma.getmaskarray(np.ma.atleast_1d(value)))[0][0]
        raise InputError(f"{name} has a masked value in row {row}. Drop or fill such rows.")
    try:
        array = np.asarray(value)
    except EOPlusError:
        raise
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


def require_all_finite(named: Mapping[str, Tensor], first_row: int = 0) -> None:
    """Do `require_finite` for each, with one wait for the device if all is well."""
    sums = [values.sum() for values in named.values()]
    if len({total.device for total in sums}) > 1 or not math.isfinite(sum(sums)):
        for name, values in named.items():
            require_finite(values, name, first_row)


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
