"""The callback sees each row once, as the training step does."""

import pandas as pd
import pytest
import torch
from lightning.pytorch import LightningDataModule
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler

import torch_eoplus as eo
from tests.lightning.modules import (
    ONE_STEP,
    Regressor,
    Spy,
    assert_same,
    callback,
    plainly_corrected,
    trainer,
    weights,
)
from tests.lightning.steps import HELD_OUT, LOSS, TRAIN, loader
from tests.scenarios import KNOWN, noise
from torch_eoplus.lightning import ControlVariateCallback


class Stream(IterableDataset):
    def __iter__(self):
        return zip(*TRAIN, strict=True)


LOADERS = {
    "shuffled": lambda: loader(shuffle=True, drop_last=True),
    "stream": lambda: DataLoader(Stream(), 32, drop_last=True),
    "subset": lambda: loader(
        [torch.cat(pair) for pair in zip(HELD_OUT, TRAIN, strict=True)],
        sampler=SubsetRandomSampler(range(203, 304)),
    ),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_each_row_counts_once_and_training_is_undisturbed(tmp_path, kind):
    plain = Regressor()
    trainer(tmp_path).fit(plain, LOADERS[kind]())
    random_state = torch.get_rng_state()
    ours, module = callback(), Regressor()
    trainer(tmp_path, ours).fit(module, LOADERS[kind]())
    assert torch.get_rng_state().equal(random_state)
    assert ours.correction.findings.rows == 101
    assert_same(module, plainly_corrected(weights(plain)))


@pytest.mark.parametrize("given", [False, True])
def test_a_network_takes_its_steps_on_the_validation_rows(tmp_path, given):
    def net():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1)).double()

    method, spy, module = eo.Analytic(steps=2), Spy(), Regressor(net=net())
    rows = {"data": TRAIN, "validation": HELD_OUT} if given else {}
    ours = ControlVariateCallback(LOSS, KNOWN, method=method, **rows)
    loaders = (loader(HELD_OUT), loader()) if given else (loader(), [loader(HELD_OUT)])
    # Validation is never due, so Lightning itself does not ask for the loader.
    trainer(tmp_path, ours, spy, max_epochs=1, check_val_every_n_epoch=9).fit(module, *loaders)
    assert ours.correction.findings.path
    assert_same(module, plainly_corrected(spy.ended, TRAIN, HELD_OUT, net(), method), 1e-8)


@pytest.mark.parametrize("given", [False, True])
def test_precision_and_transfer_hooks(tmp_path, given):
    raw, stages = (TRAIN[0].float(), TRAIN[1].float()), set()

    class Data(LightningDataModule):
        def train_dataloader(self):
            return loader([column.clone() for column in raw])

        def on_before_batch_transfer(self, batch, _):
            assert batch[0].dtype == torch.float64
            batch[0] *= 1.1
            return batch

        def on_after_batch_transfer(self, batch, _):
            stages.add(self.trainer.state.stage.value)
            return batch[0], batch[1] + 0.1

    given_rows = tuple(column.double() for column in raw)
    ours = callback(data=given_rows, validation=HELD_OUT, guard=False) if given else callback()
    spy, module = Spy(), Regressor()
    trainer(tmp_path, ours, spy).fit(module, datamodule=Data())
    assert given_rows[0].equal(raw[0].double())
    assert stages == ({"train", "validate"} if given else {"train"})
    expected = Regressor()
    expected.load_state_dict(spy.ended)
    corrector = eo.ControlVariateCorrector(
        expected, LOSS, KNOWN, method=eo.Analytic(steps=1), guard=not given
    )
    corrector.fit((given_rows[0] * 1.1, given_rows[1] + 0.1)).apply(expected)
    assert_same(module, weights(expected))
    assert (module.net.bias - spy.ended["net.bias"]).abs() > 1e-3


@pytest.mark.parametrize("form", ["list", "dict", "given", "beside the training rows"])
def test_several_validation_loaders_are_one_set_of_rows(tmp_path, form):
    def net():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1)).double()

    class Module(Regressor):
        def validation_step(self, batch, _, dataloader_idx=0):
            pass

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0], batch[1] - dataloader_idx

    (x, y), train = HELD_OUT, loader()
    parts = [loader((x[:50], y[:50])), loader((x[50:], y[50:] + 1))]
    forms = {"list": parts, "dict": dict(enumerate(parts)), "given": loader()}
    method, spy, module = eo.Analytic(steps=2), Spy(), Module(net=net())
    ours = callback(method=method, validation=parts if form == "given" else None)
    trainer(tmp_path, ours, spy, max_epochs=1).fit(module, train, forms.get(form, [*parts, train]))
    expected = Regressor(net=net())
    expected.load_state_dict(spy.ended)
    corrector = eo.ControlVariateCorrector(expected, LOSS, KNOWN, method=method)
    reference = corrector.fit(TRAIN, validation=HELD_OUT)
    assert reference.findings.path
    assert_same(ours.correction.shift, reference.shift, 1e-8)
    assert str(ours.correction) == str(reference)


def test_mixed_precision_is_corrected_in_float32(tmp_path):
    spy, module = Spy(), Regressor().float()
    data = tuple(column.float() for column in TRAIN)
    trainer(tmp_path, callback(), spy, precision="bf16-mixed").fit(module, loader(data))
    assert_same(module.double(), plainly_corrected(spy.ended), 1e-5)


def test_a_compiled_module(tmp_path):
    class Silent(Regressor):
        def training_step(self, batch):
            return LOSS(self(batch[0]), batch[1])

    spy, module = Spy(), Silent()
    trainer(tmp_path, callback(), spy, limit_val_batches=0).fit(
        torch.compile(module, backend="eager")
    )
    assert_same(module, plainly_corrected(spy.ended))


def test_lazy_layers_and_a_callback_from_the_module(tmp_path):
    class Lazy(Regressor):
        def configure_callbacks(self):
            return callback()

    class End(Spy):
        def on_train_epoch_start(self, *_):
            pass

    spy, module = End(), Lazy(net=nn.LazyLinear(1, dtype=torch.float64))
    trainer(tmp_path, spy).fit(module, loader())
    assert_same(module, plainly_corrected(spy.ended))


def test_a_frame_with_text_is_read_by_name(tmp_path):
    regions = ["north" if value > 0 else "south" for value in TRAIN[0][:, 0]]
    frame = pd.DataFrame(
        {"region": regions, "noise": noise(TRAIN)[:, 0], "w": 1.0 + torch.arange(101) % 2}
    )
    known = eo.KnownMean("noise", {"south": 0.0, "north": 0.0}, by="region")
    data, module = (*TRAIN, frame), Regressor()
    ours = callback(known, data=data, weights="w")
    trainer(tmp_path, ours).fit(module, loader())
    ours.correction.revert(module)
    expected = eo.ControlVariateCorrector(module, LOSS, known, method=ONE_STEP).fit(
        data, weights="w"
    )
    assert expected.shift["net.weight"].abs().max() > 1e-3
    assert_same(ours.correction.shift, expected.shift)


def test_weights_and_options_reach_the_corrector(tmp_path):
    data, spy, module = (*TRAIN, torch.arange(101.0) % 3), Spy(), Regressor()
    labels = {"weights": lambda batch: batch[2]}
    options = {"parameters": "net.bias", "weight_decay": 0.1}
    ours = ControlVariateCallback(LOSS, KNOWN, validation=False, **labels, **options)
    trainer(tmp_path, ours, spy).fit(module, loader(data))
    ours.correction.revert(module)
    expected = eo.ControlVariateCorrector(module, LOSS, KNOWN, **options).fit(data, **labels)
    assert expected.shift["net.bias"].abs() > 1e-3
    assert_same(ours.correction.shift, expected.shift)
