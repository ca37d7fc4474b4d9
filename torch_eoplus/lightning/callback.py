"""The callback: when to check, correct, save and take back."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Literal
from weakref import WeakKeyDictionary

import torch
from torch import nn

from torch_eoplus.correction import Correction
from torch_eoplus.corrector import ControlVariateCorrector
from torch_eoplus.errors import EOPlusWarning, InputError, InputTypeError, RankError
from torch_eoplus.lightning import checkpoints, checks, optimizers
from torch_eoplus.lightning.data import training_batches
from torch_eoplus.lightning.fitting import Fitting, ranks_of
from torch_eoplus.lightning.frameworks import Callback, LightningModule, Trainer, rank_zero_info
from torch_eoplus.lightning.handover import Handover
from torch_eoplus.lightning.outcome import Outcome
from torch_eoplus.lightning.step_watch import StepWatch
from torch_eoplus.moments.base import SideInformation
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.columns import Callback as MomentFunction
from torch_eoplus.problem.data.columns import RowValues
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.losses.row_loss import Loss

# Lets a new callback take back what an earlier one did to a module or a checkpoint callback.
_CORRECTED: WeakKeyDictionary[object, Outcome] = WeakKeyDictionary()


class ControlVariateCallback(Callback):
    """Corrects the module when training ends, and saves it as the best checkpoint.

    Mistakes in the set-up raise before the first update of the weights. A failure at the end only
    warns, and leaves the module and its checkpoints as training left them.

    Args:
        loss: What the module is trained with, as for `ControlVariateCorrector`.
        moments: The side information, as for `ControlVariateCorrector`.
        data: The training rows, in any form that `fit` takes. By default the trainer's.
        validation: Held-out rows. By default the trainer's, if it has any; `False` for none.
        start_from: "best" corrects the best checkpoint where a `ModelCheckpoint` monitors a
            metric. "last" always corrects the weights that training ended with.
        weights: `batch -> (rows,)`, or a column's name: the sampling weights that training uses.
        clusters: `batch -> (rows,)`, or a column's name: ids shared by dependent rows.
        time_ordered: Whether the data sets' rows are in time order. Loaders may shuffle them.
        check_step: Whether to compare `loss` with what `training_step` computes.
        **corrector_options: For `ControlVariateCorrector`, such as `sample`. `parameters` is by
            default those that an optimizer trains on this loss.
    """

    # LightningCLI parses and saves YAML by these annotations, trying each union in order.
    def __init__(
        self,
        loss: nn.Module | Loss,
        moments: list[SideInformation | MomentFunction] | SideInformation | MomentFunction,
        *,
        data: Any = None,
        validation: Any = None,
        start_from: Literal["best", "last"] = "best",
        weights: RowValues | None = None,
        clusters: RowValues | None = None,
        time_ordered: bool = False,
        check_step: bool = True,
        **corrector_options: Any,
    ) -> None:
        if start_from not in ("best", "last"):
            raise InputError(f"start_from is {start_from!r}. Use 'best' or 'last'.")
        if isinstance(data, Iterator) or isinstance(validation, Iterator):
            raise InputTypeError("A generator can be read only once. Give list(generator).")
        known = list(inspect.signature(ControlVariateCorrector).parameters)[3:]
        for name in corrector_options.keys() - known:
            raise InputTypeError(f"There is no option {name!r}. The corrector's are {known}.")
        corrector = ControlVariateCorrector(nn.Module(), loss, moments, **corrector_options)
        labels = {"weights": weights, "clusters": clusters}
        knows_decay = "weight_decay" in corrector_options
        self._fitting = Fitting(corrector, data, validation, labels, knows_decay, time_ordered)
        self._watch = StepWatch(self._fitting, compares=check_step and not corrector.finish)
        self._start_from = start_from
        self._outcome: Outcome | None = None
        self._error: Exception | None = None
        self._earlier: list[Outcome] = []
        self._has_trained = self._is_checked = self._is_saving_weights_only = False
        self._handover = Handover()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_fitting" not in state:  # The first release pickled its parts.
            parts = "_corrector", "_data", "_validation", "_labels", "_knows_decay"
            self._fitting = Fitting(*map(vars(self).pop, parts))
            self._watch = StepWatch(self._fitting, compares=True)

    @property
    def correction(self) -> Correction | None:
        """The correction of the last `fit`, or of the last checkpoint loaded that had one."""
        self._collect()
        return self._outcome.correction if self._outcome else None

    @property
    def checkpoint_path(self) -> str | None:
        """The file with the corrected weights, if checkpointing is on."""
        self._collect()
        return self._outcome.path if self._outcome else None

    @property
    def error(self) -> Exception | None:
        """What kept the last `fit` from correcting the module, if anything did."""
        self._collect()
        return self._error

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Refuse an unusable strategy, and move behind the callbacks that change the weights."""
        self._collect(in_worker=True)
        if stage != "fit":
            return
        checks.check_strategy(trainer)
        others = [c for c in trainer.callbacks if c is not self]  # type: ignore[attr-defined]
        if any(isinstance(other, ControlVariateCallback) for other in others):
            raise InputError(
                "Two ControlVariateCallbacks would stack their corrections. "
                "Give one of them a list with all the side information."
            )
        trainer.callbacks = [*others, self]  # type: ignore[attr-defined]
        self._has_trained = self._is_checked = False
        self._watch.reset()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Check the set-up, and take back any earlier correction."""
        data = training_batches(trainer, self._fitting.data)
        if data.can_peek and not _is_lazy(pl_module):
            self._check(trainer, data)
        if not self._fitting.knows_decay:
            optimizers.warn_of_weight_decay(trainer)
        self._take_back(trainer)
        self._has_trained = True

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        """Check a set-up that had to wait for a batch or for lazy layers, and watch the step."""
        if batch is None or _is_lazy(pl_module):
            return
        if not self._is_checked:
            data = training_batches(trainer, self._fitting.data)
            self._check(trainer, data if data.can_peek else [trees.copied(batch)])
        self._watch.begin(trainer, batch)

    def on_before_backward(
        self, trainer: Trainer, pl_module: LightningModule, loss: torch.Tensor
    ) -> None:
        """Tell the record of a watched step."""
        if self._watch.record:
            self._watch.record.begin_backward(loss)

    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Judge a watched step before it changes the weights, unless it may have more losses."""
        if self._watch.record:
            self._watch.record.end_backward()
        if pl_module.automatic_optimization:
            self._watch.judge(trainer)

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: torch.optim.Optimizer
    ) -> None:
        """Tell the record of a watched step."""
        if self._watch.record:
            self._watch.record.note_update(optimizer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Judge a watched step of manual optimization."""
        self._watch.judge(trainer)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """Leave no hooks on the module."""
        self._watch.stop()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Correct the module, which is still on its device."""
        if not trainer.fast_dev_run:  # type: ignore[attr-defined]
            self._finish(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Correct a resumed run that had no epochs left, and check that the correction stayed."""
        outcome = self._outcome or _CORRECTED.get(pl_module)
        if outcome is not None and outcome.correction.is_applied(pl_module):
            self._outcome = outcome
        elif not self._has_trained and trainer.global_step > 0:
            self._take_back(trainer)
            trainer.strategy.model_to_device()
            self._finish(trainer)
            pl_module.cpu()
        elif self._has_trained and outcome is not None:
            _warn(
                "The module's weights changed after the correction, probably in its own "
                "`on_train_end`. Move that change to a callback, so that it comes first."
            )
        if trainer.local_rank == 0:
            error = self._error and f"{type(self._error).__name__}: {self._error}"
            self._handover.send({"state": self._state(), "error": error})

    def state_dict(self) -> dict[str, Any]:
        """Return the correction, once there is one, and the parameters that it must leave."""
        self._collect()
        return self._state()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the correction, without applying it: the checkpoint's weights hold it."""
        self._outcome = Outcome.from_state_dict(state_dict) if "correction" in state_dict else None
        self._watch.untrained = state_dict.get("untrained")

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Keep an averaging callback from saving its own weights in place of the corrected."""
        if self._watch.record:
            self._watch.record.close()  # Hyperparameters may hold a module, and its hooks.
        if self._outcome is None or not self._outcome.correction.is_applied(pl_module):
            return
        checkpoints.refresh_weights(trainer, checkpoint)
        if self._is_saving_weights_only:
            for key in checkpoints.TRAINING_STATE:
                checkpoint.pop(key, None)
            checkpoint["callbacks"] = {self.state_key: self._state()}

    def _state(self) -> dict[str, Any]:
        state = self._outcome.state_dict() if self._outcome else {}
        return state | ({"untrained": self._watch.untrained} if self._watch.untrained else {})

    def _collect(self, *, in_worker: bool = False) -> None:
        message = self._handover.receive(in_worker=in_worker)
        if message is not None:
            self.load_state_dict(message["state"])
            self._error = message["error"] and RankError(f"A worker failed with {message['error']}")

    def _check(self, trainer: Trainer, data: Iterable[Batch]) -> None:
        self._is_checked = True
        self._fitting.rehearse(trainer, data)

    def _take_back(self, trainer: Trainer) -> None:
        changed = (trainer.lightning_module, *checkpoints.savers(trainer))
        known = (self._outcome, *(_CORRECTED.pop(one, None) for one in changed))
        self._earlier = [outcome for outcome in known if outcome is not None]
        self._outcome = self._error = None
        for outcome in self._earlier:
            outcome.revert(trainer)
            outcome.point_back(trainer)

    def _finish(self, trainer: Trainer) -> None:
        """Correct and save on every rank, or else change nothing on any."""
        module, ranks = trainer.lightning_module, ranks_of(trainer)
        best = checkpoints.best_path(trainer) if self._start_from == "best" else None
        trained = checkpoints.copy_of_weights(module)
        try:
            with ranks.sharing_failures():
                # Rank 0's weights in either case: batch-norm statistics differ between ranks.
                start = checkpoints.read(trainer, best, ranks) if best else {}
                weights = start["state_dict"] if best else ranks.broadcast(trained)
                checkpoints.load_weights(trainer, weights)
                if "correction" in (state := start.get("callbacks", {}).get(self.state_key, {})):
                    self._earlier.append(Outcome.from_state_dict(state))
                outcome = self._outcome = Outcome(self._fit(trainer))
                outcome.correction.apply(module)
                self._save(trainer, outcome, ranks)
        except BaseException as error:
            if self._outcome is not None:
                self._outcome.point_back(trainer)
            self._outcome = None
            checkpoints.load_weights(trainer, trained)
            if not isinstance(error, Exception):
                raise
            self._error = error
            _log(trainer, {"failed": 1.0})
            _warn(
                "The model was NOT corrected; it and its checkpoints are as training left them. "
                f"The callback's `error` holds the cause, {type(error).__name__}: {error}"
            )
            return
        _CORRECTED.update(dict.fromkeys((module, *checkpoints.savers(trainer)), outcome))
        for average in checkpoints.averaged_copies(trainer):
            average.load_state_dict(module.state_dict(), strict=False)
        saved = f" and saved it as {outcome.path}" if outcome.path else ""
        rank_zero_info(
            f"Applied {outcome.correction!r} to {best or 'the last weights'}{saved}. "
            "print(callback.correction) explains it."
        )
        _log(trainer, outcome.metrics() | {"failed": 0.0})
        checkpoints.announce(trainer)

    def _fit(self, trainer: Trainer) -> Correction:
        # A best checkpoint, or an average that was never updated, may hold an old correction.
        while self._earlier:
            self._earlier.pop().revert(trainer)
        corrector = self._fitting.corrector_for(trainer, self._watch.untrained or ())
        if self._watch.has_other_objective:
            corrector.finish = False  # It would head for the minimum of the wrong objective.
        return self._fitting.fit(trainer, corrector)

    def _save(self, trainer: Trainer, outcome: Outcome, ranks: Ranks) -> None:
        for saver in checkpoints.savers(trainer)[:1]:
            path = checkpoints.unused_path(saver, ranks)
            outcome.point_to(path, trainer)
            self._is_saving_weights_only = saver.save_weights_only
            try:
                checkpoints.write(trainer, path)
            finally:
                self._is_saving_weights_only = False


def _is_lazy(module: nn.Module) -> bool:
    return any(map(nn.parameter.is_lazy, module.parameters()))


def _log(trainer: Trainer, numbers: dict[str, float]) -> None:
    # An earlier fit of this trainer may have known a figure that this one does not.
    for name in [name for name in trainer.callback_metrics if name.startswith("eoplus/")]:
        del trainer.callback_metrics[name]
    named = {f"eoplus/{name}": value for name, value in numbers.items()}
    for name, value in named.items():
        trainer.callback_metrics[name] = torch.tensor(value, dtype=torch.float64, device="cpu")
    for logger in trainer.loggers:
        logger.log_metrics(named, step=trainer.global_step)


def _warn(message: str) -> None:
    warnings.warn(message, EOPlusWarning, stacklevel=2)
