import copy

import torch
from torch import nn

import torch_eoplus as eo
from benchmarks import models


def regression(rows=400, features=3, noise="Laplace", seed=0):
    """Return the least-squares model and its data; the truth has all slopes 1 and no intercept."""
    torch.manual_seed(seed)
    x = torch.randn(rows, features, dtype=torch.float64)
    y = x.sum(1) + models.noise(noise, rows)
    return models.linear_model(models.least_squares(x, y)), x, y


def converge(model, objective):
    optimizer = torch.optim.LBFGS(
        model.parameters(),
        max_iter=500,
        tolerance_grad=1e-12,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )

    def closure():
        optimizer.zero_grad()
        value = objective()
        value.backward()
        return value

    optimizer.step(closure)
    model.zero_grad()
    return model


def small_network(x, y, steps=150, width=16):
    model = nn.Sequential(nn.Linear(x.shape[1], width), nn.Tanh(), nn.Linear(width, 1)).to(x.dtype)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(x)[:, 0] - y).square().mean().backward()
        optimizer.step()
    return model


def fit(
    model, moments, data, loss=None, *, validation=None, weights=None, clusters=None, **options
):
    corrector = eo.ControlVariateCorrector(model, loss or nn.MSELoss(), moments, **options)
    return corrector.fit(data, validation=validation, weights=weights, clusters=clusters)


def flat(tensors):
    values = tensors.values() if isinstance(tensors, dict) else tensors
    return torch.cat([value.detach().flatten() for value in values])


def corrected(model, correction):
    model = copy.deepcopy(model)
    correction.apply(model)
    return model


def slope_error(model):
    return float((model.weight.detach() - 1).square().sum() + model.bias.detach().square().sum())


def known_products():
    """E[y·xⱼ − xⱼ·Σx] = 0 for the first two inputs, and E[y] = 0."""
    return [
        eo.KnownMean(lambda b: b[0][:, :2] * (b[1].flatten() - b[0].sum(1))[:, None], [0.0, 0.0]),
        eo.KnownMean(lambda b: b[1], 0.0),
    ]


def same_shift(left, right, tolerance=1e-8):
    left, right = flat(left.shift).double(), flat(right.shift).double()
    assert right.norm() > 0
    assert (left - right).norm() <= tolerance * right.norm()
