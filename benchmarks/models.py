"""Ordinary training, as a user would do it before any correction."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

import torch_eoplus as eo

Data = tuple[Tensor, Tensor]


def linear_model(coefficients: Tensor) -> nn.Linear:
    """Return the model whose last coefficient is the intercept."""
    model = nn.Linear(len(coefficients) - 1, 1, dtype=coefficients.dtype)
    nn.utils.vector_to_parameters(coefficients.clone(), model.parameters())
    return model


def with_ones(inputs: Tensor) -> Tensor:
    """Append the intercept's column."""
    return torch.cat([inputs, torch.ones_like(inputs[:, :1])], dim=1)


def least_squares(inputs: Tensor, targets: Tensor) -> Tensor:
    """Return the coefficients, intercept last."""
    return torch.linalg.lstsq(with_ones(inputs), targets.reshape(-1, 1), driver="gelsd")[0][:, 0]


def logistic(inputs: Tensor, targets: Tensor) -> Tensor:
    """Return the maximum-likelihood coefficients, intercept last, by Newton's method."""
    design = with_ones(inputs)
    theta = design.new_zeros(design.shape[1])
    for _ in range(25):
        fitted = (design @ theta).sigmoid()
        hessian = design.T @ (design * (fitted * (1 - fitted))[:, None])
        step = torch.linalg.lstsq(hessian, design.T @ (targets - fitted), driver="gelsd")[0]
        theta = theta + step
        if step.abs().max() < 1e-9:
            break
    return theta


def corrected_coefficients(correction: eo.Correction, coefficients: Tensor) -> Tensor:
    """Return a linear model's coefficients after the correction."""
    return coefficients + torch.cat([value.flatten() for value in correction.shift.values()])


def mlp(inputs: int, activation: type[nn.Module] = nn.Tanh) -> nn.Sequential:
    """Return a network with two hidden layers of 32."""
    return nn.Sequential(
        nn.Linear(inputs, 32), activation(), nn.Linear(32, 32), activation(), nn.Linear(32, 1)
    )


def train(
    model: nn.Module,
    loss: Callable[..., Tensor],
    data: Data,
    validation: Data,
    batch: int = 64,
    weight_decay: float = 0.0,
    penalty: Callable[[nn.Module], Tensor] | None = None,
) -> nn.Module:
    """Train a copy with Adam at 3e-3, and keep its best epoch, with a patience of 20."""
    model = copy.deepcopy(model)
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3, weight_decay=weight_decay, fused=True)
    best, best_state, since_best = float("inf"), None, 0
    for _ in range(1000):
        for rows in torch.randperm(len(data[0])).split(batch):
            optimizer.zero_grad()
            value = loss(model(data[0][rows]), data[1][rows])
            (value + penalty(model) if penalty else value).backward()
            optimizer.step()
        with torch.no_grad():
            score = float(loss(model(validation[0]), validation[1]))
        since_best += 1
        if score < best:
            best, best_state, since_best = score, copy.deepcopy(model.state_dict()), 0
        if since_best > 20:
            break
    model.load_state_dict(best_state)
    return model


def squared_error(model: nn.Module, data: Data, correction: eo.Correction | None = None) -> float:
    """Return the mean squared error, of the corrected model if a correction is given."""
    if correction is not None:
        model = copy.deepcopy(model)
        correction.apply(model)
    with torch.no_grad():
        return float((model(data[0]) - data[1]).square().mean())


def noise(kind: str, rows: int) -> Tensor:
    """Return noise with mean zero and variance one."""
    if kind == "Laplace":
        return torch.distributions.Laplace(0.0, 0.5**0.5).sample((rows,))
    if kind in ("t₃", "t₄"):
        freedom = 3.0 if kind == "t₃" else 4.0
        return torch.distributions.StudentT(freedom).sample((rows,)) * (1 - 2 / freedom) ** 0.5
    if kind == "10% outliers":
        return torch.randn(rows) * torch.where(torch.rand(rows) < 0.1, 6.0, 1.0) / 4.5**0.5
    if kind == "uniform":
        return (torch.rand(rows) - 0.5) * 12**0.5
    if kind == "exponential":
        return torch.empty(rows).exponential_() - 1
    if kind == "mildly skewed":
        return (torch.distributions.Gamma(16.0, 1.0).sample((rows,)) - 16) / 4
    if kind == "normal":
        return torch.randn(rows)
    raise ValueError(kind)
