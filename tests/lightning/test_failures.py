"""Mistakes are refused before training, and a failure after it costs nothing."""

import signal

import lightning.pytorch as pl
import pytest
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

import torch_eoplus as eo
from tests.lightning.modules import (
    FullDisk,
    Regressor,
    Spy,
    assert_same,
    callback,
    plainly_corrected,
    trainer,
    weights,
)
from tests.lightning.steps import HELD_OUT, LOSS, TRAIN, loader
from tests.lightning.test_data import Stream
from tests.scenarios import KNOWN, noise, truth
from torch_eoplus.errors import EOPlusError, EOPlusWarning, InputError
from torch_eoplus.lightning import ControlVariateCallback


def batch_mean(model, batch):
    return noise(batch).mean()


class NoForward(Regressor):
    forward = pl.LightningModule.forward


MISTAKES = {
    "one value a row": {"callback": {"moments": batch_mean}},
    "one value for each": {"callback": {"moments": eo.KnownMean(noise, [0, 0])}},
    "one prediction for each": {"callback": {"moments": eo.InvariantMean(lambda batch: batch[0])}},
    "mean itself": {"callback": {"moments": eo.MomentFamily([KNOWN, batch_mean])}},
    "no parameter or submodule": {"callback": {"parameters": "head"}},
    "`weights` returned 3": {"callback": {"weights": lambda batch: batch[0]}},
    "returned 2": {
        "callback": {"validation": None, "clusters": lambda batch: batch[-1]},
        "validation": lambda: loader((*HELD_OUT, HELD_OUT[0][:, :2])),
    },
    "`project` must": {"callback": {"project": lambda parameters: {}}},
    "Give a matrix of shape": {"callback": {"moments": KNOWN, "method": eo.Fixed([1, 2])}},
    "Raise `replications`": {"callback": {"method": eo.Bootstrap(replications=5)}},
    "too coarse": {"trainer": {"precision": "bf16-true"}},
    "has no `forward`": {"module": NoForward},
    "dict of training loaders": {"train": lambda: {"a": loader(), "b": loader()}},
    "generator": {"train": lambda: (batch for batch in loader())},
    "may never end": {"train": lambda: DataLoader(Stream(), 8), "trainer": {"max_steps": 5}},
    "On validation, the model": {
        "callback": {"validation": None},
        "validation": lambda: [loader(HELD_OUT), loader((HELD_OUT[0][:, :2], HELD_OUT[1]))],
    },
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_refused_before_the_first_epoch(tmp_path, words):
    case, spy = MISTAKES[words], Spy()
    run = trainer(tmp_path, spy, callback(**case.get("callback", {})), **case.get("trainer", {}))
    loaders = case.get("train", loader)(), case.get("validation", loader)()
    with pytest.raises(EOPlusError, match=words):
        run.fit(case.get("module", Regressor)(), *loaders)
    assert spy.epochs == 0


@pytest.mark.parametrize("options", [{}, {"fast_dev_run": True}])
def test_a_stream_is_checked_before_the_first_step(tmp_path, options):
    run = trainer(tmp_path, callback(batch_mean), **options)
    with pytest.raises(InputError, match="one value a row"):
        run.fit(Regressor(), DataLoader(Stream(), 8))
    assert run.global_step == 0


def test_two_callbacks_are_refused(tmp_path):
    class Another(ControlVariateCallback):
        pass

    with pytest.raises(RuntimeError, match="more than one"):
        trainer(tmp_path, callback(), callback())
    with pytest.raises(InputError, match="stack"):
        trainer(tmp_path, callback(), Another(LOSS, KNOWN)).fit(Regressor(), loader())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start_from": "first"}, "'best' or 'last'"),
        ({"damping": 1.0}, "no option 'damping'"),
        ({"data": iter([])}, "only once"),
        ({"moments": 3}, "side information"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, words):
    with pytest.raises(EOPlusError, match=words):
        callback(**options)


def test_a_moment_that_only_the_untrained_model_breaks_is_allowed(tmp_path):
    def moment(model, batch):
        return noise(batch) * model.net.weight[0, 0].detach().sign().sqrt()

    ours, module = callback(moment), Regressor()
    nn.init.constant_(module.net.weight, -0.1)
    trainer(tmp_path, ours).fit(module, loader())
    assert ours.correction.verdict == "improves"


def test_the_check_lets_every_kind_of_side_information_pass(tmp_path):
    spare = (HELD_OUT[0], truth(HELD_OUT))
    moments = [
        *(eo.SymmetricNoise(), eo.SymmetricNoise((3,)), eo.IndependentNoise()),
        *(eo.LossCovariance(), eo.TailWeighted(), eo.TailProbability(9.0, 0.01)),
        *(eo.InvariantMean(truth), eo.PredictionPowered(truth, spare)),
        eo.AuxiliaryMean(noise, HELD_OUT),
        eo.MomentFamily(lambda mean: eo.KnownMean(noise, mean), bounds=(-1, 1)),
    ]
    run = trainer(
        tmp_path, callback(moments, data=[[column[:2] for column in TRAIN]]), fast_dev_run=True
    )
    run.fit(Regressor())
    assert run.global_step == 1


def late(error):
    def moment(model, batch):
        if model.global_step:
            raise error
        return noise(batch)

    return moment


@pytest.mark.parametrize("stage", ["fit", "save"])
def test_a_failure_at_the_end_keeps_the_model_and_can_be_retried(tmp_path, stage):
    def saver():
        return ModelCheckpoint(tmp_path, "{epoch}", "score", save_last=True, save_top_k=-1)

    ours = callback(late(OSError("bad moment")) if stage == "fit" else KNOWN)
    spy, module = Spy(), Regressor()
    run = trainer(tmp_path, ours, spy, saver(), plugins=[FullDisk()])
    with pytest.warns(EOPlusWarning, match="NOT corrected"):
        run.fit(module, loader(), loader(HELD_OUT))
    assert ours.correction is None
    assert isinstance(ours.error, OSError)
    assert run.callback_metrics["eoplus/failed"] == 1
    assert_same(module, spy.ended, 0)
    assert run.checkpoint_callback.best_model_path == str(tmp_path / "epoch=1.ckpt")

    retry = trainer(tmp_path, callback(), saver())
    retry.fit(module, loader(), loader(HELD_OUT), ckpt_path=tmp_path / "last.ckpt")
    assert_same(module, plainly_corrected(weights(tmp_path / "epoch=1.ckpt")))


def test_a_failure_does_not_cost_the_checkpoint_that_is_written_last(tmp_path):
    spy, saver = Spy(), ModelCheckpoint(tmp_path, save_last=True, every_n_epochs=99)
    with pytest.raises(EOPlusWarning):  # The test suite turns the warning into an error.
        trainer(tmp_path, callback(late(KeyError())), spy, saver).fit(Regressor(), loader())
    assert_same(tmp_path / "last.ckpt", spy.ended, 0)


def test_ctrl_c_during_the_correction_restores_the_last_weights(tmp_path):
    spy, module, handler = Spy(), Regressor(), signal.getsignal(signal.SIGINT)
    saver = ModelCheckpoint(tmp_path, monitor="score")
    try:
        with pytest.raises(SystemExit):
            run = trainer(tmp_path, callback(late(KeyboardInterrupt())), spy, saver)
            run.fit(module, loader(), loader(HELD_OUT))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert_same(module, spy.ended, 0)


def test_a_module_that_overwrites_the_correction_is_pointed_out(tmp_path):
    module = Regressor()
    module.on_train_end = module.net.reset_parameters
    with pytest.warns(EOPlusWarning, match="changed after the correction"):
        trainer(tmp_path, callback(data=TRAIN)).fit(module, loader())
