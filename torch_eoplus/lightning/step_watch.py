"""Which training steps are watched, and what follows from them."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.corrector import ControlVariateCorrector
from torch_eoplus.errors import EOPlusWarning, InputError
from torch_eoplus.lightning.data import training_batches
from torch_eoplus.lightning.fitting import Fitting, ranks_of
from torch_eoplus.lightning.frameworks import Trainer
from torch_eoplus.lightning.step_record import StepRecord
from torch_eoplus.lightning.step_replay import Replay
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.entries import as_piece
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.model.parameters import named_parameters
from torch_eoplus.problem.problem import Problem

_OTHER_LOSS = (
    "`training_step` does not compute the callback's loss. {}. Give the callback the step's loss "
    "and `weights`, and put what the step does to the batch into "
    "forward=lambda model, batch: (output, target)."
)
_OTHER_TERM = (
    "`training_step` also trains {} on a term that the callback's loss lacks, such as a penalty or "
    "a second task. Give the callback that penalty as `weight_decay`, or `parameters` that only "
    "its own loss trains."
)
_IF_MEANT = "If the difference is meant, give check_step=False."


@dataclass(frozen=True)
class _Seen:
    """What one step showed on one rank: two messages, and names of parameters."""

    other_loss: str | None = None
    other_term: str | None = None
    untrained: list[str] | None = None


class StepWatch:
    """Watches steps 1, 2, 4, 8, ... of a `fit` and its last, while they have something to tell.

    The first is not enough. A part may be held still only for a warm-up, and an untrained model's
    loss has nearly the same slope for a doubled target or smoothed labels.

    Attributes:
        record: That of the step which is under way, if it is watched.
        untrained: The parameters that every watched step kept from the callback's loss.
        has_other_objective: Whether a step showed that training does not minimise that loss alone.
    """

    def __init__(self, fitting: Fitting, *, compares: bool) -> None:
        self._fitting, self._compares = fitting, compares
        self.record: StepRecord | None = None
        self.reset()

    def reset(self) -> None:
        """Get ready for a new `fit`."""
        self.stop()
        self.untrained: list[str] | None = None
        self.has_other_objective = False
        self._steps = 0

    def begin(self, trainer: Trainer, batch: Any) -> None:
        """Start to record, if this step is due."""
        self._steps += 1
        is_last = trainer.is_last_batch and trainer.current_epoch + 1 == trainer.max_epochs
        is_last |= trainer.global_step + 1 == trainer.max_steps
        has_question = self._steps == 1 or self.untrained or self._is_comparing
        if has_question and (self._steps.bit_count() == 1 or is_last):
            self.record = StepRecord(trainer.lightning_module, batch, trainer.strategy.root_device)

    def stop(self) -> StepRecord | None:
        """Stop recording, and return the record."""
        record, self.record = self.record, None
        if record is not None:
            record.close()
        return record

    def judge(self, trainer: Trainer) -> None:
        """End any record. Another loss is refused in the first step, when no work is lost yet."""
        record, ranks = self.stop(), ranks_of(trainer)
        if record is None:
            return
        with ranks.sharing_failures(), self._fitting.aside(trainer):
            own = self._look(trainer, record)
            if own.other_loss and self._steps == 1:
                raise InputError(f"{own.other_loss} {_IF_MEANT}")
            seen = ranks.gather(own)
        lists = (self.untrained, *(one.untrained for one in seen))
        if known := [set(names) for names in lists if names is not None]:
            self.untrained = sorted(set.intersection(*known))
        if doubts := [text for one in seen if (text := one.other_loss or one.other_term)]:
            self.has_other_objective = True
            warnings.warn(f"{doubts[0]} {_IF_MEANT}", EOPlusWarning, stacklevel=2)

    @property
    def _is_comparing(self) -> bool:
        return self._compares and not self.has_other_objective

    def _look(self, trainer: Trainer, record: StepRecord) -> _Seen:
        corrector = self._fitting.corrector_for(trainer, self.untrained or ())
        replay = self._replay(corrector, record)
        if replay is None:
            return _Seen()
        everything = named_parameters(corrector.model)
        untrained = None if replay.untrained is None else _names(everything, replay.untrained)
        if not self._is_comparing:
            return _Seen(untrained=untrained)
        other_loss = other_term = None
        if replay.difference and self._reads_rows_of(trainer, record.batch):
            other_loss = _OTHER_LOSS.format(replay.difference)
        shared = _names(everything, replay.on_other_terms - (replay.untrained or set()))
        if shared and not self._fitting.knows_decay:
            other_term = _OTHER_TERM.format(shared[0])
        return _Seen(other_loss, other_term, untrained)

    def _replay(self, corrector: ControlVariateCorrector, record: StepRecord) -> Replay | None:
        # The callback need not be able to read this batch, as when it has `data` of its own. What
        # it cannot do on its own rows, the rehearsal has reported.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            problem = Problem(
                corrector.model,
                corrector.loss,
                [record.batch],
                parameters=corrector.parameters,
                forward=corrector.forward,
            )
            with problem.session():
                return Replay(problem, record, self._fitting.labels["weights"])
        return None

    def _reads_rows_of(self, trainer: Trainer, batch: Batch) -> bool:
        """Tell whether the callback's rows hold the batch's first. If not, they may be prepared."""
        if self._fitting.data is None:
            return True
        data = training_batches(trainer, self._fitting.data)
        if not data.can_peek:
            return True  # It is the trainer's own.
        row = {path: column[0] for path, column in _columns(batch).items()}
        return any(_holds(_columns(as_piece(other, "data", False).batch), row) for other in data)


def _names(parameters: dict[str, Any], ids: set[int]) -> list[str]:
    return [name for name, parameter in parameters.items() if id(parameter) in ids]


def _columns(batch: Batch) -> dict[str, Tensor]:
    leaves = trees.leaves(batch).items()
    return {path: leaf for path, leaf in leaves if isinstance(leaf, Tensor) and leaf.ndim}


def _holds(columns: dict[str, Tensor], row: dict[str, Tensor]) -> bool:
    """Tell whether some row of `columns` equals `row` in all the entries that both have."""
    pairs = [(columns[path], entry) for path, entry in row.items() if path in columns]
    if len({len(column) for column, _ in pairs}) != 1:
        return False
    if any(column.shape[1:] != entry.shape for column, entry in pairs):
        return False
    same = [(column.to(entry) == entry).reshape(len(column), -1).all(1) for column, entry in pairs]
    return bool(torch.stack(same).all(0).any())
