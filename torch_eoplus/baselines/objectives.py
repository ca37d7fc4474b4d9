"""Objectives that are a function of one value a row, with gradients streamed over batches."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.problem import Problem

Objective = Callable[[Tensor], tuple[float, Tensor]]
"""`θ -> (value, gradient)`, with θ and the gradient in float64."""

RowValues = Callable[[Tensor, Batch], Tensor]
"""`(θ, batch) -> one value a row`, differentiable in θ."""

Summary = Callable[[Tensor], tuple[Tensor, Tensor]]
"""`values -> (number, weights)`; the number's derivative in row i is its share times weightᵢ."""


def summarised(problem: Problem, row_values: RowValues, summary: Summary) -> Objective:
    """Return θ ↦ summary(row values), holding the graph of one batch at a time."""

    def objective(point: Tensor) -> tuple[float, Tensor]:
        theta = point.detach().to(problem.theta.dtype).requires_grad_()
        alone = len(problem.batches) == 1
        with torch.set_grad_enabled(alone):
            parts = [row_values(theta, batch) for batch in problem.batches]
        values, gradient = torch.cat(parts).detach().double(), torch.zeros_like(point)
        if not math.isfinite(values.sum()):
            return torch.inf, gradient
        total, weights = summary(values)
        derivatives = weights * problem.rows.shares
        graphs = parts if alone else (row_values(theta, batch) for batch in problem.batches)
        for span, part in zip(problem.spans, graphs, strict=True):
            if part.requires_grad:
                cotangent = derivatives[span].to(part)
                gradient += torch.autograd.grad(part, theta, cotangent, materialize_grads=True)[0]
        return float(total), gradient

    return objective


def risk(problem: Problem, summary: Summary | None = None) -> Objective:
    """Return a summary of the rows' losses, by default their mean, plus the weight decay."""
    losses = summarised(
        problem,
        lambda theta, batch: problem.loss(*problem.run(theta, batch)),
        summary or mean_summary(problem.rows),
    )
    return added(losses, problem.weight_decay, lambda theta: (float(theta @ theta) / 2, theta))


def added(first: Objective, factor: float, second: Objective) -> Objective:
    """Return first + factor · second."""

    def objective(theta: Tensor) -> tuple[float, Tensor]:
        (value, gradient), (extra, slope) = first(theta), second(theta)
        return value + factor * extra, gradient + factor * slope

    return objective if factor else first


def mean_summary(rows: Rows) -> Summary:
    """Return the weighted mean."""
    return lambda values: (rows.mean(values), torch.ones_like(values))


def on_largest(values: Tensor, rows: Rows) -> Tensor:
    """Return weights of mean one that lie on the largest value alone."""
    largest = (values == values[rows.shares > 0].max()).double()
    return largest / rows.mean(largest)
