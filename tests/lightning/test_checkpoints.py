"""The correction survives testing, saving and reloading, and is never made twice."""

import copy
import csv
from pathlib import Path

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import AsyncCheckpointIO
from lightning.pytorch.tuner import Tuner

import torch_eoplus as eo
from tests.lightning.modules import (
    Regressor,
    Spy,
    assert_same,
    callback,
    plainly_corrected,
    trainer,
    weights,
)
from tests.lightning.steps import HELD_OUT, LOSS, loader


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*.ckpt")}


def monitor(folder, **options):
    return callbacks.ModelCheckpoint(folder, "{epoch}", monitor="score", **options)


def fit(folder, *added, module=None, resume=None, **options):
    module, run = module or Regressor(), trainer(folder, *added, **options)
    run.fit(module, loader(), loader(HELD_OUT), ckpt_path=resume)
    return module, run


@pytest.mark.parametrize("weights_only", [False, True])
def test_every_way_to_the_model_gives_the_corrected_best(tmp_path, weights_only):
    class Inventory(pl.Callback):
        def on_train_end(self, *_):
            self.files = files(tmp_path)

    ours, inventory = callback(), Inventory()
    saver = monitor(tmp_path, save_last=True, save_weights_only=weights_only)
    module, run = fit(tmp_path, ours, inventory, saver)

    expected = plainly_corrected(weights(tmp_path / "epoch=1.ckpt"))
    assert_same(module, expected)
    assert saver.best_model_path == ours.checkpoint_path == str(tmp_path / "corrected.ckpt")
    assert inventory.files.items() < files(tmp_path).items()
    assert_same(Regressor.load_from_checkpoint(saver.best_model_path), expected)
    loss = LOSS(module(HELD_OUT[0]), HELD_OUT[1]).item()
    for path in (None, "best", "best"):
        module.net.reset_parameters()
        (result,) = run.test(dataloaders=loader(HELD_OUT), ckpt_path=path, verbose=False)
        assert result["test_loss"] == pytest.approx(loss)

    checkpoint = torch.load(saver.best_model_path, weights_only=True)
    assert ("optimizer_states" in checkpoint) != weights_only
    stored = checkpoint["callbacks"][ours.state_key]["correction"]
    eo.Correction.from_state_dict(stored).revert(module)
    assert_same(module, weights(tmp_path / "epoch=1.ckpt"), 0)


def test_the_default_checkpoint_callback_and_the_logger(tmp_path):
    ours, spy = callback(), Spy()
    _, run = fit(tmp_path, ours, spy, logger=CSVLogger(tmp_path))
    assert_same(run.checkpoint_callback.best_model_path, plainly_corrected(spy.ended))
    assert len(files(tmp_path)) == 2
    with Path(run.logger.log_dir, "metrics.csv").open() as file:
        *_, row = csv.DictReader(file)
    assert float(row["eoplus/risk_ratio"]) == ours.correction.risk_ratio
    assert float(row["eoplus/improves"]) == 1
    assert run.callback_metrics["eoplus/p_value"] == ours.correction.p_value


def test_without_checkpointing_no_file_is_written(tmp_path):
    ours, spy = callback(), Spy()
    module, _ = fit(tmp_path, ours, spy, enable_checkpointing=False)
    assert_same(module, plainly_corrected(spy.ended))
    assert ours.checkpoint_path is None
    assert not files(tmp_path)


@pytest.mark.parametrize("start_from", ["best", "last"])
def test_early_stopping(tmp_path, start_from):
    spy, stopping = Spy(), callbacks.EarlyStopping("score", patience=2)
    ours = callback(start_from=start_from)
    module, _ = fit(tmp_path, ours, spy, stopping, monitor(tmp_path), max_epochs=50)
    assert spy.epochs == 4
    start = spy.ended if start_from == "last" else weights(tmp_path / "epoch=1.ckpt")
    assert_same(module, plainly_corrected(start))


def test_a_second_checkpoint_callback_that_monitors_and_asynchronous_saving(tmp_path):
    first, second = callbacks.ModelCheckpoint(tmp_path / "a"), monitor(tmp_path / "b")
    fit(tmp_path, callback(), first, second, plugins=[AsyncCheckpointIO()])
    assert first.best_model_path == second.best_model_path
    assert_same(first.best_model_path, plainly_corrected(weights(tmp_path / "b/epoch=1.ckpt")))


AVERAGES = {
    "swa": lambda: callbacks.StochasticWeightAveraging(0.05, swa_epoch_start=1),
    "ema": lambda: callbacks.EMAWeightAveraging(decay=0.7),
}


@pytest.mark.parametrize("average", AVERAGES)
def test_weight_averaging_listed_later_is_corrected_not_undone(tmp_path, average):
    if average == "swa" and torch.__version__ < "2.13":
        pytest.skip("an older SWALR puts a method in each checkpoint, which then does not load")
    averaged, _ = fit(tmp_path / "plain", AVERAGES[average]())
    expected = plainly_corrected(weights(averaged))
    module, run = fit(tmp_path, callback(), AVERAGES[average]())
    assert_same(module, expected)
    assert_same(run.checkpoint_callback.best_model_path, expected)
    run.save_checkpoint(tmp_path / "by_hand.ckpt")
    assert_same(tmp_path / "by_hand.ckpt", expected)
    seen = []
    module.validation_step = lambda *_: seen.append(weights(module))
    run.validate(dataloaders=loader(HELD_OUT), ckpt_path="best", verbose=False)
    assert_same(seen[0], expected)


@pytest.mark.parametrize("how", ["same trainer", "new callback", "resumed"])
def test_more_epochs_go_on_from_the_uncorrected_weights(tmp_path, how):
    unbroken, _ = fit(tmp_path / "unbroken", callback(), max_epochs=4)
    module, run = fit(tmp_path, callback(), max_epochs=2)
    first = Path(run.checkpoint_callback.best_model_path)
    saved = first.read_bytes()
    if how == "same trainer":
        run.fit_loop.max_epochs = 4
        run.fit(module, loader(), loader(HELD_OUT))
    elif how == "new callback":
        _, run = fit(tmp_path, callback(), module=module, max_epochs=2)
    else:
        module, run = fit(tmp_path, callback(), resume=first, max_epochs=4)
    assert_same(module, weights(unbroken))
    assert Path(run.checkpoint_callback.best_model_path).name == "corrected-v1.ckpt"
    assert first.read_bytes() == saved


def test_resuming_takes_the_correction_out_of_the_average_too(tmp_path):
    before, after, average = Spy(), Spy(), AVERAGES["ema"]()
    _, run = fit(tmp_path, callback(), AVERAGES["ema"](), before)
    average.should_update = lambda **_: False
    path = run.checkpoint_callback.best_model_path
    fit(tmp_path, callback(), average, after, resume=path, max_epochs=4)
    assert_same(after.started, before.ended, 0)
    assert_same(after.ended, before.ended, 0)


def test_an_average_that_is_never_updated_does_not_bring_a_correction_back(tmp_path):
    ours = callback()
    module, _ = fit(tmp_path, ours)
    once = weights(module)
    fit(tmp_path, ours, callbacks.EMAWeightAveraging(update_starting_at_step=99), module=module)
    assert_same(module, once)


@pytest.mark.parametrize("carry", [lambda saver: saver, copy.copy], ids=["same", "copied"])
def test_a_best_epoch_that_stays_best_is_corrected_once(tmp_path, carry):
    saver = monitor(tmp_path)
    module, _ = fit(tmp_path, callback(), saver)
    again, _ = fit(tmp_path, callback(), carry(saver), max_epochs=1)
    assert_same(again, weights(module))
    assert_same(tmp_path / "corrected-v1.ckpt", weights(tmp_path / "corrected.ckpt"))


@pytest.mark.parametrize("name", ["corrected.ckpt", "last.ckpt"])
def test_resuming_a_finished_run_ends_corrected(tmp_path, name):
    def added():
        return callback(), monitor(tmp_path, save_last=True, save_top_k=-1)

    module, _ = fit(tmp_path, *added())
    ours, saver = added()
    resumed, _ = fit(tmp_path, ours, saver, resume=tmp_path / name)
    assert_same(resumed, weights(module))
    assert_same(saver.best_model_path, weights(module))
    assert ours.correction.is_applied(resumed)


def test_fast_dev_run_only_checks(tmp_path):
    ours, spy = callback(), Spy()
    module, _ = fit(tmp_path, ours, spy, fast_dev_run=True)
    assert ours.correction is None
    assert_same(module, spy.ended, 0)
    assert not files(tmp_path)


def test_the_tuner_does_not_correct(tmp_path):
    class Tunable(Regressor):
        batch_size = 16

        def train_dataloader(self):
            return loader(batch_size=self.batch_size)

    ours, spy, module = callback(), Spy(), Tunable()
    run, start = trainer(tmp_path, ours, spy), weights(module)
    Tuner(run).scale_batch_size(module, max_trials=1)
    Tuner(run).lr_find(module, num_training=3, max_lr=0.01, update_attr=False)
    assert ours.correction is None
    assert_same(module, start, 0)
    run.fit(module)
    assert_same(module, plainly_corrected(spy.ended))


def test_a_load_hook_gets_the_whole_checkpoint(tmp_path):
    class Reading(Regressor):
        def on_load_checkpoint(self, checkpoint):
            self.rate = checkpoint["optimizer_states"][0]["param_groups"][0]["lr"]

    module, _ = fit(tmp_path, callback(), monitor(tmp_path), module=Reading())
    assert module.rate == 0.05
    assert_same(module, plainly_corrected(weights(tmp_path / "epoch=1.ckpt")))


@pytest.mark.parametrize("is_frozen", [True, False])
def test_what_a_save_hook_drops_or_converts_stays_so(tmp_path, is_frozen):
    class Shrinking(pl.Callback):
        def on_save_checkpoint(self, trainer, module, checkpoint):
            state = checkpoint["state_dict"]
            checkpoint["state_dict"] = {k: v.float() for k, v in state.items() if "net" in k}

    module = Regressor()
    module.teacher = torch.nn.BatchNorm1d(3).requires_grad_(not is_frozen)
    if not is_frozen:
        module.configure_optimizers = lambda: torch.optim.SGD(module.net.parameters(), lr=0.05)
    fit(tmp_path, callback(), Shrinking(), monitor(tmp_path), module=module)
    expected = plainly_corrected(weights(tmp_path / "epoch=1.ckpt"))
    assert_same(tmp_path / "corrected.ckpt", {k: v.float() for k, v in expected.items()}, 1e-6)
