"""Reading the best weights, and writing the corrected ones to a file of their own."""

import copy
from collections.abc import Iterator
from itertools import count
from typing import Any, cast
from weakref import proxy

from fsspec.core import url_to_fs  # type: ignore[import-untyped]
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from torch_eoplus.lightning.frameworks import ModelCheckpoint, Trainer
from torch_eoplus.lightning.optimizers import held_by
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.ranks import Ranks

TRAINING_STATE = ("optimizer_states", "lr_schedulers", "current_model_state", "averaging_state")
"""What a checkpoint holds only so that training can resume."""


def savers(trainer: Trainer) -> list[ModelCheckpoint]:
    """Return the callbacks whose `best_model_path` should name the corrected file.

    They are the first, which `ckpt_path="best"` asks, and the first that monitors a metric.
    """
    found = [c for c in trainer.checkpoint_callbacks if hasattr(c, "best_model_path")]
    candidates = cast(list[ModelCheckpoint], found)
    monitoring = [saver for saver in candidates if saver.monitor is not None]
    return list(dict.fromkeys(candidates[:1] + monitoring[:1]))


def copy_of_weights(module: nn.Module) -> dict[str, Any]:
    """Return the module's state on the CPU."""
    return trees.map_tensors(lambda tensor: tensor.to("cpu", copy=True), module.state_dict())


def load_weights(trainer: Trainer, state: dict[str, Any]) -> None:
    """Put a state into the trainer's module, as strictly as the module asks."""
    module = trainer.lightning_module
    # A save hook may leave out a part that is not trained, which the module then still holds.
    trained = held_by(trainer.optimizers) & {id(p) for p in module.parameters() if p.requires_grad}
    present = module.state_dict(keep_vars=True).items()
    state = copy.copy(state)  # It carries the layers' versions as an attribute.
    state.update({k: v for k, v in present if k not in state and id(v) not in trained})
    module.load_state_dict(state, strict=module.strict_loading)


def refresh_weights(trainer: Trainer, checkpoint: dict[str, Any]) -> None:
    """Put the module's values into a checkpoint, keeping what other hooks dropped or converted."""
    saved = checkpoint["state_dict"] = copy.copy(checkpoint["state_dict"])
    for key, value in trainer.strategy.lightning_module_state_dict().items():
        old = saved.get(key)
        is_like = isinstance(old, Tensor) and isinstance(value, Tensor) and old.shape == value.shape
        if is_like and old.is_floating_point() == value.is_floating_point():
            saved[key] = value.to(old.dtype)


def best_path(trainer: Trainer) -> str | None:
    """Return the checkpoint that is best by a monitored metric, if there is one."""
    return next((s.best_model_path for s in savers(trainer) if s.monitor is not None), "") or None


def read(trainer: Trainer, path: str, ranks: Ranks) -> dict[str, Any]:
    """Return a checkpoint on every rank. Only rank 0, which wrote it, needs the file."""
    checkpoint: dict[str, Any] = {}
    if ranks.rank == 0:
        _finish_writing(trainer)
        # The run's own file, whose hyperparameters may be any objects.
        checkpoint = trainer.strategy.load_checkpoint(path, weights_only=False)
    module = trainer.lightning_module
    # The optimizer's state is large, and only the module's own hook could want it.
    if getattr(module.on_load_checkpoint, "__qualname__", "").startswith("CheckpointHooks."):
        checkpoint = {key: value for key, value in checkpoint.items() if key not in TRAINING_STATE}
    checkpoint = ranks.broadcast(checkpoint)
    module.on_load_checkpoint(checkpoint)
    return checkpoint


def unused_path(saver: ModelCheckpoint, ranks: Ranks) -> str:
    """Return `corrected.ckpt` in the saver's folder, with a version if that name is taken."""
    path = ""
    if ranks.rank == 0:
        names = (f"corrected-v{version}" if version else "corrected" for version in count())
        paths = (saver.format_checkpoint_name({}, name) for name in names)
        path = next(path for path in paths if not url_to_fs(path)[0].exists(path))
    return ranks.broadcast(path)


def write(trainer: Trainer, path: str) -> None:
    """Save a checkpoint. Every rank must call it."""
    try:
        trainer.save_checkpoint(path, weights_only=False)
    except Exception:
        trainer.strategy.barrier()  # The others are waiting at the end of save_checkpoint.
        raise
    _finish_writing(trainer)


def announce(trainer: Trainer) -> None:
    """Let loggers that upload checkpoints see the new one."""
    for saver in savers(trainer)[:1] if trainer.is_global_zero else ():
        for logger in trainer.loggers:
            logger.after_save_checkpoint(proxy(saver))


def averaged_copies(trainer: Trainer) -> Iterator[nn.Module]:
    """Yield the copies of the module that `WeightAveraging` swaps in for validation."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        average = getattr(callback, "_average_model", None)
        if isinstance(average, AveragedModel):
            yield average.module


def _finish_writing(trainer: Trainer) -> None:
    """Wait for `AsyncCheckpointIO`, which starts its thread again when it is next needed."""
    if hasattr(trainer.strategy.checkpoint_io, "_executor"):
        trainer.strategy.checkpoint_io.teardown()
