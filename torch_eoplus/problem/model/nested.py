"""The tensors in whatever a model returns: tuples, mappings, dataclasses and distributions."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform


def map_parts(
    function: Callable[[Any, str], Any], whole: Any, path: str = "", rows: int | None = None
) -> Any:
    """Rebuild `whole` with `function(part, path)` for each part. Distributions then have `rows`."""

    def inner(part: Any, step: str) -> Any:
        return map_parts(function, part, path + step, rows)

    if isinstance(whole, Tensor):
        return function(whole, path)
    if isinstance(whole, tuple | list):
        parts = [inner(part, f"[{index}]") for index, part in enumerate(whole)]
        return type(whole)(*parts) if hasattr(whole, "_fields") else type(whole)(parts)
    if isinstance(whole, Mapping):
        items = copy.copy(whole) if isinstance(whole, MutableMapping) else {}
        for key in whole:  # One by one, since Hugging Face's outputs forbid `update`.
            items[key] = inner(whole[key], f"[{key!r}]")
        return items
    if isinstance(whole, Distribution | Transform):
        # Their other attributes are settings, and not results.
        held = (Tensor, Distribution, Transform, Unread, list)
        names = [name for name, value in vars(whole).items() if isinstance(value, held)]
    elif dataclasses.is_dataclass(whole) and not isinstance(whole, type):
        names = [field.name for field in dataclasses.fields(whole)]
    else:
        return function(whole, path)
    record = copy.copy(whole)
    for name in names:
        object.__setattr__(record, name, inner(getattr(whole, name), f".{name}"))
    if isinstance(record, Distribution) and rows and record.batch_shape:
        record._batch_shape = torch.Size([rows, *record.batch_shape[1:]])
    return record


def tensors_of(whole: Any) -> dict[str, Tensor]:
    """Return the tensors of `whole` by path, such as `[0].loc`."""
    found: dict[str, Any] = {}
    map_parts(lambda part, path: found.setdefault(path, part), whole)
    return {path: part for path, part in found.items() if isinstance(part, Tensor)}


def with_tensors(whole: Any, tensors: Mapping[str, Tensor], rows: int | None = None) -> Any:
    """Return a copy of `whole` that has `tensors` at their paths."""
    return map_parts(lambda part, path: tensors.get(path, part), whole, rows=rows)


class Unread:
    """Stands for a part that was not kept, so that a use of it fails rather than being stale."""

    def __bool__(self) -> bool:
        raise TypeError("only tensors are handed to the loss, so return this value as a tensor")
