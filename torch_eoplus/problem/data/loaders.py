"""The user's data, in any accepted form, as an iterable of batches that has each row once."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor
from torch.utils import data as torch_data

from torch_eoplus.errors import InputError, InputTypeError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.entries import Piece, as_piece
from torch_eoplus.problem.data.frames import Frame, is_frame, is_from
from torch_eoplus.problem.data.samplers import Ordered, each_row_once
from torch_eoplus.problem.data.tables import as_tensor, is_table
from torch_eoplus.problem.data.trees import Batch

_FABRIC = ("lightning.fabric.wrappers", "lightning_fabric.wrappers")
_DATASET_BATCH_ROWS = 256
_MOST_BATCH_ROWS = 4096
_MOST_BATCH_ELEMENTS = 2**20


def batch_rows(batch: Batch, more_elements: int = 0) -> int:
    """Return how many rows like those of `batch` make a batch of comfortable size."""
    width = more_elements + sum(tensor[:1].numel() for tensor in trees.tensors(batch))
    return max(1, min(_MOST_BATCH_ROWS, _MOST_BATCH_ELEMENTS // max(width, 1)))


def batch_source(data: Any, name: str, float_inputs: bool) -> Iterable[Batch]:
    """Return the batches of `data`, for `as_piece` to read."""
    if type(data) is torch_data.TensorDataset:
        data = tuple(data.tensors)
    if any(is_from(data, module, "_FabricDataLoader") for module in _FABRIC):
        data = data._dataloader  # The wrapper only moves batches to the device.
    if isinstance(data, torch_data.DataLoader):
        return each_row_once(data, name)
    if is_from(data, "datasets", "IterableDataset") or _has_named_parts(data):
        return _Records(data, name)
    if isinstance(data, torch_data.IterableDataset):
        return torch_data.DataLoader(data, batch_size=_DATASET_BATCH_ROWS)
    if isinstance(data, torch_data.Dataset):
        return Ordered([torch_data.DataLoader(data, batch_size=_DATASET_BATCH_ROWS)])
    parts = list(data.values()) if isinstance(data, Mapping) else data
    if isinstance(parts, list | tuple) and parts and all(map(_is_data_set, parts)):
        return _InTurn([batch_source(part, name, float_inputs) for part in parts])
    if is_table(data) or isinstance(data, Mapping) or _is_columns(data):
        return _split(_lists_to_tables(data, name), name, float_inputs)
    if isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise InputTypeError(
            f"{name} is a {type(data).__name__}. Give a tensor, an array or a data frame, a "
            "tuple of them such as (inputs, targets), a Dataset, a DataLoader or a list of batches."
        )
    if isinstance(data, list) and len(data) == 2 and all(map(is_table, data)):
        first, second = map(_shape, data)
        if first[:1] == second[:1] and first[1:] != second[1:]:
            raise InputTypeError(
                f"{name} is a list, which means a list of batches, but it looks like inputs and "
                "targets. Give them as a tuple: (inputs, targets)."
            )
    return data


def _is_data_set(value: Any) -> bool:
    return isinstance(value, torch_data.DataLoader | torch_data.Dataset)


def _has_named_parts(data: Any) -> bool:
    """A `datasets.Dataset` is a dict of columns, as training reads it, unless it has only one."""
    return is_from(data, "datasets", "Dataset") and (
        len(data.format["columns"] or data.column_names) > 1 or data.format["type"] == "custom"
    )


def _shape(table: Any) -> tuple[int, ...]:
    if not is_frame(table):
        return tuple(table.shape)
    frame = Frame(table)
    return (len(frame),) if frame.is_column else (len(frame), len(frame.names))


def _is_columns(data: Any) -> bool:
    if not isinstance(data, tuple) or not data:
        return False
    return any(map(is_table, data)) or all(map(_is_numbers, data))


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, int | float) or _is_numbers(item) for item in value[:1]
    )


def _lists_to_tables(data: Any, name: str) -> Any:
    if isinstance(data, Mapping):
        return {key: _lists_to_tables(part, f"{name}[{key!r}]") for key, part in data.items()}
    if type(data) is tuple:
        return tuple(_lists_to_tables(part, f"{name}[{i}]") for i, part in enumerate(data))
    if isinstance(data, list) and any(isinstance(item, str) for item in data):
        return np.array(data, dtype=object)
    return as_tensor(data, name).numpy() if _is_numbers(data) else data


def _split(data: Any, name: str, float_inputs: bool) -> Iterable[Batch]:
    matrices: dict[str, Any] = {}

    def set_aside(leaf: Any, path: str) -> Any:
        if not sparse.issparse(leaf):
            return leaf
        matrices[path] = leaf.tocsr()
        return as_tensor(np.empty((leaf.shape[0], 0)), name)

    whole = as_piece(trees.map_leaves(set_aside, data), name, float_inputs)
    rows = trees.plain_rows(whole.batch)
    if rows is None:
        shapes = ", ".join(
            f"{name}{path}: {tuple(leaf.shape) if isinstance(leaf, Tensor) else type(leaf)}"
            for path, leaf in list(trees.leaves(whole.batch).items())[:6]
        )
        raise InputError(
            f"The parts of {name} have unequal lengths, or are not tables ({shapes}). "
            "Give each part one entry a row, along its first axis."
        )
    size = batch_rows(whole.batch, sum(matrix.shape[-1] for matrix in matrices.values()))
    spans = [slice(start, start + size) for start in range(0, rows, size)]
    if matrices:
        return _FilledIn(whole, matrices, spans, name, float_inputs)
    return [whole.take(span) for span in spans]


@dataclass(frozen=True)
class _FilledIn:
    """Sparse matrices, made dense a batch at a time, since the whole may not fit in memory."""

    rest: Piece
    matrices: dict[str, Any]
    spans: list[slice]
    name: str
    float_inputs: bool

    def __iter__(self) -> Iterator[Piece]:
        return map(self._piece, self.spans)

    def _piece(self, rows: slice) -> Piece:
        def fill(leaf: Any, path: str) -> Any:
            return self.matrices[path][rows] if path in self.matrices else leaf

        rest = self.rest.take(rows)
        piece = as_piece(trees.map_leaves(fill, rest.batch), self.name, self.float_inputs)
        return replace(rest, batch=piece.batch, input_dtype=piece.input_dtype or rest.input_dtype)


@dataclass(frozen=True)
class _Records:
    """A data set of the `datasets` library as dict batches, in its own format or transform."""

    dataset: Any
    name: str

    def __iter__(self) -> Iterator[Batch]:
        for batch in self.dataset.iter(_DATASET_BATCH_ROWS):
            if not isinstance(batch, Mapping):
                batch = {key: batch[key] for key in Frame(batch).names}
            yield {
                key: self._entry(column, f"{self.name}[{key!r}]") for key, column in batch.items()
            }

    @staticmethod
    def _entry(column: Any, name: str) -> Any:
        """Stack numbers. Text stays a list, as a `forward` that tokenises it expects."""
        if not isinstance(column, list):
            return column
        if _is_numbers(column) or all(isinstance(row, Tensor | np.ndarray) for row in column):
            return as_tensor(column, name)
        return column


@dataclass(frozen=True)
class _InTurn:
    """Several data sets as one."""

    sources: list[Iterable[Batch]]

    def __iter__(self) -> Iterator[Batch]:
        return (batch for source in self.sources for batch in source)
