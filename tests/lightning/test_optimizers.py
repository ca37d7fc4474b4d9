"""Only what an optimizer trained on the callback's loss is moved, with that loss's penalty."""

import warnings
from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn, optim
from torch.utils.checkpoint import checkpoint

import torch_eoplus as eo
from tests.lightning.modules import ONE_STEP, Regressor, Spy, assert_same, callback, trainer
from tests.lightning.steps import LOSS, TRAIN, loader
from tests.scenarios import KNOWN


class Probe(Regressor):
    def __init__(self):
        super().__init__()
        self.body, self.decoder = nn.Linear(3, 3).double(), nn.Linear(3, 3).double()

    def forward(self, inputs):
        return self.net(self.body(inputs))

    def reconstruction(self, inputs):
        return LOSS(self.decoder(self.body(inputs)), inputs)


class InNoOptimizer(Probe):
    def configure_optimizers(self):
        return optim.SGD(self.net.parameters(), 0.05)


class RateOfZero(Probe):
    def configure_optimizers(self):
        groups = [{"params": self.body.parameters(), "lr": 0}, {"params": self.net.parameters()}]
        return optim.SGD(groups, 0.05)


class Detached(Probe):
    def training_step(self, batch):
        x, y = batch
        return LOSS(self.net(self.body(x).detach()), y) + self.reconstruction(x)


class TwoOptimizers(Probe):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch):
        losses = partial(self.reconstruction, batch[0]), lambda: LOSS(self(batch[0]), batch[1])
        for optimizer, loss in zip(self.optimizers(), losses, strict=True):
            optimizer.zero_grad()
            self.manual_backward(loss())
            optimizer.step()

    def configure_optimizers(self):
        parts = nn.ModuleList([self.body, self.decoder]), self.net
        return [optim.SGD(part.parameters(), 0.05) for part in parts]


class WarmedUp(Probe):
    def training_step(self, batch):
        with torch.set_grad_enabled(self.global_step >= 9):
            features = self.body(batch[0])
        return LOSS(self.net(features), batch[1])


class Recomputed(Probe):
    def forward(self, inputs):
        if self.training:
            return self.net(checkpoint(self.body, inputs.requires_grad_(), use_reentrant=True))
        return super().forward(inputs)


class Annealed(Probe):
    def configure_optimizers(self):
        optimizer = optim.SGD([{"params": m.parameters()} for m in (self.body, self.net)], 0.05)
        rates = [lambda epoch: float(epoch < 2), lambda epoch: 1.0]
        return [optimizer], [optim.lr_scheduler.LambdaLR(optimizer, rates)]


def assert_moved(module, ended, parameters):
    expected = Probe()
    expected.load_state_dict(ended)
    corrector = eo.ControlVariateCorrector(
        expected, LOSS, KNOWN, method=ONE_STEP, parameters=parameters, guard=False
    )
    corrector.fit(TRAIN).apply(expected)
    assert_same(module, dict(expected.state_dict()), 1e-6)
    for name in parameters:
        assert (module.get_submodule(name).bias - ended[f"{name}.bias"]).abs().max() > 1e-4


@pytest.mark.parametrize("kind", [InNoOptimizer, RateOfZero, Detached, TwoOptimizers])
def test_a_body_that_the_loss_did_not_train_stays(tmp_path, kind):
    module, spy = kind(), Spy()
    trainer(tmp_path, callback(guard=False), spy).fit(module, loader())
    assert module.body.weight.equal(spy.ended["body.weight"])
    assert_moved(module, spy.ended, ["net"])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in (WarmedUp, Recomputed, Annealed)),
        (InNoOptimizer, {"parameters": ["net", "body"]}),
    ],
)
def test_a_body_that_it_did_train_or_that_is_named_moves(tmp_path, kind, options):
    module, spy = kind(), Spy()
    del module.decoder
    trainer(tmp_path, callback(guard=False, **options), spy).fit(module, loader())
    module.decoder = Probe().decoder
    assert_moved(module, {**module.state_dict(), **spy.ended}, ["net", "body"])


def test_a_resumed_run_with_no_steps_left_remembers(tmp_path):
    def fit(**options):
        module, saver = Detached(), ModelCheckpoint(tmp_path, save_last=True)
        trainer(tmp_path, callback(guard=False), saver).fit(module, loader(), **options)
        return dict(module.state_dict())

    assert_same(fit(), fit(ckpt_path=tmp_path / "last.ckpt"))


class Lion(optim.Optimizer):
    def __init__(self, params, lr=1e-3, weight_decay=0.0):
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure=None):
        closure and closure()
        for group in self.param_groups:
            for p in group["params"]:
                p -= group["lr"] * (p.grad.sign() + group["weight_decay"] * p)


class Opaque(optim.SGD):
    def __init__(self, params, setting, **options):
        super().__init__(params, **options)


PENALTIES = [optim.SGD, optim.Adam, optim.RMSprop, optim.NAdam, partial(Opaque, setting=1)]
DECOUPLED = [optim.AdamW, optim.Muon, optim.Adafactor, Lion]


@pytest.mark.parametrize("kind", PENALTIES + DECOUPLED)
def test_a_forgotten_weight_decay_is_pointed_out_if_it_is_a_penalty(tmp_path, kind):
    module = Regressor(net=nn.Linear(3, 1, bias=False).double())
    module.configure_optimizers = lambda: kind(module.parameters(), weight_decay=0.1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        trainer(tmp_path, callback(), fast_dev_run=True).fit(module, loader())
    assert any("weight_decay=0.1" in str(one.message) for one in caught) == (kind in PENALTIES)
