"""The paper's algorithm against dense float64 NumPy."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_eoplus as eo
from benchmarks import models
from tests.helpers import converge, fit, flat, regression, same_shift, small_network

PLUG_IN = {"method": eo.Analytic.plug_in(), "guard": False}


def paper(gradients, hessian, moments, jacobian, clip=np.inf):
    influence = -gradients @ np.linalg.pinv(hessian, 1e-12)
    effective = moments + influence @ jacobian.T
    matrix = -influence.T @ effective @ np.linalg.pinv(effective.T @ effective, 1e-12)
    matrix = matrix.clip(-clip, clip)
    return matrix, matrix @ moments.mean(0)


def in_batches(x, y, size):
    order = torch.randperm(len(x))
    # The label keeps small batches from being merged.
    return [(x[rows], y[rows], "label") for rows in order.split(size)]


def cubic_reference(model, x, y, decay=0.0, clip=np.inf):
    design, theta = models.with_ones(x).numpy(), flat(model.parameters()).numpy()
    e = (y.numpy() - design @ theta)[:, None]
    hessian = 2 * design.T @ design / len(e) + decay * np.eye(len(theta))
    jacobian = -3 * design.T @ (design * e**2) / len(e)
    return paper(-2 * design * e + decay * theta, hessian, design * e**3, jacobian, clip)


def cubic(model, batch):
    return models.with_ones(batch[0]) * (batch[1] - model(batch[0])[:, 0])[:, None] ** 3


@pytest.mark.parametrize("size", [65, 32, 7])
@pytest.mark.parametrize("moment", [eo.SymmetricNoise(powers=(3,)), cubic])
def test_least_squares_with_the_cubic_moment(size, moment):
    model, x, y = regression(65)
    correction = fit(model, moment, in_batches(x, y, size), **PLUG_IN)
    matrix, shift = cubic_reference(model, x, y)
    np.testing.assert_allclose(flat(correction.shift), shift, rtol=1e-8)
    np.testing.assert_allclose(correction.adjustment(), matrix, rtol=1e-8)


@pytest.mark.parametrize("size", [129, 64, 10])
def test_logistic_regression_with_a_moment_that_depends_on_theta(size):
    x = torch.randn(129, 2).double()
    y = torch.bernoulli(x.sum(1).sigmoid())
    model = models.linear_model(models.logistic(x, y))

    def moment(model, batch):
        return batch[0].square() * (batch[1] - model(batch[0])[:, 0].sigmoid())[:, None]

    design, p = models.with_ones(x).numpy(), model(x).sigmoid().detach().numpy()
    e, squares, weighted = y.numpy()[:, None] - p, x.square().numpy(), design * p * (1 - p) / 129
    _, shift = paper(-design * e, design.T @ weighted, squares * e, -squares.T @ weighted)
    correction = fit(model, moment, in_batches(x, y, size), nn.BCEWithLogitsLoss(), **PLUG_IN)
    np.testing.assert_allclose(flat(correction.shift), shift, rtol=1e-8)


def test_weight_decay_and_clip():
    model, x, y = regression(100)
    converge(
        model,
        lambda: (
            (model(x)[:, 0] - y).square().mean()
            + 0.15 * sum(p.square().sum() for p in model.parameters())
        ),
    )
    free = cubic_reference(model, x, y, 0.3)[0]
    bound = np.abs(free).max() / 2
    method = eo.Analytic.plug_in(clip=bound)
    correction = fit(model, cubic, (x, y), method=method, guard=False, weight_decay=0.3)
    np.testing.assert_allclose(
        flat(correction.shift), cubic_reference(model, x, y, 0.3, bound)[1], rtol=1e-8
    )


def dense_reference(model, row_losses, moments, names=None):
    """Differentiate by plain autograd, one row at a time."""
    chosen = [p for name, p in model.named_parameters() if names is None or name in names]

    def gradient(value):
        return torch.cat(
            [g.flatten() for g in torch.autograd.grad(value, chosen, create_graph=True)]
        )

    gradients = torch.stack([gradient(value) for value in row_losses])
    hessian = torch.stack([gradient(value) for value in gradients.mean(0)])
    zero = np.zeros((moments.shape[1], len(hessian)))
    return paper(gradients.detach().numpy(), hessian.detach().numpy(), moments.numpy(), zero)[1]


def test_softmax_with_collinear_class_shares():
    x = torch.randn(90, 2).double()
    y = torch.distributions.Categorical(logits=torch.cat([x, -x[:, :1]], 1)).sample()
    model = nn.Linear(2, 3).double()
    converge(model, lambda: nn.functional.cross_entropy(model(x), y))
    shares = torch.tensor([0.3, 0.35, 0.35], dtype=torch.float64)
    losses = nn.functional.cross_entropy(model(x), y, reduction="none")
    expected = dense_reference(model, losses, nn.functional.one_hot(y) - shares)
    known = eo.KnownMean(lambda batch: nn.functional.one_hot(batch[1], 3), shares)
    for method in (eo.Analytic.plug_in(), eo.Analytic.plug_in(curvature="gauss_newton")):
        correction = fit(model, known, (x, y), nn.CrossEntropyLoss(), method=method, guard=False)
        np.testing.assert_allclose(flat(correction.shift), expected, atol=1e-9)


@pytest.mark.parametrize("selection", ["last_layer", "2", ["2.weight", "2.bias"], "module"])
def test_subset_of_a_network_with_two_outputs(selection):
    x, y = torch.randn(60, 2).double(), torch.randn(60, 2).double()
    model = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2)).double()
    expected = dense_reference(model, (model(x) - y).square().mean(1), y, ["2.weight", "2.bias"])
    parameters = model[2] if selection == "module" else selection
    known = eo.KnownMean(lambda batch: batch[1], [0, 0])
    correction = fit(model, known, (x, y), parameters=parameters, **PLUG_IN)
    assert list(correction.shift) == ["2.weight", "2.bias"]
    np.testing.assert_allclose(flat(correction.shift), expected, rtol=1e-8)


@pytest.mark.parametrize("network", [False, True])
def test_direct_solver_and_conjugate_gradients_agree(network):
    model, x, y = regression(200)
    model = small_network(x, y, 40) if network else model
    direct, iterative = (
        fit(model, cubic, (x, y), method=eo.Analytic(solver=solver), guard=False)
        for solver in ("cholesky", "cg")
    )
    same_shift(iterative, direct, 1e-6)


def test_given_damping_and_curvature_enter_the_solve():
    y = torch.randn(50).double()
    model, known = eo.Decision(y.mean()), eo.KnownMean(lambda batch: batch, 0.1)
    for method, fraction in [
        (eo.Analytic(), 1.0),
        (eo.Analytic(damping=2.0), 0.5),
        (eo.Analytic(curvature=8.0), 0.25),
        (eo.Analytic(curvature=lambda model: torch.eye(1) * 4), 0.5),
    ]:
        shift = fit(model, known, y, method=method, guard=False).shift["value"]
        assert shift.item() == pytest.approx(fraction * (0.1 - y.mean().item()), rel=1e-7)


def test_fixed_adjustment_and_projection():
    y = torch.randn(80).double() + 1
    model, known = eo.Decision(y.mean()), eo.KnownMean(lambda batch: batch, y.mean() + 0.05)
    correction = fit(model, known, y, method=eo.Fixed(-0.5), guard=False)
    assert correction.shift["value"].item() == pytest.approx(0.025)
    assert correction.risk_ratio == pytest.approx(0.25)
    assert fit(model, known, y, method=eo.Fixed(1.0), guard=False).risk_ratio == pytest.approx(4)
    assert fit(model, known, y, method=eo.Fixed(1.0)).shift["value"].item() == 0
    limit = y.mean().item() + 0.01
    capped = fit(model, known, y, project=lambda p: {"value": p["value"].clamp(max=limit)})
    capped.apply(model)
    assert model.value.item() == limit


def test_a_constrained_optimum_moves_along_its_face():
    y = torch.randn(200, 2).double() @ torch.tensor([[1.0, 0.5], [0.0, 2.0]]).double() + 3

    def on_line(parameters):
        return {"value": parameters["value"] - (parameters["value"].sum() - 1) / 2}

    def loss(output, target):
        return (output - target).square() @ torch.tensor([1.0, 4.0], dtype=output.dtype)

    def optimum(mean):
        return mean - (mean.sum() - 1) * torch.tensor([0.8, 0.2]).double()

    model, truth = eo.Decision(optimum(y.mean(0))), torch.full((2,), 3.0).double()
    fit(model, eo.KnownMean(lambda b: b, truth), y, loss, project=on_line, guard=False).apply(model)
    torch.testing.assert_close(model.value.detach(), optimum(truth), atol=1e-5, rtol=0)
