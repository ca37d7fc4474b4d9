"""A small Lightning set-up, and the plain corrector to hold the callback against."""

import copy
from pathlib import Path

import lightning.pytorch as pl
import torch
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import nn

import torch_eoplus as eo
from tests.lightning.steps import LOSS, TRAIN, Steps
from tests.scenarios import KNOWN
from torch_eoplus.lightning import ControlVariateCallback

ONE_STEP = eo.Analytic(steps=1)
"""Leaves unfinished training alone, so that the result depends on the weights it starts from."""


class Regressor(Steps, pl.LightningModule):
    def __init__(self, net=None):
        super().__init__()
        self.build(net)


def callback(moments=KNOWN, **options):
    defaults = {"method": ONE_STEP, "validation": False}
    return ControlVariateCallback(LOSS, moments, **{**defaults, **options})


def trainer(folder, *callbacks, package=pl, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    defaults = {"max_epochs": 3, "precision": "64-true", "accelerator": "cpu", **quiet}
    options = {**defaults, "num_sanity_val_steps": 0, **options}
    return package.Trainer(default_root_dir=folder, callbacks=list(callbacks), **options)


def weights(source):
    """Return a copy of the state of a module, or of a checkpoint file."""
    if isinstance(source, nn.Module):
        return copy.deepcopy(dict(source.state_dict()))
    return dict(torch.load(source, weights_only=True)["state_dict"])


def plainly_corrected(
    state, data=TRAIN, validation=None, net=None, method=ONE_STEP, time_ordered=False, **options
):
    model = Regressor(net=net)
    model.load_state_dict(state)
    corrector = eo.ControlVariateCorrector(model, LOSS, KNOWN, method=method, **options)
    correction = corrector.fit(data, validation=validation, time_ordered=time_ordered)
    assert max(shift.abs().max() for shift in correction.shift.values()) > 1e-3
    correction.apply(model)
    return weights(model)


def assert_same(found, expected, tolerance=1e-10):
    found = found if isinstance(found, dict) else weights(found)
    torch.testing.assert_close(found, expected, rtol=0, atol=tolerance)


class Spy(pl.Callback):
    """Records the weights that training starts and ends with."""

    started = ended = None
    epochs = 0

    def on_train_epoch_start(self, trainer, module):
        self.started = self.started or weights(module)
        self.epochs += 1

    def on_train_end(self, trainer, module):
        self.ended = weights(module)


class FullDisk(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint, path, storage_options=None):
        if "corrected" in Path(path).name:
            raise OSError("disk full")
        super().save_checkpoint(checkpoint, path, storage_options)
