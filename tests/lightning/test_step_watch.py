"""A `training_step` with another objective is refused, and every ordinary one passes."""

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.distributions import Normal
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from tests.lightning.modules import (
    Regressor,
    Spy,
    assert_same,
    callback,
    plainly_corrected,
    trainer,
    weights,
)
from tests.lightning.steps import LOSS, TRAIN, loader
from torch_eoplus.errors import EOPlusWarning, InputError
from torch_eoplus.lightning import ControlVariateCallback

X, Y = (column.float() for column in TRAIN)
CLASSES = torch.bucketize(Y[:, 0], torch.tensor([-1.0, 1.0]))
ROW_WEIGHTS = 1 + 4 * (torch.arange(101.0) % 2)
OWN_GENERATOR = np.random.default_rng(0)


class Module(pl.LightningModule):
    def __init__(self, step, outputs=1):
        super().__init__()
        torch.manual_seed(0)
        layers = nn.Linear(3, 16), nn.BatchNorm1d(16), nn.ReLU(inplace=True), nn.Dropout(0.5)
        self.body, self.head = nn.Sequential(*layers), nn.Linear(16, outputs)
        self.other, self.noise, self.step = nn.Linear(16, 3), nn.Dropout(0.9), step

    def forward(self, inputs):
        return self.head(self.body(inputs))

    def training_step(self, batch):
        return self.step(self, *batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1e-3)


def one_step(folder, module, data=(X, Y), loss=LOSS, run=None, **options):
    ours = ControlVariateCallback(loss, [], **options)
    run = trainer(folder, ours, fast_dev_run=True, **{"precision": 32, **(run or {})})
    run.fit(module, loader(data))
    return ours


def mixup(m, x, y):
    order = torch.randperm(len(x))
    output = m(0.6 * x + 0.4 * x[order])
    return 0.6 * LOSS(output, y) + 0.4 * LOSS(output, y[order])


def gradient_penalty(m, x, y):
    output = m(x.requires_grad_())
    (slope,) = torch.autograd.grad(output.sum(), x, create_graph=True)
    return LOSS(output, y) + slope.square().mean()


def second_task(m, x, y):
    hidden = m.body(x)
    return LOSS(m.head(hidden), y) + 10 * LOSS(m.other(hidden), x)


def logged_first(m, x, y):
    with torch.no_grad():
        m.log("error", F.l1_loss(m(x), y))
    return {"loss": LOSS(m(x), y)}


def own_noise(like):
    return torch.from_numpy(OWN_GENERATOR.normal(size=like.shape)).to(like)


def unseen_noise(like):
    return torch.randn(like.shape, generator=torch.Generator().manual_seed(0))


ORDINARY = {
    "dropout and batch norm": lambda m, x, y: LOSS(m(x), y),
    "by parts": lambda m, x, y: LOSS(m.head(F.dropout(m.body(x))), y),
    "sum": lambda m, x, y: (m.forward(x) - y).square().sum() / 2,
    "root": lambda m, x, y: LOSS(m(x).squeeze(), y.squeeze()).sqrt(),
    "output penalty": lambda m, x, y: LOSS(out := m(x), y) + 0.1 * out.square().mean(),
    "noise": lambda m, x, y: LOSS(m(x + 2 * torch.randn_like(x)), y),
    "masking": lambda m, x, y: LOSS(m(m.noise(x)), y),
    "flip": lambda m, x, y: LOSS(m(x.flip(1)), -y),
    "both flips": lambda m, x, y: LOSS(m(torch.cat([x, -x])), torch.cat([y, -y])),
    "label noise": lambda m, x, y: LOSS(m(x), y + 2 * torch.randn_like(y)),
    "own generator": lambda m, x, y: LOSS(m(x), y + 2 * own_noise(y)),
    "two views": lambda m, x, y: LOSS(first := m(x), y) + LOSS(first, m(x)),
    "checkpointed": lambda m, x, y: LOSS(checkpoint(m, x, use_reentrant=False), y),
    "skipped": lambda m, x, y: None,
    "unseen generator": lambda m, x, y: LOSS(m(x + 0.2 * unseen_noise(x)), y),
    "a task of its own": lambda m, x, y: LOSS(m(x), y) + m.other.weight.square().sum(),
    **{step.__name__: step for step in (mixup, logged_first)},
}
OTHER_TERMS = {
    "penalty": lambda m, x, y: LOSS(m(x), y) + sum(p.square().sum() for p in m.body.parameters()),
    **{step.__name__: step for step in (gradient_penalty, second_task)},
}
DIFFERENT = {
    "inputs over 255": ("rescales the batch", lambda m, x, y: LOSS(m(x / 255), y)),
    "inputs doubled": ("rescales the batch", lambda m, x, y: LOSS(m.head(m.body(2 * x)), y)),
    "inputs shifted": ("rescales the batch", lambda m, x, y: LOSS(m(x.add_(1)), y)),
    "inputs standardised": ("rescales the batch", lambda m, x, y: LOSS(m(x / x.std(0)), y)),
    "inputs clipped": ("rescales the batch", lambda m, x, y: LOSS(m(x.clamp(-1, 1)), y)),
    "rescaled with noise": (
        "rescales the batch",
        lambda m, x, y: LOSS(m((x + torch.randn_like(x) / 10) / 255), y),
    ),
    "target rescaled": ("slopes", lambda m, x, y: LOSS(m(x), y / 10)),
    "target shifted": ("slopes", lambda m, x, y: LOSS(m.head(m.body(x)), y - 3)),
    "another loss": ("slopes", lambda m, x, y: F.l1_loss(m(x), y)),
    "an activation": ("slopes", lambda m, x, y: LOSS(m(x).exp(), y)),
    "weighted": ("slopes", lambda m, x, y: ((m(x) - y).square() * y.abs()).mean()),
}
RUNS = [{}, {"precision": "bf16-mixed", "accumulate_grad_batches": 4}]


def has_hooks(module):
    return any(m._forward_hooks or m._forward_pre_hooks for m in module.modules())


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("kind", ORDINARY)
def test_an_ordinary_step_passes(tmp_path, kind, run):
    module = Module(ORDINARY[kind])
    ours = one_step(tmp_path, module, run=run)
    assert not has_hooks(module)
    assert not ours.state_dict()


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("kind", DIFFERENT)
def test_another_objective_is_refused_before_it_moves_a_weight(tmp_path, kind, run):
    words, step = DIFFERENT[kind]
    module = Module(step)
    start = weights(module.head)
    with pytest.raises(InputError, match=f"`training_step` does not.*{words}.*forward="):
        one_step(tmp_path, module, run=run)
    assert_same(module.head, start, 0)
    assert not has_hooks(module)


@pytest.mark.parametrize("kind", OTHER_TERMS)
def test_another_term_is_pointed_out_unless_it_is_declared(tmp_path, kind):
    with pytest.warns(EOPlusWarning, match="also trains body.0.weight .* `weight_decay`"):
        one_step(tmp_path, Module(OTHER_TERMS[kind]))
    one_step(tmp_path, Module(OTHER_TERMS[kind]), weight_decay=2.0)
    if kind != "gradient_penalty":
        one_step(tmp_path, Module(OTHER_TERMS[kind]), parameters="head")


def test_a_penalty_that_was_not_declared_is_not_trained_away(tmp_path):
    class Ridge(Regressor):
        def training_step(self, batch):
            return LOSS(self(batch[0]), batch[1]) + 0.2 * self.net.weight.square().sum()

    module, spy = Ridge(), Spy()
    with pytest.warns(EOPlusWarning, match="such as a penalty"):
        trainer(tmp_path, callback(method=None), spy, max_epochs=9).fit(module, loader())
    assert_same(module, plainly_corrected(spy.ended, method=None, finish=False))
    finished = plainly_corrected(spy.ended, method=None, finish=True)
    assert module.net.weight.norm() < 0.9 * finished["net.weight"].norm()


def test_a_difference_that_only_a_trained_model_shows_is_pointed_out(tmp_path):
    class Doubling(Regressor):
        def training_step(self, batch):
            return LOSS(self(batch[0]), 2 * batch[1])

    module = Doubling()
    for parameter in module.parameters():
        nn.init.zeros_(parameter)
    with pytest.warns(EOPlusWarning) as caught:
        trainer(tmp_path, callback()).fit(module, loader())
    assert sum("rescales the target" in str(one.message) for one in caught) == 1


def test_the_rounding_of_a_vanishing_loss_is_no_difference(tmp_path):
    def step(m, x, y):
        return -m(x).softmax(1).gather(1, y[:, None]).log().mean()

    module = Module(step, 3)
    module.head.bias.data[0] = 20
    one_step(tmp_path, module, (X, 0 * CLASSES), nn.CrossEntropyLoss())


def test_a_checkpoint_in_a_watched_step_can_pickle_a_module(tmp_path):
    def step(m, x, y):
        m.manual_backward(LOSS(m(x), y))
        m.optimizers().step()

    module = Module(step)
    module.automatic_optimization, module.hparams["head"] = False, module.head
    saver = ModelCheckpoint(tmp_path, every_n_train_steps=1)
    run = trainer(tmp_path, callback([]), saver, precision=32, max_steps=2)
    run.fit(module, loader((X, Y)))
    saved = torch.load(tmp_path / "epoch=0-step=2.ckpt", weights_only=False)
    assert not has_hooks(saved["hyper_parameters"]["head"])


def test_batch_norm_in_an_unwatched_part_is_no_rescaling(tmp_path):
    module = Module(lambda m, x, y: LOSS(m.head(m.body(x)), y))
    module.body[3] = nn.Identity()
    module.body.compile(backend="eager")
    one_step(tmp_path, module, (100 * X, Y))
    torch.compiler.reset()


def test_each_cure_is_accepted(tmp_path):
    def step(m, x, y):
        return LOSS(m(x / 255), y)

    one_step(tmp_path, Module(step), forward=lambda m, batch: (m(batch[0] / 255), batch[1]))
    one_step(tmp_path, Module(step), check_step=False)
    one_step(tmp_path, Module(step), finish=True)
    module = Module(step)
    ours = ControlVariateCallback(LOSS, [], data=(X / 255, Y))
    trainer(tmp_path, ours, fast_dev_run=True, precision=32).fit(module, loader((X, Y)))
    ours = ControlVariateCallback(
        LOSS, [], data=(X.flip(0), Y.flip(0), ROW_WEIGHTS), weights=lambda batch: batch[2]
    )
    with pytest.raises(InputError, match="rescales the batch"):
        trainer(tmp_path, ours, fast_dev_run=True, precision=32).fit(module, loader((X, Y)))


def test_weights_may_be_in_the_step_or_in_a_sampler(tmp_path):
    def weighted(m, x, y, w):
        return (m(x) - y).square()[:, 0] @ w / w.sum()

    data = X, Y, ROW_WEIGHTS
    for step in (weighted, lambda m, x, y, w: LOSS(m(x), y)):
        one_step(tmp_path, Module(step), data, weights=lambda batch: batch[2])
    ours = ControlVariateCallback(LOSS, [], data=(*data, ROW_WEIGHTS), weights=lambda b: b[3])
    trainer(tmp_path, ours, fast_dev_run=True, precision=32).fit(Module(weighted), loader(data))
    with pytest.raises(InputError, match="weights the rows"):
        one_step(tmp_path, Module(weighted), data)


def test_classifiers(tmp_path):
    class Normalizing(Module):
        def forward(self, inputs):
            logits = super().forward(inputs)
            return logits if self.training else logits.log_softmax(1)

    def fit(loss, kind=Module, **options):
        module = kind(lambda m, x, y: F.cross_entropy(m(x), y, **options), 3)
        one_step(tmp_path, module, (X, CLASSES), loss)

    fit(nn.CrossEntropyLoss(), reduction="sum")
    fit(nn.NLLLoss(), Normalizing)
    with pytest.raises(InputError, match="another loss"):
        fit(nn.CrossEntropyLoss(), weight=torch.tensor([1.0, 5.0, 1.0]))


@pytest.mark.parametrize("wrap", [lambda o: (o, o.exp()), lambda o: Normal(o, o.exp())])
def test_an_output_with_parts(tmp_path, wrap):
    class Likelihood(Module):
        def forward(self, inputs):
            return wrap(super().forward(inputs))

    def loss(output, y):
        return -(Normal(*output) if isinstance(output, tuple) else output).log_prob(y)

    def through_the_layers(m, x, y):
        return loss(wrap(m.head(m.body(x))), y + 5).mean()

    one_step(tmp_path, Likelihood(lambda m, x, y: loss(m(x), y).mean()), loss=loss)
    with pytest.raises(InputError, match="rescales the target"):
        one_step(tmp_path, Likelihood(through_the_layers), loss=loss)


def test_an_output_of_another_task_is_no_difference(tmp_path):
    module = Module(lambda m, x, y: LOSS(m(x), torch.cat([y, 9 * x], 1)), 4)
    one_step(tmp_path, module, forward=lambda m, batch: (m(batch[0])[:, :1], batch[1]))


def test_manual_optimization_is_judged_after_its_first_step(tmp_path):
    def step(m, x, y):
        m.manual_backward(F.l1_loss(m(x), y))
        m.optimizers().step()

    module = Module(step)
    module.automatic_optimization = False
    with pytest.raises(InputError, match="another loss"):
        one_step(tmp_path, module)
    one_step(tmp_path, module, loss=nn.L1Loss())


def test_a_step_that_raises_leaves_no_hooks(tmp_path):
    module = Module(lambda m, x, y: m(x)[999])
    with pytest.raises(IndexError):
        one_step(tmp_path, module)
    assert not has_hooks(module)


@pytest.mark.parametrize("way", ["wrapped", "in place", "function"])
def test_a_compiled_part_is_compiled_once(tmp_path, way):
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    module, options = Module(ORDINARY["dropout and batch norm"]), {"backend": backend}
    if way == "wrapped":
        module.body = torch.compile(module.body, fullgraph=True, **options)
    elif way == "in place":
        module.compile(fullgraph=True, **options)
    else:
        module.forward = torch.compile(module.forward, fullgraph=True, **options)
    ours = ControlVariateCallback(LOSS, [], parameters="head", finish=False)
    trainer(tmp_path, ours, precision=32, max_steps=3).fit(module, loader((X, Y)))
    torch.compiler.reset()
    assert ours.error is None
    assert len(graphs) == 1
