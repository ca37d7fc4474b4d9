"""Operations on one batch: a tensor, or tensors nested in tuples, lists and mappings."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

Batch = Any


def map_leaves(function: Callable[[Any, str], Any], batch: Batch, path: str = "") -> Batch:
    """Rebuild `batch` with `function(leaf, path)` in place of each leaf, keeping its containers."""
    if isinstance(batch, Tensor):
        return function(batch, path)
    if isinstance(batch, Mapping):
        items = {key: map_leaves(function, batch[key], f"{path}[{key!r}]") for key in batch}
        if not isinstance(batch, MutableMapping):
            return items
        rebuilt = copy.copy(batch)
        rebuilt.update(items)
        return rebuilt
    if isinstance(batch, tuple | list):
        parts = [map_leaves(function, part, f"{path}[{i}]") for i, part in enumerate(batch)]
        return type(batch)(*parts) if hasattr(batch, "_fields") else type(batch)(parts)
    if dataclasses.is_dataclass(batch) and not isinstance(batch, type):
        record = copy.copy(batch)
        for field in dataclasses.fields(batch):
            value = map_leaves(function, getattr(batch, field.name), f"{path}.{field.name}")
            object.__setattr__(record, field.name, value)
        return record
    return function(batch, path)


def map_tensors(function: Callable[[Tensor], Any], batch: Batch) -> Batch:
    """Apply `function` to the tensors of `batch`, and keep its other leaves."""
    return map_leaves(lambda leaf, _: function(leaf) if isinstance(leaf, Tensor) else leaf, batch)


def copied(batch: Batch) -> Batch:
    """Return a batch that users' code may write into without changing the data."""
    return map_tensors(Tensor.clone, batch)


def described(batch: Batch) -> str:
    """Return the layout of a batch, for an error message."""
    parts = [
        f"batch{path}: {str(leaf.dtype).removeprefix('torch.')} {tuple(leaf.shape)}"
        if isinstance(leaf, Tensor)
        else f"batch{path}: {type(leaf).__name__}"
        for path, leaf in leaves(batch).items()
    ]
    return ", ".join(parts[:6] + ["..."] * (len(parts) > 6))


def leaves(batch: Batch) -> dict[str, Any]:
    """Return the leaves of `batch` by path, such as `[0]` or `['labels']`."""
    found: dict[str, Any] = {}
    map_leaves(lambda leaf, path: found.setdefault(path, leaf), batch)
    return found


def tensors(batch: Batch) -> list[Tensor]:
    """Return the tensors of `batch`."""
    return [leaf for leaf in leaves(batch).values() if isinstance(leaf, Tensor)]


def plain_rows(batch: Batch) -> int | None:
    """Return the number of rows if every leaf is a tensor with that many, so that it can be cut."""
    lengths = {
        len(leaf) if isinstance(leaf, Tensor) and leaf.ndim else None
        for leaf in leaves(batch).values()
    }
    return lengths.pop() if len(lengths) == 1 else None


def take(batch: Batch, rows: slice | Tensor) -> Batch:
    """Return some rows of a batch for which `plain_rows` holds."""
    return map_tensors(lambda tensor: tensor[rows], batch)


def concatenate(batches: Sequence[Batch]) -> Batch:
    """Join batches of one structure, for which `plain_rows` holds."""
    columns: Iterator[Any] = zip(*map(tensors, batches), strict=True)
    return map_tensors(lambda _: torch.cat(next(columns)), batches[0])
