"""A trainer's data as batches that hold each row once, and look as `training_step` sees them."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

from torch import nn
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
)

from torch_eoplus.errors import EOPlusWarning, InputError
from torch_eoplus.lightning.frameworks import Trainer
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.entries import as_piece
from torch_eoplus.problem.data.loaders import batch_source
from torch_eoplus.problem.data.samplers import rows_before_sharding
from torch_eoplus.problem.data.trees import Batch


class TrainerBatches:
    """Passes each batch through the trainer's precision plugin and batch-transfer hooks."""

    def __init__(self, trainer: Trainer, data: Any, name: str, index: int = 0) -> None:
        self.trainer, self.data, self.name, self._index = trainer, data, name, index
        layers = trainer.lightning_module.modules()
        self._float_inputs = not any(isinstance(m, nn.Embedding | nn.EmbeddingBag) for m in layers)

    @property
    def can_peek(self) -> bool:
        """Whether reading ahead leaves the training and validation that are under way as they are.

        A stream would lose rows, and the user's own sampler or dataset may count its calls.
        """
        trainer, source = self.trainer, _origin(self.data)
        if any(source is _origin(loader) for loader in _loaders(trainer.train_dataloader)):
            return _has_plain_order(self.data) and type(source) in (TensorDataset, list, tuple)
        is_in_use = any(self.data is loader for loader in _loaders(trainer.val_dataloaders))
        return not is_in_use or _has_plain_order(self.data)

    def __iter__(self) -> Iterator[Batch]:
        for batch in self._source:
            piece = as_piece(batch, self.name, self._float_inputs)
            # Hooks may assign into a batch, as collation gives lists, or change it in place.
            batch = list(piece.batch) if type(piece.batch) is tuple else piece.batch
            yield piece.holding(self._hooked(trees.copied(batch)))

    @cached_property
    def _source(self) -> Iterable[Batch]:
        data = _in_order(self.data, self.name) if _is_indexed(self.data) else self.data
        return batch_source(data, self.name, self._float_inputs)

    def _hooked(self, batch: Batch) -> Batch:
        trainer, stage = self.trainer, self.trainer.state.stage
        trainer.validating = self.name == "validation"
        trainer.training = self.name != "validation"
        try:
            batch = trainer.precision_plugin.convert_input(batch)
            batch = trainer.lightning_module._on_before_batch_transfer(batch, self._index)
            return trainer.strategy.batch_to_device(batch, dataloader_idx=self._index)
        finally:
            trainer.state.stage = stage


@dataclass(frozen=True)
class Chained:
    """The batches of several loaders, one loader after another, on every pass."""

    parts: list[TrainerBatches]

    def __iter__(self) -> Iterator[Batch]:
        return chain.from_iterable(self.parts)


def training_batches(trainer: Trainer, given: Any) -> TrainerBatches:
    """Return the given rows, or else those of the trainer's training loader."""
    if given is not None:
        return TrainerBatches(trainer, given, "data")
    cut_short = isinstance(trainer.limit_train_batches, int) or trainer.max_steps != -1
    cure = "Give the callback the training rows as `data=`."
    loader = trainer.train_dataloader
    if isinstance(loader, Mapping | list | tuple):
        raise InputError(
            f"The trainer has a {type(loader).__name__} of training loaders, so it is not clear "
            f"what a row is. {cure}"
        )
    _require_an_end(trainer, loader, cut_short or trainer.max_epochs == -1, "training", cure)
    return TrainerBatches(trainer, loader, "data")


def validation_batches(trainer: Trainer, given: Any) -> list[TrainerBatches]:
    """Return the given rows, or else those of each validation loader that the trainer has yet."""
    if given is False or (given is None and not trainer.enable_validation):
        return []
    if given is not None:
        parts = _loaders(given)
        if not (parts and all(isinstance(part, DataLoader) for part in parts)):
            parts = [given]
        return [TrainerBatches(trainer, part, "validation", i) for i, part in enumerate(parts)]
    cure = "Give the callback held-out rows as `validation=`, or validation=False for none."
    found = []
    for index, loader in enumerate(_loaders(trainer.val_dataloaders)):
        is_limited = isinstance(trainer.limit_val_batches, int)
        _require_an_end(trainer, loader, is_limited, "validation", cure)
        found.append(TrainerBatches(trainer, loader, "validation", index))
    # One of several is often the training set, to log its loss in eval mode.
    trained_on = getattr(trainer.train_dataloader, "dataset", None)
    return [one for one in found if not _reads_all_of(one.data, trained_on)] or found


def load_validation(trainer: Trainer) -> None:
    """Ask for the validation loaders, which Lightning does only when validation is first due."""
    loop = trainer.fit_loop.epoch_loop.val_loop
    if trainer.enable_validation and not loop.max_batches:
        loop.setup_data()


def warn_of_shuffled_subsets(sources: Iterable[TrainerBatches]) -> None:
    """Warn of a `Subset` that reorders its rows, whether to shuffle them or to sort them."""
    for source in sources:
        rows = source.data.dataset if isinstance(source.data, DataLoader) else source.data
        if isinstance(rows, Subset) and list(rows.indices) != sorted(rows.indices):
            warnings.warn(
                f"The {source.name} is a Subset with unsorted indices, as random_split gives, and "
                "time_ordered=True takes their order for that of time. If it is not, sort them.",
                EOPlusWarning,
                stacklevel=2,
            )


def _loaders(container: Any) -> list[Any]:
    if isinstance(container, Mapping | list | tuple):
        parts = container.values() if isinstance(container, Mapping) else container
        return [loader for part in parts for loader in _loaders(part)]
    return [] if container is None else [container]


def _origin(data: Any) -> Any:
    """Return the dataset under any loader and subsets."""
    return _origin(data.dataset) if isinstance(data, DataLoader | Subset) else data


def _reads_all_of(loader: Any, dataset: Any) -> bool:
    """Tell whether a loader has this dataset, and no sampler that picks a part of it."""
    whole = SequentialSampler, RandomSampler, DistributedSampler
    return (
        _has_plain_order(loader) and loader.dataset is dataset and isinstance(loader.sampler, whole)
    )


def _has_plain_order(data: Any) -> bool:
    """Tell whether a loader and its samplers are torch's, whose only state is a generator."""
    if not _is_indexed(data):
        return False
    samplers = [data.sampler, data.batch_sampler]
    samplers += [getattr(sampler, "sampler", None) for sampler in samplers]
    homes = {type(part).__module__ for part in (data, *samplers)}
    return all(home == "builtins" or home.startswith("torch.") for home in homes) and not any(
        isinstance(sampler, Iterator) for sampler in samplers
    )


def _require_an_end(trainer: Trainer, loader: Any, cut_short: bool, stage: str, cure: str) -> None:
    if isinstance(loader, Iterator):
        raise InputError(f"The {stage} loader is a generator, which training uses up. {cure}")
    if not cut_short or trainer.fast_dev_run:  # type: ignore[attr-defined]
        return
    try:
        len(loader)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"The {stage} loader has no length and the trainer limits its steps, so it may never "
            f"end. {cure}"
        ) from None


def _is_indexed(data: Any) -> bool:
    return isinstance(data, DataLoader) and not isinstance(data.dataset, IterableDataset)


def _in_order(loader: DataLoader[Any], name: str) -> DataLoader[Any]:
    """Return a copy with workers of its own, whose rows are in the data set's order.

    Each rank gets one run of rows, so that ranks laid end to end give what one process would see.
    """
    loader = copy.copy(loader)
    vars(loader).update(persistent_workers=False, _iterator=None)
    batching: Any = copy.copy(loader.batch_sampler)
    sampler: Any = loader.sampler if batching is None else getattr(batching, "sampler", None)
    if isinstance(sampler, DistributedSampler):
        rows, ranks = rows_before_sharding(sampler, name), sampler.num_replicas
        rows = rows[len(rows) * sampler.rank // ranks : len(rows) * (sampler.rank + 1) // ranks]
    elif isinstance(sampler, SubsetRandomSampler):
        rows = sorted(sampler.indices)
    else:
        return loader
    if batching is not None:
        batching.sampler, batching.drop_last = rows, False
    vars(loader).update(sampler=rows, batch_sampler=batching)
    return loader
