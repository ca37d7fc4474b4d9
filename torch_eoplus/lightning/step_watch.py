"""Which training steps are watched, and what follows from them."""

from contextlib import suppress
from typing import Any

import torch

from torch_eoplus.corrector import ControlVariateCorrector
from torch_eoplus.errors import InputError
from torch_eoplus.lightning.data import TrainerBatches
from torch_eoplus.lightning.frameworks import Trainer
from torch_eoplus.lightning.step_record import StepRecord
from torch_eoplus.lightning.step_replay import Replay
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.columns import RowFunction
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.model.parameters import named_parameters
from torch_eoplus.problem.problem import Problem


class StepWatch:
    """Watches the first step of a `fit`, and later ones while some parameters look untrained.

    Attributes:
        record: That of the step which is under way, if it is watched.
        untrained: The parameters that every watched step kept from the callback's loss.
    """

    def __init__(self, *, refuses: bool, weights: RowFunction | None) -> None:
        self._refuses, self._weights = refuses, weights
        self.record: StepRecord | None = None
        self.reset()

    def reset(self) -> None:
        """Get ready for a new `fit`."""
        self.stop()
        self.untrained: list[str] | None = None
        self._steps = 0

    def begin(self, trainer: Trainer, batch: Any) -> None:
        """Start to record, if this step is due."""
        self._steps += 1
        # A part may be held still only for a warm-up. Doubling the gaps keeps looking cheap.
        is_last = trainer.is_last_batch and trainer.current_epoch + 1 == trainer.max_epochs
        is_last |= trainer.global_step + 1 == trainer.max_steps
        if self._steps == 1 or (self.untrained and (self._steps.bit_count() == 1 or is_last)):
            self.record = StepRecord(trainer.lightning_module, batch, trainer.strategy.root_device)

    def stop(self) -> StepRecord | None:
        """Stop recording, and return the record."""
        record, self.record = self.record, None
        if record is not None:
            record.close()
        return record

    def judge(
        self,
        record: StepRecord,
        corrector: ControlVariateCorrector,
        given: TrainerBatches | None,
        ranks: Ranks,
    ) -> None:
        """Note what the step left untrained, and refuse a first step with another objective."""
        difference, untrained = self._replay(corrector, record)
        is_refused = difference and self._refuses and self._steps == 1
        if is_refused and (given is None or _has_row_of(given, record.batch)):
            raise InputError(
                f"`training_step` does not compute the callback's loss. {difference}. "
                "Give the callback the step's loss and `weights`, and put what the step does "
                "to the batch into forward=lambda model, batch: (output, target). "
                "If the difference is meant, give check_step=False."
            )
        known = [names for names in (self.untrained, *ranks.gather(untrained)) if names is not None]
        if known:
            self.untrained = sorted(set(known[0]).intersection(*known))

    def _replay(
        self, corrector: ControlVariateCorrector, record: StepRecord
    ) -> tuple[str | None, list[str] | None]:
        # The callback need not be able to read this batch, as when it has `data` of its own. What
        # it cannot do on its own rows, the rehearsal has reported.
        with suppress(Exception):
            model = corrector.model
            problem = Problem(model, corrector.loss, [record.batch], forward=corrector.forward)
            with problem.session():
                replay = Replay(problem, record, problem.label(self._weights, "`weights`"))
                difference, ids = replay.difference(), replay.untrained()
            if ids is None:
                return difference, None
            return difference, [n for n, p in named_parameters(model).items() if id(p) in ids]
        return None, None


def _has_row_of(data: TrainerBatches, batch: Batch) -> bool:
    """Tell whether `data` holds the batch's first row. If not, it may be prepared as it should."""
    if not data.can_peek:
        return True  # It is the trainer's own.
    if not trees.plain_rows(batch):
        return False
    row = [tensor[0] for tensor in trees.tensors(batch)]
    for other in data:
        columns = trees.tensors(other)
        if trees.plain_rows(other) and [c.shape[1:] for c in columns] == [r.shape for r in row]:
            same = [
                (column == entry).reshape(len(column), -1).all(1)
                for column, entry in zip(columns, row, strict=True)
            ]
            if torch.stack(same).all(0).any():
                return True
    return False
