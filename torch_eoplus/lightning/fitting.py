"""The user's corrector and options, run on a trainer's module and rows."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist

from torch_eoplus.correction import Correction
from torch_eoplus.corrector import ControlVariateCorrector
from torch_eoplus.lightning import checks, optimizers
from torch_eoplus.lightning.data import (
    Chained,
    load_validation,
    training_batches,
    validation_batches,
    warn_of_shuffled_subsets,
)
from torch_eoplus.lightning.frameworks import Trainer
from torch_eoplus.lightning.side_effects import without_trace
from torch_eoplus.problem.data.columns import RowValues
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.trees import Batch


@dataclass(frozen=True)
class Fitting:
    """The arguments of one `ControlVariateCorrector.fit`, but for what the trainer supplies.

    Attributes:
        corrector: One with the user's options, and no model yet.
        labels: `weights` and `clusters`.
        knows_decay: Whether the user gave `weight_decay`, and so has thought of penalties.
    """

    corrector: ControlVariateCorrector
    data: Any
    validation: Any
    labels: dict[str, RowValues | None]
    knows_decay: bool
    time_ordered: bool = False

    def corrector_for(self, trainer: Trainer, untrained: Iterable[str]) -> ControlVariateCorrector:
        """Return a corrector of the trainer's module, by default of the part that it trains."""
        corrector = copy.copy(self.corrector)
        corrector.model = trainer.lightning_module
        if corrector.parameters is None:
            corrector.parameters = optimizers.trained_parameters(trainer, untrained)
        return corrector

    def rehearse(self, trainer: Trainer, data: Iterable[Batch]) -> None:
        """Raise on every rank for a mistake that the first few rows of `data` show."""
        corrector = self.corrector_for(trainer, ())
        validation = validation_batches(trainer, self.validation)
        if self.time_ordered:
            warn_of_shuffled_subsets([training_batches(trainer, self.data), *validation])
        with ranks_of(trainer).sharing_failures(), self.aside(trainer):
            checks.check_module(corrector)
            held_out = [part for part in validation if part.can_peek]
            checks.rehearse(corrector, data, held_out, self.labels)

    def fit(self, trainer: Trainer, corrector: ControlVariateCorrector) -> Correction:
        """Return the correction of the weights that the module holds now."""
        checks.check_module(corrector)
        if self.validation is None:
            load_validation(trainer)
        validation = validation_batches(trainer, self.validation)
        with self.aside(trainer):
            return corrector.fit(
                training_batches(trainer, self.data),
                validation=Chained(validation) if validation else None,
                time_ordered=self.time_ordered,
                process_group=ranks_of(trainer).group,
                **self.labels,
            )

    @contextmanager
    def aside(self, trainer: Trainer) -> Iterator[None]:
        """Run the user's code at the trainer's precision, and apart from its training."""
        with (
            without_trace(trainer, self.data, self.validation),
            trainer.precision_plugin.tensor_init_context(),
        ):
            yield


def ranks_of(trainer: Trainer) -> Ranks:
    """Return the trainer's processes."""
    return Ranks(dist.group.WORLD if trainer.world_size > 1 else None, trainer.strategy.root_device)
