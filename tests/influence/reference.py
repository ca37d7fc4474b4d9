"""Dense float64 answers from plain autograd, one row at a time, with no code of the package."""

import torch
from torch import nn


def trainable(model):
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def flat_gradient(value, parameters):
    leaves = torch.autograd.grad(value, parameters, retain_graph=True, allow_unused=True)
    return torch.cat(
        [
            (torch.zeros_like(parameter) if leaf is None else leaf.to_dense()).flatten()
            for parameter, leaf in zip(parameters, leaves, strict=True)
        ]
    ).double()


def gradients_and_gauss_newton(model, loss, inputs, targets, weights=None):
    """Return the rows' gradients and the mean Gauss-Newton matrix."""
    weights = torch.ones(len(inputs)) if weights is None else weights
    gradients, left, right, parameters = [], [], [], trainable(model)
    for row, target, share in zip(
        inputs, targets, weights.double() / weights.double().sum(), strict=True
    ):
        output = model(row[None])
        jacobian = torch.stack([flat_gradient(one, parameters) for one in output.flatten()])

        def row_loss(flat, target=target[None], shape=output.shape):
            own = target.double() if target.is_floating_point() else target
            return loss(flat.reshape(shape), own)

        flat = output.detach().double().flatten()
        gradients.append(torch.autograd.functional.jacobian(row_loss, flat) @ jacobian)
        curvature = torch.autograd.functional.hessian(row_loss, flat)
        left.append(jacobian)
        right.append(share * curvature @ jacobian)
    return torch.stack(gradients), torch.cat(left).T @ torch.cat(right)


def damped(matrix, damping):
    return matrix + damping * torch.eye(len(matrix), dtype=matrix.dtype)


def scores(model, loss, train, test, damping, weights=None):
    gradients, matrix = gradients_and_gauss_newton(model, loss, *train, weights)
    test_gradients = gradients_and_gauss_newton(model, loss, *test)[0]
    return test_gradients @ torch.linalg.solve(damped(matrix, damping), gradients.T)


def hessian_by_differences(model, loss, data, vector, step=1e-6):
    """Needs only first derivatives, which every module gets right."""
    parameters = trainable(model)
    centre = nn.utils.parameters_to_vector(parameters).detach()

    def gradient_at(point):
        nn.utils.vector_to_parameters(point.clone(), parameters)
        return flat_gradient(loss(model(data[0]), data[1]), parameters)

    difference = gradient_at(centre + step * vector) - gradient_at(centre - step * vector)
    gradient_at(centre)
    return difference / (2 * step)


def error(found, expected):
    assert found.shape == expected.shape
    assert expected.norm() > 0
    return float((found.double() - expected).norm() / expected.double().norm())


def mlp(inputs=4, width=8, outputs=1):
    layers = nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    return nn.Sequential(*layers, nn.Linear(width, outputs))


def regression(rows, inputs=4, outputs=1, dtype=torch.float32):
    return torch.randn(rows, inputs, dtype=dtype), torch.randn(rows, outputs, dtype=dtype)
