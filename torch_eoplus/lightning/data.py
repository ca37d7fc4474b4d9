"""A trainer's data as batches that hold each row once, and look as `training_step` sees them."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torch_eoplus.errors import InputError
from torch_eoplus.lightning.frameworks import Trainer
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.loaders import batch_source, rows_before_sharding, to_tensors
from torch_eoplus.problem.data.trees import Batch


class TrainerBatches:
    """Passes each batch through the trainer's precision plugin and batch-transfer hooks."""

    def __init__(self, trainer: Trainer, data: Any, name: str, *, given: bool) -> None:
        self.trainer, self.data, self.name = trainer, data, name
        # Reading ahead in a stream could take rows away from the training that is under way.
        self.can_peek = given or _is_indexed(data)
        layers = trainer.lightning_module.modules()
        self._float_inputs = not any(isinstance(m, nn.Embedding | nn.EmbeddingBag) for m in layers)

    def __iter__(self) -> Iterator[Batch]:
        for batch in self._source:
            # Hooks may assign into a batch, as collation gives lists, or change it in place.
            batch = list(batch) if type(batch) is tuple else batch
            batch = to_tensors(batch, self.name, self._float_inputs)
            yield self._hooked(trees.map_tensors(Tensor.clone, batch))

    @cached_property
    def _source(self) -> Iterable[Batch]:
        data = _without_padding(self.data, self.name) if _is_indexed(self.data) else self.data
        return batch_source(data, self.name, self._float_inputs)

    def _hooked(self, batch: Batch) -> Batch:
        trainer, stage = self.trainer, self.trainer.state.stage
        trainer.validating = self.name == "validation"
        trainer.training = self.name != "validation"
        try:
            batch = trainer.precision_plugin.convert_input(batch)
            batch = trainer.lightning_module._on_before_batch_transfer(batch, dataloader_idx=0)
            return trainer.strategy.batch_to_device(batch, dataloader_idx=0)
        finally:
            trainer.state.stage = stage


def training_batches(trainer: Trainer, given: Any) -> TrainerBatches:
    """Return the given rows, or else those of the trainer's training loader."""
    if given is not None:
        return TrainerBatches(trainer, given, "data", given=True)
    cut_short = isinstance(trainer.limit_train_batches, int) or trainer.max_steps != -1
    cure = "Give the callback the training rows as `data=`."
    loader = _only_loader(trainer.train_dataloader, "training", cure)
    _require_an_end(trainer, loader, cut_short or trainer.max_epochs == -1, "training", cure)
    return TrainerBatches(trainer, loader, "data", given=False)


def validation_batches(trainer: Trainer, given: Any) -> TrainerBatches | None:
    """Return the given rows, or else those of the trainer's validation loader, if it has one."""
    if given is False or (given is None and not trainer.enable_validation):
        return None
    if given is not None:
        return TrainerBatches(trainer, given, "validation", given=True)
    loop = trainer.fit_loop.epoch_loop.val_loop
    if not loop.max_batches:  # Lightning asks for the loader only when validation is first due.
        loop.setup_data()
    cure = "Give the callback held-out rows as `validation=`, or validation=False for none."
    loaders = trainer.val_dataloaders
    # Validation loaders run in turn, so one alone in a container gives plain batches.
    if isinstance(loaders, Mapping | list | tuple) and len(loaders) == 1:
        (loaders,) = loaders.values() if isinstance(loaders, Mapping) else loaders
    if isinstance(loaders, list) and not loaders:
        return None
    loader = _only_loader(loaders, "validation", cure)
    _require_an_end(trainer, loader, isinstance(trainer.limit_val_batches, int), "validation", cure)
    return TrainerBatches(trainer, loader, "validation", given=False)


def _only_loader(loaders: Any, stage: str, cure: str) -> Any:
    if isinstance(loaders, Mapping | list | tuple):
        raise InputError(
            f"The trainer has a {type(loaders).__name__} of {stage} loaders, so it is not clear "
            f"what a row is. {cure}"
        )
    if isinstance(loaders, Iterator):
        raise InputError(f"The {stage} loader is a generator, which training uses up. {cure}")
    return loaders


def _require_an_end(trainer: Trainer, loader: Any, cut_short: bool, stage: str, cure: str) -> None:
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


def _without_padding(loader: DataLoader[Any], name: str) -> DataLoader[Any]:
    """Return a copy with workers of its own, whose distributed sampler is one run of rows.

    Runs in rank order keep the rows in the order that a single process would see.
    """
    loader = copy.copy(loader)
    vars(loader).update(persistent_workers=False, _iterator=None)
    batching: Any = copy.copy(loader.batch_sampler)
    sampler: Any = loader.sampler if batching is None else getattr(batching, "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return loader
    rows = rows_before_sharding(sampler, name)
    start, stop = (len(rows) * (sampler.rank + end) // sampler.num_replicas for end in (0, 1))
    if batching is not None:
        batching.sampler, batching.drop_last = rows[start:stop], False
    vars(loader).update(sampler=rows[start:stop], batch_sampler=batching)
    return loader
