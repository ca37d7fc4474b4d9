"""Columns of the data by name: those of its frames, and the entries of its dict batches."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.errors import InputError, MissingKeyError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.batches import Batches
from torch_eoplus.problem.data.entries import INPUT_PATHS, TARGET_PATHS, Piece, Withheld
from torch_eoplus.problem.data.frames import Column, is_frame
from torch_eoplus.problem.data.tables import as_tensor

_MOST_LISTED = 20


@dataclass(frozen=True)
class Labels:
    """A column of categories.

    Attributes:
        codes: For each of this rank's rows, its position in `values`.
        values: The distinct values of all ranks, in one order. None stands for a missing one.
    """

    codes: Tensor
    values: list[Any]


def column_names(batches: Batches) -> list[Hashable]:
    """Return the names that the data has columns for."""
    return list(dict.fromkeys(name for name, _, _ in _entries(next(batches.pieces()))))


def numbers(batches: Batches, name: Hashable, user: str) -> Tensor:
    """Return a column of numbers in its own dtype, shape (rows, width). `user` asked for it."""
    parts, row = [], 0
    for column in _parts(batches, name, user):
        parts.append(column.numbers(f"Column {name!r} of {batches.name}", row))
        row += len(parts[-1])
    return as_tensor(np.concatenate(parts), user).reshape(row, -1).to(batches.device)


def labels(batches: Batches, name: Hashable, user: str) -> Labels:
    """Return a column of text or numbers as categories. All ranks call it together."""
    return factorised(list(_parts(batches, name, user)), batches, f"Column {name!r}")


def factorised(parts: list[Column], batches: Batches, name: str) -> Labels:
    """Return the categories of a column that is given in parts."""
    seen: dict[Any, int] = {}
    codes = []
    for column in parts:
        if column.values.shape[1:] not in ((), (1,)):
            raise InputError(f"{name} of {batches.name} has several values a row. Give one label.")
        values, places = _distinct(column)
        found = [seen.setdefault(_label(value), len(seen)) for value in values]
        codes.append(np.array(found, dtype=np.int64)[places])
    shared = list(dict.fromkeys(value for own in batches.ranks.gather(list(seen)) for value in own))
    position = {value: index for index, value in enumerate(shared)}
    renumbered = np.array([position[value] for value in seen])[np.concatenate(codes)]
    return Labels(torch.from_numpy(renumbered).to(batches.device), shared)


def _distinct(column: Column) -> tuple[Iterable[Any], np.ndarray]:
    """Return a column's distinct values, and each row's position among them."""
    values = column.values.reshape(-1)
    if values.dtype != object:
        return np.unique(values, return_inverse=True)
    # Objects of mixed types cannot be sorted, and hashing them runs no Python code for each row.
    objects = np.where(column.missing.reshape(-1), np.array(None), values).tolist()
    try:
        positions = {value: place for place, value in enumerate(dict.fromkeys(objects))}
    except TypeError as error:
        raise InputError(f"A column of labels holds lists ({error}). Give one a row.") from error
    return positions, np.fromiter(map(positions.__getitem__, objects), np.int64, len(objects))


def _label(value: Any) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        # Its shortest decimal is the 0.1 that was meant, which float32 does not hold.
        value = float(str(value)) if value.dtype.kind == "f" else value.item()
    return None if value != value else value


def _parts(batches: Batches, name: Hashable, user: str) -> Iterator[Column]:
    for piece in batches.pieces():
        found = [(_precedence(path), path, read) for n, path, read in _entries(piece) if n == name]
        if not found:
            known = list(dict.fromkeys(known for known, _, _ in _entries(piece)))
            raise MissingKeyError(
                f"{batches.name} has no column {name!r}, which {user} names; its named columns are "
                f"{known[:_MOST_LISTED]}. Put a data frame that has it into {batches.name}, as in "
                "(inputs, targets, frame), or give dict batches."
            )
        best = min(precedence for precedence, _, _ in found)
        (path, column), *rivals = ((p, read()) for rank, p, read in found if rank == best)
        for other, rival in rivals:
            if not np.array_equal(column.values.astype(str), rival.values.astype(str)):
                raise InputError(
                    f"{batches.name}{path} and {batches.name}{other} both have a column {name!r}, "
                    "with different values. Rename or drop one of them."
                )
        yield column


def _precedence(path: str) -> int:
    """What the model reads is often standardised, and a published figure is in the raw units."""
    return 2 if path in INPUT_PATHS else int(path in TARGET_PATHS)


def _entries(piece: Piece) -> Iterator[tuple[Hashable, str, Any]]:
    """Yield each column's name and path, with a function that reads it."""
    for path, frame in piece.frames.items():
        for position, name in enumerate(frame.names):
            if name is not None:
                yield name, path, partial(frame.column, position)
    for key, path, value in _keyed(piece.batch, ""):
        frame_there = piece.frames.get(path)
        if frame_there is not None and frame_there.is_column:
            yield key, path, partial(frame_there.column, 0)
        elif not isinstance(value, Mapping | Withheld):
            yield key, path, partial(as_column, value)


def _keyed(batch: Any, path: str) -> Iterator[tuple[Hashable, str, Any]]:
    if isinstance(batch, Mapping):
        for key, value in batch.items():
            yield key, f"{path}[{key!r}]", value
            yield from _keyed(value, f"{path}[{key!r}]")
    elif isinstance(batch, tuple | list) and trees.tensors(batch[:2]):
        for index, value in enumerate(batch):
            yield from _keyed(value, f"{path}[{index}]")


def as_column(value: Any) -> Column:
    """Return an entry of a batch, or a function's result, as a column."""
    if is_frame(value):
        return Column.of(value)
    if isinstance(value, Tensor):
        value = (value.float() if value.dtype == torch.bfloat16 else value).cpu().numpy()
    elif isinstance(value, list | tuple):
        value = np.array(value, dtype=object)
    return Column.of(np.atleast_1d(value))
