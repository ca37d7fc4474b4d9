"""Input as people hold it gives the same answer as clean tensors."""

import copy
from collections import UserDict
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils import data as td

import torch_eoplus as eo
from benchmarks import models
from tests.helpers import (
    converge,
    fit,
    flat,
    known_products,
    regression,
    same_shift,
    small_network,
)
from torch_eoplus.problem.data import batches


class Pairs(td.Dataset):
    def __init__(self, x, y):
        self.x, self.y = x.numpy(), y.numpy()

    def __len__(self):
        return len(self.x)

    def __getitem__(self, row):
        return self.x[row], self.y[row]


class Stream(td.IterableDataset):
    def __init__(self, x, y):
        self.x, self.y = x, y

    def __iter__(self):
        return zip(self.x, self.y, strict=True)


def frames(x, y):
    index = np.random.default_rng(0).permutation(len(x))
    return pd.DataFrame(x.numpy(), index).astype("Float64"), pd.Series(y.numpy(), index)


FORMS = {
    "numpy": lambda x, y: (x.numpy(), y.numpy()),
    "reversed numpy": lambda x, y: (x.numpy()[::-1], y.numpy()[::-1]),
    "lists": lambda x, y: (x.tolist(), y.tolist()),
    "column target": lambda x, y: (x, y[:, None]),
    "pandas": frames,
    "dataset": Pairs,
    "tensor dataset": td.TensorDataset,
    "iterable dataset": Stream,
    "drop_last stream": lambda x, y: td.DataLoader(Stream(x, y), 64, drop_last=True),
    "shuffled loader": lambda x, y: td.DataLoader(Pairs(x, y), 64, shuffle=True, drop_last=True),
    "workers": lambda x, y: td.DataLoader(Pairs(x, y), 64, num_workers=1),
    "generator": lambda x, y: zip(x.split(50), y.split(50), strict=True),
    "needs grad": lambda x, y: (x.clone().requires_grad_(), y),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_data(form):
    model, x, y = regression(201)
    model.float()
    expected = fit(model, known_products(), (x.float(), y.float()))
    same_shift(fit(model, known_products(), FORMS[form](x, y)), expected, 1e-4)


def test_integer_boolean_and_nullable_columns():
    x = torch.stack([torch.randint(5, (200,)), torch.randint(2, (200,))], 1).double()
    y = (x.sum(1) + 2 * torch.randn(200)).round()
    model, known = (
        models.linear_model(models.least_squares(x, y)),
        eo.KnownMean(lambda b: b[1], 2.5),
    )
    frame = pd.DataFrame(x.numpy()).astype({0: "Int64", 1: "boolean"})
    expected = fit(model, known, (x, y), guard=False)
    same_shift(fit(model, known, (frame, pd.Series(y.long().numpy())), guard=False), expected)


@pytest.mark.parametrize("kind", [dict, UserDict])
def test_dict_batches(kind):
    model, x, y = regression()
    data = [kind(x=a, y=b, note="text") for a, b in zip(x.split(99), y.split(99), strict=True)]
    expected = fit(model, eo.SymmetricNoise(), (x, y))
    same_shift(fit(model, eo.SymmetricNoise(), data), expected)
    same_shift(fit(model, eo.SymmetricNoise(), kind(input=x, labels=y)), expected)


@pytest.mark.parametrize(
    "loss",
    [
        nn.MSELoss(reduction="sum"),
        nn.MSELoss(reduction="none"),
        F.mse_loss,
        partial(F.mse_loss, reduction="sum"),
        lambda output, target: (output - target).square(),
        lambda output, target: (output - target).square().mean(1),
        lambda output, target: (output - target).square().mean(),
        lambda output, target: (output.squeeze() - target).square(),
    ],
)
def test_forms_of_loss_never_broadcast_a_flat_target(loss):
    model, x, y = regression()
    same_shift(fit(model, known_products(), (x, y), loss), fit(model, known_products(), (x, y)))


def test_class_weights_and_ignored_rows_with_weight_decay():
    x, y = torch.randn(300, 2).double(), torch.randint(3, (300,))
    y[:40] = -100
    weight = torch.tensor([1.0, 4.0, 2.0])
    loss, model = nn.CrossEntropyLoss(weight), nn.Linear(2, 3).double()
    exact = copy.deepcopy(model)
    converge(
        exact,
        lambda: (
            F.cross_entropy(exact(x), y, weight.double())
            + 0.05 * sum(p.square().sum() for p in exact.parameters())
        ),
    )
    fit(model, [], (x, y), loss, weight_decay=0.1, finish=True).apply(model)
    torch.testing.assert_close(
        flat(model.parameters()), flat(exact.parameters()), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_features_in_wildly_different_units(dtype):
    model, x, y = regression()
    units, offset = torch.tensor([1e6, 1.0, 1e-6]).double(), torch.tensor([0.0, 200.0, 0.0])
    wild = x * units + offset
    rescaled = models.linear_model(flat(model.parameters()) / torch.cat([units, torch.ones(1)]))
    rescaled.bias.data -= 200 * rescaled.weight.data[0, 1]
    expected = fit(model, eo.SymmetricNoise(), (x, y)).shift["weight"]
    found = fit(rescaled.to(dtype), eo.SymmetricNoise(), (wild, y)).shift["weight"] * units
    assert (found - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize(
    "context",
    [
        torch.no_grad,
        torch.inference_mode,
        partial(torch.autocast, "cpu"),
        partial(torch.device, "meta"),
    ],
)
@pytest.mark.parametrize("network", [False, True])
def test_calls_inside_torch_contexts(context, network):
    model, x, y = regression()
    x, y = x.float(), y.float()
    model = small_network(x, y, 30, 32) if network else model.float()
    sources = [eo.SymmetricNoise(), *known_products()]
    expected = fit(model, sources, (x, y), validation=(x, x.sum(1)))
    with context():
        found = fit(
            model,
            sources,
            (x.clone(), y.clone()),
            validation=td.DataLoader(Pairs(x, x.sum(1)), 400),
        )
        found.apply(model)
    same_shift(found, expected, 1e-5)


def test_a_loader_too_large_to_keep_is_streamed_or_refused(monkeypatch):
    model, x, y = regression()
    expected = fit(model, known_products(), (x, y))
    monkeypatch.setattr(batches, "DATA_BUDGET", 100)
    same_shift(fit(model, known_products(), FORMS["shuffled loader"](x, y)), expected)

    def augment(rows):
        inputs, targets = td.default_collate(rows)
        return inputs + 0.1 * torch.randn_like(inputs), targets

    with pytest.raises(eo.EOPlusError, match="changes between passes"):
        fit(model, known_products(), td.DataLoader(Pairs(x, y), 64, collate_fn=augment))


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        (lambda x, y: td.DataLoader(Stream(x, y), 50, num_workers=2), "repeats rows"),
        (lambda x, y: td.DataLoader(Pairs(x, y), 50, sampler=[*range(100)] * 2), "repeats rows"),
        (
            lambda x, y: td.DataLoader(Pairs(x, y), sampler=td.WeightedRandomSampler(y.abs(), 9)),
            "weights=",
        ),
    ],
)
def test_loaders_that_repeat_rows_are_warned_of(loader, message):
    model, x, y = regression(100)
    with pytest.warns(eo.EOPlusWarning, match=message):
        fit(model, [], loader(x, y))


def test_progress_shows_only_when_asked_or_on_a_terminal(capsys):
    _, x, y = regression(100)
    model = small_network(x, y, 5)
    for progress in (None, False, True):
        fit(model, [], (x, y), validation=(x, x.sum(1)), progress=progress, finish=True)
        assert ("Steps" in capsys.readouterr().err) == bool(progress)


def test_code_that_writes_into_its_batch_leaves_the_data_and_the_answer_alone():
    def in_place(model, batch):
        inputs, targets = batch
        inputs /= 2
        return targets.sub_(model(2 * inputs)[:, 0]) ** 3

    def forward(model, batch):
        return model(batch[0].mul_(2) / 2), batch[1]

    model, x, y = regression()
    plain = [lambda m, b: (b[1] - m(b[0])[:, 0]) ** 3, eo.KnownMean(lambda b: b[1] - 0.1, -0.1)]
    writing = [in_place, eo.KnownMean(lambda b: b[1].sub_(0.1), -0.1)]
    data = (x.numpy().copy(), y.numpy().copy())
    correction = fit(model, writing, data, forward=forward, guard=False)
    assert (data[0] == x.numpy()).all()
    assert (data[1] == y.numpy()).all()
    same_shift(correction, fit(model, plain, (x, y), guard=False))
