"""Jacobians of callbacks: exact when they are smooth, and smoothed when they are not."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_eoplus as eo
from tests import cases
from tests.cases import MSE, laplace, normal, normal_density, residual
from torch_eoplus.moments.base import CallbackMoment
from torch_eoplus.problem.derivatives import jumps

SIGN_SLOPE = 2 * normal_density(0)


def jacobian(model, callback, data):
    return cases.values_and_jacobian(model, MSE, CallbackMoment(callback), data)[1]


def exact_jacobian(model, callback, data):
    gradients = torch.autograd.grad(callback(model, data).mean(), [*model.parameters()])
    return torch.cat([gradient.flatten() for gradient in gradients]).double()


@pytest.mark.parametrize(
    "function", [torch.tanh, torch.relu, torch.abs, lambda e: e**5, lambda e: (30 * e).sigmoid()]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_continuous_callback_keeps_autograds_jacobian(function, dtype):
    line, data = cases.regression(200)
    data = tuple(column.to(dtype) for column in data)
    rough = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 1))

    def callback(model, batch):
        return function(residual(model, batch))

    for model in (line.to(dtype), rough.to(dtype)):
        found, exact = jacobian(model, callback, data)[0], exact_jacobian(model, callback, data)
        assert cases.relative_error(found, exact) < 100 * torch.finfo(dtype).eps


@pytest.mark.parametrize(
    ("callback", "slope"),
    [
        (lambda m, b: residual(m, b).sign(), SIGN_SLOPE),
        (lambda m, b: residual(m, b) > 1, normal_density(1)),
        (lambda m, b: residual(m, b).sign() + residual(m, b), SIGN_SLOPE + 1),
        (lambda m, b: residual(m, b).sign() + 0.2 * residual(m, b) ** 3, SIGN_SLOPE + 0.6),
        (lambda m, b: residual(m, b).detach() + residual(m, b), 2),
        (lambda m, b: np.sign(residual(m, b).detach().numpy()), SIGN_SLOPE),
        (lambda m, b: (b[1] - b[0] @ m.weight[0] - m.bias).sign(), SIGN_SLOPE),
        (lambda m, b: (residual(m, b) + m.bias / 2).sign() + 0 * m(-b[0])[:, 0], None),
    ],
)
def test_what_autograd_misses_is_smoothed(callback, slope):
    inputs = normal(10_000, 2) + torch.tensor([2.0, -1.0])
    data = (inputs, inputs.sum(1) + normal(10_000))
    found = jacobian(cases.linear(torch.tensor([1.0, 1, 0]).double()), callback, data)[0]
    expected = -torch.tensor([2.0, -1.0, 1.0 if slope else 0.5]) * (slope or SIGN_SLOPE)
    assert cases.relative_error(found, expected) < 0.08


def test_a_jump_through_a_networks_output_takes_few_passes():
    model = nn.Sequential(nn.Linear(2, 100), nn.Tanh(), nn.Linear(100, 1)).double()
    inputs, calls = normal(5000, 2), []
    data = (inputs, model(inputs).detach()[:, 0] + normal(5000))

    def callback(model, batch):
        calls.append(len(batch[0]))
        return residual(model, batch).sign()

    expected = SIGN_SLOPE * exact_jacobian(model, residual, data)
    assert cases.relative_error(jacobian(model, callback, data)[0], expected) < 0.1
    assert sum(calls) < 40 * 5000
    assert not model._forward_hooks


def test_differences_in_too_many_parameters_are_refused(monkeypatch):
    monkeypatch.setattr(jumps, "MOST_DIFFERENCED_PARAMETERS", 2)
    model, data = cases.regression(100)
    with pytest.raises(eo.EOPlusError, match="function of the model's output"):
        jacobian(model, lambda m, b: (b[1] - b[0] @ m.weight[0]).sign(), data)


def test_a_sign_callback_moves_a_mean_to_the_median_under_laplace_noise():
    errors = []
    for _ in range(30):
        data = laplace(2000)
        correction = cases.fit(eo.Decision(data.mean()), MSE, lambda m, b: (b - m(b)).sign(), data)
        errors.append(
            [data.mean() - data.median(), data.mean() + cases.shift(correction)[0] - data.median()]
        )
    before, after = torch.tensor(errors).square().mean(0)
    assert after < 0.15 * before


@pytest.mark.parametrize(("loss", "function"), [(nn.L1Loss(), torch.sign), (MSE, torch.clone)])
def test_restating_the_losss_own_gradient_gains_nothing(loss, function):
    for _ in range(5):
        data = normal(501)
        start = data.mean() if loss is MSE else data.median()
        correction = cases.fit(
            eo.Decision(start), loss, lambda m, b: function(b - m(b)), data, guard=True
        )
        assert correction.verdict == "no_gain"
