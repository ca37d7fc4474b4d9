"""The entries of one batch as tensors, with the tables that they came from kept beside them."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.errors import EOPlusError, EOPlusWarning, InputError, InputTypeError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.frames import Frame, is_frame, warn_of_crossed_indexes
from torch_eoplus.problem.data.tables import as_tensor, is_table
from torch_eoplus.problem.data.trees import Batch

Headers = dict[str, tuple[Hashable, ...]]
"""The names of the columns of each frame in a batch, by its path."""

INPUT_PATHS = ("", "[0]", *(f"[{key!r}]" for key in ("inputs", "input", "features", "x")))
TARGET_PATHS = ("[1]", *(f"[{key!r}]" for key in ("labels", "label", "targets", "target", "y")))


@dataclass(eq=False)
class Withheld:
    """Stands in a batch for a table with text or missing values, and refuses to act as numbers.

    Its columns are read by name. Its one tensor lets the batch be cut and compared like any other.
    """

    marks: Tensor

    def __init__(self, frame: Frame, path: str, fault: EOPlusError) -> None:
        self.path = path
        total = np.zeros(len(frame))
        for position in range(len(frame.names)):
            values = frame.column(position).values
            if values.dtype.kind in "biuf" and values.ndim == 1:
                total += np.nan_to_num(values, posinf=0, neginf=0)
        self.marks, self.fault = torch.from_numpy(total.view(np.int64)), (type(fault), str(fault))

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        """Say why the table is no tensor, and how its columns can be used."""
        kind, reason = self.fault
        raise kind(f"{reason} {_BY_NAME}")

    __getitem__ = __array__ = __neg__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __matmul__ = refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = refuse
    __hash__ = object.__hash__

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = [*args, *(kwargs or {}).values()]
        given += [part for value in given if isinstance(value, list | tuple) for part in value]
        next(value for value in given if isinstance(value, cls)).refuse()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Tensor, name):
            raise AttributeError(name)
        raise _NoTensorError(f"{self.fault[1]} {_BY_NAME}")


class _NoTensorError(InputTypeError, AttributeError):
    """A tensor's attribute was asked of a table that is none."""


_BY_NAME = 'Or leave it, and give the name of a column in place of a function, as in weights="w".'


@dataclass(frozen=True)
class Piece:
    """A batch of tensors, and what converting it has lost.

    Attributes:
        frames: The tables that some entries were, by their path.
        faults: By path, why some of them are withheld.
        input_dtype: That of an array of integer inputs, which is now floating.
        is_arranged: Whether the tensors' columns are in their final order, whatever the frames'.
    """

    batch: Batch
    frames: Mapping[str, Frame] = field(default_factory=dict)
    faults: Mapping[str, EOPlusError] = field(default_factory=dict)
    input_dtype: torch.dtype | None = None
    is_arranged: bool = False

    def take(self, rows: slice) -> "Piece":
        """Return some rows of a batch for which `plain_rows` holds."""
        frames = {path: frame.take(rows) for path, frame in self.frames.items()}
        return replace(self, batch=trees.take(self.batch, rows), frames=frames)

    def compact(self) -> "Piece":
        """Return a copy on the CPU, since pickling a view sends all that it is a view of."""
        return replace(self, batch=trees.map_tensors(lambda t: t.cpu().clone(), self.batch))

    def holding(self, batch: Batch) -> Batch:
        """Return a changed batch of the same rows, in a form that `as_piece` reads again."""
        return Piece(batch, self.frames, self.faults) if self.frames else batch

    def arranged(self, headers: Headers, name: str) -> "Piece":
        """Put the frames' columns in the order of `headers`, which gains those that it lacks."""

        def arrange(leaf: Any, path: str) -> Any:
            frame = self.frames.get(path)
            if frame is None or frame.is_column or not isinstance(leaf, Tensor):
                return leaf
            # Spare inputs may come bare, where the training rows' are the first of a tuple.
            place = "[0]" if path == "" and "[0]" in headers else path
            names, known = frame.names, headers.setdefault(place, frame.names)
            if names == known:
                return leaf
            is_plain = leaf.shape[1:] == (len(names),) and len(set(names)) == len(names)
            if is_plain and set(known) <= set(names):
                return leaf[:, [names.index(column) for column in known]]
            if len(names) == len(known) and _were_meant_to_match(names, known, path):
                warnings.warn(
                    f"{name}{path} has the columns {list(names)} where the training rows have "
                    f"{list(known)}, so they are matched by position. Give both the same names.",
                    EOPlusWarning,
                    stacklevel=2,
                )
            return leaf

        if self.is_arranged or not self.frames:
            return self
        return replace(self, batch=trees.map_leaves(arrange, self.batch), is_arranged=True)


def _were_meant_to_match(names: tuple[Any, ...], known: tuple[Any, ...], path: str) -> bool:
    """A teacher's predictions have names of their own, and a bare array's frame has numbers."""
    is_text = all(isinstance(column, str) for column in (*names, *known))
    return is_text and (path in INPUT_PATHS or bool(set(names) & set(known)))


def as_piece(batch: Batch, name: str, float_inputs: bool) -> Piece:
    """Convert a batch's tables, and detach its tensors. `float_inputs` floats integer inputs."""
    if isinstance(batch, Piece):
        return batch
    frames: dict[str, Frame] = {}
    faults: dict[str, EOPlusError] = {}
    integers: list[torch.dtype] = []

    def convert(leaf: Any, path: str) -> Any:
        if not isinstance(leaf, Tensor) and (is_frame(leaf) or _is_text(leaf)):
            frames[path] = frame = Frame(leaf)
            try:
                tensor = as_tensor(frame.table, name + path)
            except (InputError, InputTypeError) as fault:
                faults[path] = fault.with_traceback(None)
                return Withheld(frame, path, fault)
        elif is_table(leaf):
            tensor = as_tensor(leaf, name + path)
        else:
            return leaf
        is_input = float_inputs and path in ("", "[0]") and not isinstance(leaf, Tensor)
        if is_input and not tensor.is_floating_point():
            integers.append(tensor.dtype)
            return tensor.double()
        return tensor.clone() if tensor.is_inference() else tensor

    converted = trees.map_leaves(convert, batch)
    warn_of_crossed_indexes({name + path: frame.table for path, frame in frames.items()})
    return Piece(converted, frames, faults, next(iter(integers), None))


def _is_text(leaf: Any) -> bool:
    if not isinstance(leaf, np.ndarray) or leaf.ndim != 1:
        return False
    return leaf.dtype.kind in "UST" or (
        leaf.dtype == object and any(isinstance(v, str) for v in leaf)
    )
