"""Small problems whose answers are known, and ways to look inside a fit."""

import copy
import math
from contextlib import contextmanager

import torch
from torch import nn

import torch_eoplus as eo
from torch_eoplus.moments.base import MomentContext
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.problem import Problem

NEWSVENDOR = eo.NewsvendorLoss(cost=1, price=5)
MSE = nn.MSELoss()


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def laplace(*shape):
    return torch.distributions.Laplace(normal(()) * 0, 1.0).sample(shape)


def normal_density(z):
    return math.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def itself(batch):
    return batch


def order(demand, quantile=0.8):
    """The empirical optimum of a newsvendor."""
    return eo.Decision(demand.sort(0).values[math.ceil(quantile * len(demand)) - 1])


def design(inputs):
    return torch.cat([inputs, torch.ones_like(inputs[:, :1])], dim=1)


def linear(coefficients):
    model = nn.Linear(len(coefficients) - 1, 1, dtype=coefficients.dtype)
    nn.utils.vector_to_parameters(coefficients.clone(), model.parameters())
    return model


def least_squares(inputs, targets, weights=None):
    root = torch.ones_like(targets) if weights is None else weights.sqrt()
    matrix = design(inputs) * root[:, None]
    return torch.linalg.solve(matrix.T @ matrix, matrix.T @ (targets * root))


def regression(rows, noise=laplace):
    """A fitted line through data whose true coefficients are (1, 1, 0)."""
    inputs = normal(rows, 2)
    targets = inputs.sum(1) + noise(rows)
    return linear(least_squares(inputs, targets)), (inputs, targets)


def network(loss, data, hidden=8, activation=nn.Tanh):
    inputs, targets = data
    model = nn.Sequential(nn.Linear(inputs.shape[1], hidden), activation(), nn.Linear(hidden, 1))
    model = model.to(inputs.dtype)
    for _ in range(200):
        gradients = torch.autograd.grad(loss(model(inputs)[:, 0], targets), [*model.parameters()])
        for parameter, gradient in zip(model.parameters(), gradients, strict=True):
            parameter.data -= 0.1 * gradient
    return model


def residual(model, batch):
    return batch[1] - model(batch[0])[:, 0]


def fit(model, loss, moments, data, *, method=None, guard=False, project=None, **options):
    corrector = eo.ControlVariateCorrector(
        model, loss, moments, method=method, guard=guard, project=project
    )
    return corrector.fit(data, **options)


def shift(correction):
    return torch.cat([value.flatten() for value in correction.shift.values()])


def corrected_outputs(model, loss, moments, data, method):
    corrected = copy.deepcopy(model)
    fit(model, loss, moments, data, method=method).apply(corrected)
    return corrected(data[0]).detach()[:, 0]


def response(model, loss, statistic, data, method):
    """How much each output rises for a unit rise in the claimed mean of the statistic."""
    seen = statistic(data).mean()
    low, high = (
        corrected_outputs(model, loss, eo.KnownMean(statistic, seen + change), data, method)
        for change in (-0.02, 0.02)
    )
    return (high - low) / 0.04


def statuses(correction):
    return {report.name: report.status for report in correction.findings.sources}


@contextmanager
def linearized(model, loss, data, **options):
    problem = Problem(model, loss, data, **options)
    with problem.session():
        yield Linearization(problem)


def curvature(model, loss, data):
    """The Gauss-Newton matrix, and whether it was smoothed."""
    with linearized(model, loss, data) as at:
        identity = torch.eye(len(at.theta), dtype=at.theta.dtype)
        return at.pull(
            at.output_curvature(at.push(identity))
        ).double(), at.output_curvature.smoothed


def values_and_jacobian(model, loss, source, data, **options):
    with linearized(model, loss, data, **options) as at:
        moment = source.moment(MomentContext(at))
        return moment.values(at.problem, at.theta), moment.jacobian(at).double()


def relative_error(found, expected):
    return float((found - expected).norm() / torch.as_tensor(expected).norm())
