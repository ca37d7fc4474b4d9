"""One base class for `lightning.pytorch` and `pytorch_lightning`, whichever are installed."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from torch_eoplus.errors import needs_extra

__all__ = ["Callback", "LightningModule", "ModelCheckpoint", "Trainer", "rank_zero_info"]


def _installed() -> list[ModuleType]:
    found, failures = [], []
    for name in ("lightning.pytorch", "pytorch_lightning"):
        try:
            found.append(import_module(name))
        except ImportError as error:
            failures.append(error)
    if not found:
        with needs_extra("lightning", "ControlVariateCallback"):
            raise failures[0]
    return found


if TYPE_CHECKING:
    from lightning.pytorch import Callback, LightningModule, Trainer
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.utilities import rank_zero_info
else:
    _packages = _installed()
    LightningModule, Trainer = _packages[0].LightningModule, _packages[0].Trainer
    ModelCheckpoint = _packages[0].callbacks.ModelCheckpoint
    rank_zero_info = _packages[0].utilities.rank_zero_info

    class Callback(*(package.Callback for package in _packages)):
        """The two packages' callbacks are unrelated, and each `LightningCLI` takes only its own."""
