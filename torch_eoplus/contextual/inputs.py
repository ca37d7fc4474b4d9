"""The user's tables and options, checked and given one shape."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.arguments import require_count, require_number
from torch_eoplus.errors import InputError, InputTypeError
from torch_eoplus.problem.data.frames import Frame, is_frame
from torch_eoplus.problem.data.tables import as_tensor, check_filled_size, require_finite
from torch_eoplus.problem.model.host_float64 import float64_device
from torch_eoplus.problem.model.precision import full_precision


@dataclass(frozen=True)
class Columns:
    """The columns that a table had at `fit`; `names` is `None` unless a frame gave them."""

    count: int
    names: list[str] | None

    def read(self, table: Any, name: str) -> Tensor:
        """Return `table` as a matrix with these columns, matched by name where both have names."""
        names, order = _column_names(table), None
        if self.names is not None and names is not None and names != self.names:
            if sorted(names) != sorted(self.names) or len(set(names)) < len(names):
                missing = [column for column in self.names if column not in names]
                unknown = [column for column in names if column not in self.names]
                raise InputError(
                    f"The columns of `{name}` are not those that fit saw: missing {missing}, "
                    f"unknown {unknown}. Give exactly {self.names}."
                )
            order = [names.index(column) for column in self.names]
        values = read_matrix(table, name)
        if values.shape[1] != self.count:
            raise InputError(
                f"`{name}` has {values.shape[1]} column(s) where {self.count} are expected. Give "
                f"shape (rows, {self.count}); a single row needs shape (1, {self.count})."
            )
        return values if order is None else values[:, order]

    def paired_with(self, table: Any) -> "Columns":
        """Describe a table with a column for each of these: by name if shared, else by place."""
        names = _column_names(table)
        if self.count == 1:
            return Columns(1, None)
        if names is None or set(names) & set(self.names or ()):
            return self
        return Columns(self.count, names)

    @classmethod
    def of(cls, table: Any, values: Tensor) -> "Columns":
        """Describe `table`, which `read_matrix` turned into `values`."""
        return cls(values.shape[1], _column_names(table))


def _column_names(table: Any) -> list[str] | None:
    if not is_frame(table):
        return None
    frame = Frame(table)
    if frame.is_column and not isinstance(frame.names[0], str):
        return None
    # A column of vectors gives several columns, so that each of them can be moved with it.
    first = frame.take(slice(0, 1))
    widths = [np.size(first.column(i).values[:1].tolist()) or 1 for i in range(len(frame.names))]
    return [
        f"{name}[{index}]" if width > 1 else str(name)
        for name, width in zip(frame.names, widths, strict=True)
        for index in range(width)
    ]


def dense(table: Any, name: str) -> Any:
    """Fill in a sparse tensor, and return anything else as it is."""
    if not isinstance(table, Tensor) or table.layout == torch.strided:
        return table
    check_filled_size(table.shape, name)
    return table.to_dense()


def read_matrix(table: Any, name: str) -> Tensor:
    """Return finite numbers of shape (rows, columns), in float32 or float64."""
    if callable(table):
        raise InputTypeError(f"`{name}` is a function or model. Pass its values, one a row.")
    values = as_tensor(dense(table, f"`{name}`"), f"`{name}`")
    values = values.to(float64_device(values.device))
    if values.is_complex():
        raise InputTypeError(f"`{name}` is complex. Give real numbers.")
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] == 0:
        raise InputError(
            f"`{name}` has shape {tuple(values.shape)}. Give shape (rows,) or (rows, columns)."
        )
    require_finite(values, f"`{name}`")
    if values.dtype == torch.float64 and bool((values.abs() > 1e100).any()):
        raise InputError(f"`{name}` has values beyond 1e100, whose squares overflow. Rescale it.")
    narrow = values.is_floating_point() and values.dtype != torch.float64
    # A copy, since the caller may change the table later or have made it in inference mode.
    return values.to(torch.float32 if narrow else torch.float64, copy=True).contiguous()


def require_rows(values: Tensor, name: str, features: Tensor) -> None:
    """Refuse a table that does not have one row for each row of `features`."""
    if len(values) != len(features):
        raise InputError(
            f"`{name}` has {len(values)} rows and `features` has {len(features)}. "
            f"Give one row of `{name}` for each row of `features`."
        )


def check_count(options: object, name: str, least: int) -> None:
    """Require a whole number in a field of a frozen dataclass, and store it as a plain `int`."""
    object.__setattr__(options, name, require_count(name, getattr(options, name), least))


def check_positive(options: object, name: str) -> None:
    """Require a positive number in such a field, and store it as a plain `float`."""
    object.__setattr__(options, name, require_number(name, getattr(options, name), positive=True))


@contextmanager
def ordinary_mode() -> Iterator[None]:
    """Undo the caller's inference mode, autocast and TF32, which would spoil the solves."""
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        full_precision(torch.device("cpu")),  # Its switches for products serve every device.
        torch.autocast("cuda", enabled=False),
    ):
        yield
