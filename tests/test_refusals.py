"""Bad input names its cause, and leaves the model as it was."""

import copy
import random

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torch_eoplus as eo
from tests.helpers import fit, flat, known_products, regression, small_network

MEAN = eo.KnownMean(lambda batch: batch[1], 0.0)


def with_nan(x):
    return x.index_put((torch.tensor(17), torch.tensor(2)), x.new_tensor(torch.nan))


def frame(x, **columns):
    return pd.DataFrame(x[:, :2].numpy(), columns=["a", "b"]).assign(**columns)


CASES = {
    "not finite in row 17, column 2": lambda m, x, y: fit(m, MEAN, (with_nan(x), y)),
    r"validation\[0\] is not finite": lambda m, x, y: fit(
        m, MEAN, (x, y), validation=(with_nan(x), y)
    ),
    "moment `callback` is not finite": lambda m, x, y: fit(m, lambda _, b: b[1].log(), (x, y)),
    "no rows": lambda m, x, y: fit(m, MEAN, (x[:0], y[:0])),
    "has no rows": lambda m, x, y: fit(m, MEAN, iter([])),
    "single row": lambda m, x, y: fit(m, MEAN, (x[:1], y[:1])),
    "single row or cluster": lambda m, x, y: fit(m, MEAN, (x, y), clusters=lambda b: 0 * b[1]),
    "unequal lengths": lambda m, x, y: fit(m, MEAN, (x, y[:-1])),
    "lengths are unequal": lambda m, x, y: fit(m, MEAN, [(x, y[:-1])]),
    "as a tuple": lambda m, x, y: fit(m, MEAN, [x, y]),
    "takes the mean itself": lambda m, x, y: fit(m, lambda _, b: b[1].mean(), (x, y)),
    r"shape \(3,\) for a batch": lambda m, x, y: fit(m, lambda _, b: b[0].mean(0), (x, y)),
    "broadcast against": lambda m, x, y: fit(m, lambda m, b: m(b[0]) - b[1], (x, y)),
    "other rows of its batch": lambda m, x, y: fit(m, lambda _, b: b[1] - b[1].mean(), (x, y)),
    "would broadcast": lambda m, x, y: fit(m, [], (x, x)),
    "mixes or broadcasts": lambda m, x, y: fit(
        m, [], (x, y), lambda o, t: (o[:, 0] - t).square().mean().sqrt()
    ),
    "named 'wieght'.*'weight'": lambda m, x, y: fit(m, MEAN, (x, y), parameters=["wieght"]),
    "not part of this model": lambda m, x, y: fit(m, MEAN, (x, y), parameters=nn.Linear(3, 1)),
    "Column 'city'.*text": lambda m, x, y: fit(m, MEAN, (frame(x, city="Oslo"), y)),
    "Column 'age'.*row 0": lambda m, x, y: fit(
        m, MEAN, (frame(x, age=pd.array([None] * len(x), "Int64")), y)
    ),
    "float32 merges": lambda m, x, y: fit(
        nn.Linear(3, 1), MEAN, (x, y, 2e9 + 100 * y.round()), clusters=lambda b: b[2]
    ),
    "negative in row": lambda m, x, y: fit(m, MEAN, (x, y), weights=lambda b: b[1]),
    "function of the batch": lambda m, x, y: fit(m, MEAN, (x, y), weights=y),
    "2 value.*1 column": lambda m, x, y: fit(m, eo.KnownMean(lambda b: b[1], [0, 1]), (x, y)),
    "must return booleans": lambda m, x, y: fit(
        m, eo.KnownMean(lambda b: b[1], 0, within=lambda b: b[1]), (x, y)
    ),
    "not a percentage": lambda m, x, y: eo.TailProbability(1, 30),
    "odd powers": lambda m, x, y: eo.SymmetricNoise(powers=(2,)),
    "asymmetric": lambda m, x, y: fit(
        m, eo.SymmetricNoise(), (x, y), eo.PinballLoss(0.8), finish=True
    ),
    "For a classifier": lambda m, x, y: fit(
        m, eo.SymmetricNoise(), (x, y > 0), nn.BCEWithLogitsLoss()
    ),
    "must be probabilities": lambda m, x, y: fit(
        m, eo.InvariantMean(lambda b: b[0][:, 0]), (x, y > 0), nn.BCEWithLogitsLoss()
    ),
    "inputs alone": lambda m, x, y: fit(m, eo.PredictionPowered(lambda b: b[1], x), (x, y)),
    "is the control": lambda m, x, y: fit(m, eo.SymmetricNoise, (x, y)),
    "Give an instance": lambda m, x, y: fit(m, MEAN, (x, y), nn.MSELoss),
    r"shape \(4, 1\)": lambda m, x, y: fit(m, MEAN, (x, y), method=eo.Fixed(-1)),
    "names and shapes": lambda m, x, y: fit(m, MEAN, (x, y), project=lambda p: {}),
    "'gauss_newton', 'hessian'": lambda m, x, y: eo.Analytic(curvature="fisher"),
    "limits are 4,096 moments": lambda m, x, y: fit(m, lambda _, b: b[0].repeat(1, 2000), (x, y)),
    "pooled": lambda m, x, y: fit(
        nn.Sequential(nn.Linear(3, 999), nn.Linear(999, 1)),
        eo.SymmetricNoise(),
        (x, y),
        method=eo.Analytic(adjustment="full"),
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_refusal(message):
    model, x, y = regression(60)
    before = flat(model.parameters())
    with pytest.raises(eo.EOPlusError, match=message) as caught:
        CASES[message](model, x, y)
    assert isinstance(caught.value, ValueError | TypeError | NotImplementedError)
    assert flat(model.parameters()).equal(before)


def test_a_solver_that_does_not_converge_is_an_error():
    _, x, y = regression(200)
    method = eo.Analytic(solver="cg", max_iterations=1, tolerance=1e-12)
    with pytest.raises(eo.EOPlusError, match="max_iterations"):
        fit(small_network(x, y, 20), known_products(), (x, y), method=method)


def test_an_indefinite_hessian_is_an_error():
    _, x, y = regression(200)
    method = eo.Analytic(curvature="hessian", damping=1e-6)
    with pytest.raises(eo.EOPlusError, match="gauss_newton"):
        fit(small_network(x, y, 1), known_products(), (x, y), method=method)


@pytest.mark.parametrize("failure", [None, ZeroDivisionError, KeyboardInterrupt])
def test_fit_leaves_the_model_and_the_random_state_alone(failure):
    shared = nn.Linear(4, 4)
    model = nn.Sequential(
        nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), shared, shared, nn.Linear(4, 1)
    )
    model[0].bias.requires_grad_(False)
    model[2].eval()
    x, y = torch.randn(50, 3), torch.randn(50)
    model(x).sum().backward()
    calls = []

    def moment(model, batch):
        calls.append((random.random(), np.random.rand(), torch.rand(1)))
        output = model(batch[0])[:, 0]
        if failure and len(calls) > 2:
            raise failure
        return output - batch[1]

    def state():
        tensors = [*model.parameters(), *model.buffers()]
        return (
            [
                (id(t), t.tolist(), t.requires_grad, t.grad is not None and t.grad.tolist())
                for t in tensors
            ],
            [(module.training, len(module._forward_hooks)) for module in model.modules()],
            (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()),
        )

    before = copy.deepcopy(state())
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), 16, shuffle=True)
    if failure:
        with pytest.raises(failure):
            fit(model, moment, loader)
    else:
        fit(model, moment, loader, validation=(x[:20], y[:20]))
    assert state() == before


SLIPS = {
    r"On validation, the model.*\(400, 2\)": lambda m, x, y: fit(
        m, [], (x, y), validation=(x[:, :2], y)
    ),
    "On validation, `weights` raised IndexError": lambda m, x, y: fit(
        m, [], (x, y, y.abs()), validation=(x, y), weights=lambda batch: batch[2]
    ),
    r"teacher\(batch\[0\]\)": lambda m, x, y: fit(m, eo.InvariantMean(m), (x, y)),
    "raised KeyError: 'age'": lambda m, x, y: fit(
        m, eo.KnownMean(lambda batch: batch["age"], 0), {"x": x, "y": y}
    ),
    "`project` raised": lambda m, x, y: fit(m, [], (x, y), project=eo.projections.non_negative),
    "weight_decay is None": lambda m, x, y: fit(m, [], (x, y), weight_decay=None),
    "`parameters` has a int": lambda m, x, y: fit(m, [], (x, y), parameters=0),
    "damping is 'auto'": lambda *_: eo.Analytic(damping="auto"),
    "quantile is": lambda *_: eo.PinballLoss([0.1, 0.9]),
    "sparse": lambda m, x, y: fit(m, [], (x.to_sparse(), y)),
    "Recode": lambda m, x, y: fit(m, [], (x, y.sign()), nn.BCEWithLogitsLoss()),
    "string or a Path": lambda *_: eo.Correction.load(None),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_plausible_slip_is_explained(message):
    with pytest.raises(eo.EOPlusError, match=message):
        SLIPS[message](*regression())


def test_validation_rows_that_cannot_judge_are_warned_of():
    model, x, y = regression()
    with pytest.warns(eo.EOPlusWarning, match="like the training rows"):
        fit(model, [], (x, y), validation=(x.flip(0), y.flip(0)))
    with pytest.warns(eo.EOPlusWarning, match="under 8"):
        fit(model, [], (x[5:], y[5:]), validation=(x[:5], y[:5]))
