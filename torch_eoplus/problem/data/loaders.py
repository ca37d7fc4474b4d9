"""The user's data, in any accepted form, as an iterable of batches that has each row once."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import data as torch_data

from torch_eoplus.errors import EOPlusWarning, InputError, InputTypeError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.tables import as_tensor, is_table
from torch_eoplus.problem.data.trees import Batch

_DATASET_BATCH_ROWS = 256
_MOST_BATCH_ROWS = 4096
_MOST_BATCH_ELEMENTS = 2**20


def batch_rows(batch: Batch) -> int:
    """Return how many rows like those of `batch` make a batch of comfortable size."""
    width = sum(tensor[:1].numel() for tensor in trees.tensors(batch))
    return max(1, min(_MOST_BATCH_ROWS, _MOST_BATCH_ELEMENTS // max(width, 1)))


def batch_source(data: Any, name: str, float_inputs: bool) -> Iterable[Batch]:
    """Return the batches of `data`. With `float_inputs`, integer input tables become floats."""
    if type(data) is torch_data.TensorDataset:
        data = tuple(data.tensors)
    if isinstance(data, torch_data.DataLoader):
        return _each_row_once(data, name)
    if isinstance(data, torch_data.Dataset):
        return torch_data.DataLoader(data, batch_size=_DATASET_BATCH_ROWS)
    if is_table(data) or isinstance(data, Mapping) or _is_columns(data):
        return _split(to_tensors(_lists_to_tables(data, name), name, float_inputs), name)
    if isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise InputTypeError(
            f"{name} is a {type(data).__name__}. Give a tensor, an array or a pandas object, a "
            "tuple of them such as (inputs, targets), a Dataset, a DataLoader or a list of batches."
        )
    if isinstance(data, list) and len(data) == 2 and all(map(is_table, data)):
        first, second = data
        if len(first) == len(second) and first.shape[1:] != second.shape[1:]:
            raise InputTypeError(
                f"{name} is a list, which means a list of batches, but it looks like inputs and "
                "targets. Give them as a tuple: (inputs, targets)."
            )
    return data


def to_tensors(batch: Batch, name: str, float_inputs: bool) -> Batch:
    """Convert the arrays and pandas objects of a batch, and detach its tensors."""

    def convert(leaf: Any, path: str) -> Any:
        if not is_table(leaf):
            return leaf
        tensor = as_tensor(leaf, name + path)
        is_input = float_inputs and path in ("", "[0]") and not isinstance(leaf, Tensor)
        if is_input and not tensor.is_floating_point():
            return tensor.double()
        return tensor.clone() if tensor.is_inference() else tensor

    return trees.map_leaves(convert, batch)


def _is_columns(data: Any) -> bool:
    if not isinstance(data, tuple) or not data:
        return False
    return any(map(is_table, data)) or all(map(_is_numbers, data))


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, int | float) or _is_numbers(item) for item in value[:1]
    )


def _lists_to_tables(data: Any, name: str) -> Any:
    def convert(column: Any, key: Any) -> Any:
        return as_tensor(column, f"{name}[{key!r}]").numpy() if _is_numbers(column) else column

    if isinstance(data, Mapping):
        return {key: convert(column, key) for key, column in data.items()}
    if type(data) is tuple:
        return tuple(convert(column, index) for index, column in enumerate(data))
    return data


def _split(columns: Batch, name: str) -> list[Batch]:
    rows = trees.plain_rows(columns)
    if rows is None:
        shapes = ", ".join(
            f"{name}{path}: {tuple(leaf.shape) if isinstance(leaf, Tensor) else type(leaf)}"
            for path, leaf in list(trees.leaves(columns).items())[:6]
        )
        raise InputError(
            f"The parts of {name} have unequal lengths, or are not tables ({shapes}). "
            "Give each part one entry a row, along its first axis."
        )
    size = batch_rows(columns)
    return [trees.take(columns, slice(start, start + size)) for start in range(0, rows, size)]


def _each_row_once(loader: torch_data.DataLoader[Any], name: str) -> Iterable[Batch]:
    """Undo shuffling, `drop_last` and sampler padding, keeping the collation and the workers."""
    sampling = loader.batch_sampler
    if isinstance(loader.dataset, torch_data.IterableDataset):
        if loader.num_workers > 1:
            return _WatchedForRepeats(_rebuilt(loader, batch_size=loader.batch_size), name)
        return _rebuilt(loader, batch_size=loader.batch_size) if loader.drop_last else loader
    if type(sampling) is not torch_data.BatchSampler:
        _warn_of_uneven_rows(loader, sampling or loader.sampler, name)
        return loader
    if type(loader).__iter__ is not torch_data.DataLoader.__iter__:
        _warn_of_uneven_rows(loader, sampling, name)
        return loader
    return _rebuilt(loader, sampler=_rows(sampling.sampler, name), batch_size=sampling.batch_size)


def rows_before_sharding(sampler: Any, name: str) -> Sequence[Any]:
    """Return all ranks' rows of a `DistributedSampler`, without its padding."""
    # Lightning shards any other sampler by wrapping it as the dataset of a distributed one.
    wrapped = getattr(sampler.dataset, "_sampler", None)
    return range(len(sampler.dataset)) if wrapped is None else sorted(_rows(wrapped, name))


def _rows(sampler: Any, name: str) -> Any:
    if isinstance(sampler, torch_data.DistributedSampler):
        return rows_before_sharding(sampler, name)[sampler.rank :: sampler.num_replicas]
    if isinstance(sampler, torch_data.RandomSampler | torch_data.SequentialSampler):
        return range(len(sampler.data_source))
    if isinstance(sampler, torch_data.SubsetRandomSampler):
        return list(sampler.indices)
    if isinstance(sampler, torch_data.WeightedRandomSampler):
        warnings.warn(
            f"{name} draws rows with a WeightedRandomSampler. Each row is used once here, with "
            "equal weight; pass `weights=` to match the objective that training saw.",
            EOPlusWarning,
            stacklevel=2,
        )
        return range(len(sampler.weights))
    rows = list(sampler)
    _warn_of_repeats(len(rows) - len({str(row) for row in rows}), name)
    return rows


def _rebuilt(loader: torch_data.DataLoader[Any], **sampling: Any) -> Iterable[Batch]:
    return torch_data.DataLoader(
        loader.dataset,
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        **sampling,
    )


def _warn_of_uneven_rows(loader: Any, batches: Any, name: str) -> None:
    if isinstance(batches, Iterator):
        return  # Looking would use it up.
    rows = [str(leaf) for leaf in trees.leaves(list(batches)).values()]
    _warn_of_repeats(len(rows) - len(set(rows)), name)
    if getattr(batches, "drop_last", False) and len(rows) < len(loader.dataset):
        warnings.warn(
            f"The sampler of {name} drops its last rows. Set drop_last=False to use them all.",
            EOPlusWarning,
            stacklevel=2,
        )


def _warn_of_repeats(repeats: int, name: str) -> None:
    if repeats:
        warnings.warn(
            f"{name} repeats rows ({repeats} repeats seen), which then count as independent "
            "evidence. Give a loader that yields each row once; with several workers, an "
            "IterableDataset must split its rows by torch.utils.data.get_worker_info().",
            EOPlusWarning,
            stacklevel=2,
        )


class _WatchedForRepeats:
    """Warns when every worker of an `IterableDataset` yields the same rows."""

    def __init__(self, loader: Iterable[Batch], name: str) -> None:
        self.loader = loader
        self.name = name

    def __iter__(self) -> Iterator[Batch]:
        first: list[Tensor] = []
        for index, batch in enumerate(self.loader):
            if index == 0:
                first = trees.tensors(batch)
            elif index == 1 and first and all(map(torch.equal, first, trees.tensors(batch))):
                _warn_of_repeats(len(first[0]), self.name)
            yield batch
