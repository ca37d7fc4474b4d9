"""A `DataLoader` as batches that hold each row once, in the order of its data set."""

import copy
import operator
import statistics
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as torch_data

from torch_eoplus.errors import EOPlusWarning
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.frames import is_from
from torch_eoplus.problem.data.trees import Batch

_ACCELERATE = "accelerate.data_loader"


@dataclass(frozen=True)
class Ordered:
    """Batches whose order is known to be the data set's, since their rows were asked for by index.

    Attributes:
        left_out: How many of the data set's rows a sampler skipped, without a list to say which.
    """

    groups: Iterable[Iterable[Batch]]
    left_out: int = 0

    def __iter__(self) -> Iterator[Batch]:
        return (batch for group in self.groups for batch in group)


def each_row_once(loader: Any, name: str) -> Iterable[Batch]:
    """Undo shuffling, `drop_last` and samplers' padding, keeping the collation and the workers."""
    is_stream = isinstance(loader.dataset, torch_data.IterableDataset)
    # A dispatcher's stream is read by one process alone, which hands out the batches.
    if is_stream and is_from(loader, _ACCELERATE, "DataLoaderDispatcher"):
        return loader
    if is_from(loader, _ACCELERATE, "DataLoaderAdapter"):
        loader = loader.base_dataloader
    if is_stream:
        return _stream(loader, name)
    is_batched = loader.batch_sampler is not None
    sampler = loader.batch_sampler if is_batched else loader.sampler
    sampler = list(sampler) if isinstance(sampler, Iterator) else sampler
    if is_batched or _draws_batches(sampler):
        keys, left_out = _batches(sampler, len(loader.dataset), name)
    else:
        keys, left_out = _rows(sampler, len(loader.dataset), name)
    sampling = {"batch_sampler" if is_batched else "sampler": keys}
    if type(loader).__iter__ is not torch_data.DataLoader.__iter__:
        # Its own __iter__ may change the batches, so it runs, on a copy with the new order.
        loader = copy.copy(loader)
        vars(loader).update(sampling, persistent_workers=False, _iterator=None, in_order=True)
        return loader
    collate = _Collation(loader.collate_fn, is_batched and not _is_plain(sampler))
    size = 1 if is_batched else None
    return Ordered(_rebuilt(loader, loader.dataset, collate, batch_size=size, **sampling), left_out)


def rows_before_sharding(sampler: Any, name: str) -> Sequence[Any]:
    """Return all ranks' rows of a `DistributedSampler`, without its padding."""
    # Lightning shards any other sampler by wrapping it as the dataset of a distributed one.
    wrapped = getattr(sampler.dataset, "_sampler", None)
    return range(len(sampler.dataset)) if wrapped is None else sorted(_rows(wrapped, 0, name)[0])


def _draws_batches(sampler: Any) -> bool:
    """Tell a sampler that asks a data set for many rows at once, under batch_size=None."""
    if isinstance(sampler, torch_data.RandomSampler | torch_data.DistributedSampler):
        return False  # Looking would draw from the generator that training shuffles with.
    if isinstance(sampler, torch_data.BatchSampler):
        return True
    first = next(iter(sampler), None)
    return isinstance(first, list | np.ndarray | Tensor) and np.ndim(first) == 1


def _is_plain(batches: Any) -> bool:
    return type(batches).__iter__ is torch_data.BatchSampler.__iter__


def _batches(batches: Any, count: int, name: str) -> tuple[Sequence[Any], int]:
    """Return lists of rows in order, and how many of the `count` rows they leave out unsaid."""
    if is_from(batches, _ACCELERATE, "SkipBatchSampler"):
        return _batches(batches.batch_sampler, count, name)
    if is_from(batches, _ACCELERATE, "BatchSamplerShard"):
        whole, left_out = _batches(batches.batch_sampler, count, name)
        rows, size = [row for batch in whole for row in batch], max(map(len, whole), default=1)
        start, stop = (
            len(rows) * (batches.process_index + end) // batches.num_processes for end in (0, 1)
        )
        size //= batches.num_processes if batches.split_batches else 1
        return _cut(rows[start:stop], max(size, 1)), left_out
    if _is_plain(batches):
        ordered, left_out = _rows(batches.sampler, count, name)
        return _cut(ordered, batches.batch_size), left_out
    drawn = [list(batch) for batch in batches]
    ordered, left_out = _rows((row for batch in drawn for row in batch), count, name)
    if left_out and getattr(batches, "drop_last", False):
        warnings.warn(
            f"The sampler of {name} drops its last rows. Set drop_last=False to use them all.",
            EOPlusWarning,
            stacklevel=2,
        )
    if ordered == [_key(row) for batch in drawn for row in batch]:
        return drawn, left_out
    return _cut(ordered, statistics.median_high(map(len, drawn))), left_out


def _rows(sampler: Any, count: int, name: str) -> tuple[Sequence[Any], int]:
    """Return a sampler's rows in order, and how many of the `count` rows it leaves out unsaid."""
    if isinstance(sampler, torch_data.DistributedSampler):
        return rows_before_sharding(sampler, name)[sampler.rank :: sampler.num_replicas], 0
    if isinstance(sampler, torch_data.RandomSampler | torch_data.SequentialSampler):
        return range(len(sampler.data_source)), 0
    if isinstance(sampler, torch_data.WeightedRandomSampler):
        warnings.warn(
            f"{name} draws rows with a WeightedRandomSampler. Each row is used once here, with "
            "equal weight; pass `weights=` to match the objective that training saw.",
            EOPlusWarning,
            stacklevel=2,
        )
        return range(len(sampler.weights)), 0
    listed = sampler.indices if isinstance(sampler, torch_data.SubsetRandomSampler) else sampler
    rows = list(map(_key, listed))
    distinct = len(set(map(str, rows)))
    _warn_of_repeats(len(rows) - distinct, name)
    # A list of some of the rows numbers them itself, as it would in a Subset.
    if distinct < count and isinstance(listed, Sequence | np.ndarray | Tensor):
        return rows, 0
    if not all(isinstance(row, int) for row in rows):
        return rows, 0
    return sorted(rows), max(count - distinct, 0)


def _key(row: Any) -> Any:
    is_index = hasattr(row, "__index__") and getattr(row, "ndim", 0) == 0
    return operator.index(row) if is_index else row


def _cut(rows: Sequence[Any], size: int) -> list[list[Any]]:
    return [list(rows[start : start + size]) for start in range(0, len(rows), size)]


@dataclass(frozen=True)
class _Collation:
    """Gives a list of batches: one, or one a row if a sampler had kept unlike rows apart."""

    collate: Callable[[Any], Batch]
    is_regrouped: bool

    def __call__(self, rows: Any) -> list[Batch]:
        try:
            return [self.collate(rows)]
        except (RuntimeError, ValueError):
            if not self.is_regrouped:
                raise
            return [self.collate([row]) for row in rows]


def _stream(loader: Any, name: str) -> Iterable[Batch]:
    dataset = loader.dataset
    if is_from(dataset, _ACCELERATE, "IterableDatasetShard"):
        dataset = _Share(dataset.dataset, dataset.process_index, dataset.num_processes)
    elif loader.num_workers <= 1 and not loader.drop_last:
        return loader
    rebuilt = _rebuilt(loader, dataset, loader.collate_fn, batch_size=loader.batch_size)
    return _WatchedForRepeats(rebuilt, name) if loader.num_workers > 1 else rebuilt


class _Share(torch_data.IterableDataset[Any]):
    """One process's rows of a stream, without the repeats that even out Accelerate's shards."""

    def __init__(self, rows: Iterable[Any], rank: int, size: int) -> None:
        self.rows, self.rank, self.size = rows, rank, size

    def __iter__(self) -> Iterator[Any]:
        return islice(self.rows, self.rank, None, self.size)


def _rebuilt(loader: Any, dataset: Any, collate: Any, **sampling: Any) -> Iterable[Any]:
    return torch_data.DataLoader(
        dataset,
        collate_fn=collate,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        **sampling,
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
