"""Users' functions of a batch, evaluated to one value or one vector a row."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.arguments import explaining
from torch_eoplus.errors import InputError
from torch_eoplus.problem.data import named, trees
from torch_eoplus.problem.data.batches import Batches
from torch_eoplus.problem.data.entries import Withheld
from torch_eoplus.problem.data.tables import as_tensor, require_finite
from torch_eoplus.problem.data.trees import Batch

RowFunction = Callable[[Batch], Any]
"""`batch -> one value, or one vector, a row`."""

RowValues = RowFunction | str
"""Such a function, or the name of a column of the data."""

Callback = Callable[[nn.Module, Batch], Any]
"""`(model, batch) -> one value, or one vector, a row`."""


def as_rows(values: Any, rows: int | None, name: str, device: torch.device) -> Tensor:
    """Return what a user's function gave for one batch as shape (rows, width)."""
    tensor = values if isinstance(values, Tensor) else as_tensor(values, f"The result of {name}")
    if rows == 1 and tensor.shape[:1] != (1,):
        tensor = tensor[None]  # A bare squeeze() drops the row axis of a one-row batch.
    if tensor.ndim == 0 or len(tensor) != (rows or len(tensor)) or tensor.numel() == 0:
        raise InputError(
            f"{name} returned shape {tuple(tensor.shape)} for a batch of {rows} rows. Return one "
            f"value a row, shape ({rows},) or ({rows}, m); the corrector takes the mean itself."
            + " From a batch that is a list, take batch[0]."
            * isinstance(values, list | tuple)
        )
    return tensor.reshape(len(tensor), -1).to(device)


def per_row(function: RowValues, batches: Batches, sizes: list[int] | None, name: str) -> Tensor:
    """Evaluate a user's function on every batch, and check that it gives each row its own value."""
    if isinstance(function, str):
        column = named.numbers(batches, function, name)
        check_length(len(column), sizes, function, batches)
        return column
    parts: list[Tensor] = []
    checked = False
    with torch.no_grad():
        for index, batch in enumerate(batches):
            rows = trees.plain_rows(batch) if sizes is None else sizes[index]
            with explaining(f"On {batches.name}, {name}", partial(_how_called, batch)):
                values = function(trees.copied(batch))
            parts.append(as_rows(values, rows, name, batches.device))
            if not checked and rows == trees.plain_rows(batch) and (rows or 0) > 2:
                _check_rows_apart(function, batch, parts[-1], name)
                checked = True
    if len({part.shape[1] for part in parts}) > 1:
        raise _mixes_rows(name)
    values = torch.cat(parts)
    require_finite(values, f"The result of {name}")
    return values


def labels_of(function: RowValues, batches: Batches, name: str) -> named.Labels:
    """Return the categories, of any type, that a column or a user's function gives the rows."""
    if isinstance(function, str):
        return named.labels(batches, function, name)
    parts = []
    for piece in batches.placed_pieces():
        cure = partial(_how_called, piece.batch)
        with torch.no_grad(), explaining(f"On {batches.name}, {name}", cure):
            values = function(trees.copied(piece.batch))
            if isinstance(values, Withheld):
                frame = piece.frames[values.path]
                values = frame.column(0).values if len(frame.names) == 1 else values.refuse()
        parts.append(named.as_column(values))
    return named.factorised(parts, batches, f"The result of {name}")


def check_length(length: int, sizes: list[int] | None, column: object, batches: Batches) -> None:
    """Refuse a named column that does not have one value for each of the model's outputs."""
    if sizes is not None and length != sum(sizes):
        raise InputError(
            f"Column {column!r} of {batches.name} has {length} values, for {sum(sizes)} rows. "
            "Give it one value a row."
        )


def _check_rows_apart(function: RowFunction, batch: Batch, values: Tensor, name: str) -> None:
    count = len(values) // 2 + 1
    half = trees.copied(trees.take(batch, slice(0, count)))
    few = as_rows(function(half), count, name, values.device)
    if few.equal(values[:count]):
        return
    size = values.double().nan_to_num(0, 0, 0).abs().amax(0)
    if few.shape[1] != values.shape[1] or bool(
        ((few.double() - values[:count].double()).abs() > 2e-3 * size).any()
    ):
        raise _mixes_rows(name)


def _mixes_rows(name: str) -> InputError:
    return InputError(
        f"What {name} returns for a row depends on the other rows of its batch. Look for a mean "
        "over the batch, random numbers, a one_hot without num_classes, or an output of shape "
        "(rows, 1) broadcast against a target of shape (rows,). Return each row's own value."
    )


def _how_called(batch: Batch) -> str:
    return (
        f"It is given a whole batch, with tables as tensors ({trees.described(batch)}). Take what "
        "it needs from there, as in `lambda batch: teacher(batch[0])`, or give the name of a "
        "frame's column in place of the function."
    )
