"""Comparisons with the gradient of the user's own batch loss, by plain autograd."""

import torch

import torch_eoplus as eo
from tests.helpers import converge, flat
from tests.influence.reference import error, flat_gradient, trainable


def gradients(influence):
    return torch.cat(list(influence.gradients()))


def row_gradients(model, losses):
    return torch.stack([flat_gradient(loss, trainable(model)) for loss in losses])


def curvature(influence):
    return influence.curvature_product(torch.eye(gradients(influence).shape[1]))


def hessian(model, value):
    first = torch.autograd.grad(value, trainable(model), create_graph=True, materialize_grads=True)
    return row_gradients(model, torch.cat([part.flatten() for part in first]))


def assert_rows_add_up(model, loss, data, batch_loss, **options):
    influence = eo.Influence(model, loss, data, **options)
    assert error(gradients(influence).mean(0), flat_gradient(batch_loss, trainable(model))) < 1e-6
    return influence


def assert_finishes_at_the_minimum(model, loss, data, objective, **options):
    """With no side information, the corrector ends where the user's own objective is level."""
    before = flat_gradient(objective(), trainable(model)).norm()
    correction = eo.ControlVariateCorrector(model, loss, [], **options).fit(data)
    correction.apply(model)
    assert flat(correction.shift).norm() > 0
    assert flat_gradient(objective(), trainable(model)).norm() < 0.05 * before


def nearly_trained(model, objective):
    converge(model, objective)
    for parameter in trainable(model):
        parameter.data += 0.02 * torch.randn_like(parameter)
    return model
