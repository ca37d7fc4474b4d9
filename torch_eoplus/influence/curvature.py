"""Curvature matrices of the mean loss, as products. Damping and weight decay are the solver's."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torch_eoplus.errors import LimitError
from torch_eoplus.problem.derivatives import hessian_product
from torch_eoplus.problem.linearization import Linearization
from torch_eoplus.problem.metric import OutputMetric

MOST_DENSE_SIZE = 16_384
"""The side of the largest square matrix that is formed: 2 GiB in float64."""


class Curvature(ABC):
    """A symmetric p × p matrix at the θ of `linearization`."""

    def __init__(self, linearization: Linearization) -> None:
        self.linearization = linearization
        self.size = len(linearization.theta)

    @abstractmethod
    def product(self, vectors: Tensor) -> Tensor:
        """Return the matrix times each of the (r, p) vectors."""

    @cached_property
    def matrix(self) -> Tensor:
        """The whole matrix, in float64."""
        if self.size > MOST_DENSE_SIZE:
            raise LimitError(
                f"A direct solve would form a {self.size:,} × {self.size:,} matrix; the limit is "
                f"{MOST_DENSE_SIZE:,} a side. Use solver='cg', or fewer `parameters`."
            )
        return self._dense()

    def _dense(self) -> Tensor:
        columns = self.product(torch.diag(torch.ones_like(self.linearization.theta))).double()
        return (columns + columns.T) / 2


class GaussNewton(Curvature):
    """mean(JᵢᵀHᵢJᵢ), with Hᵢ the loss's curvature in the output unless `metric` is given."""

    def __init__(self, linearization: Linearization, metric: OutputMetric | None = None) -> None:
        super().__init__(linearization)
        self.metric = linearization.metric if metric is None else metric

    def product(self, vectors: Tensor) -> Tensor:
        """Return the matrix times each of the (r, p) vectors."""
        return self.linearization.pull(self.metric(self.linearization.push(vectors)))

    def diagonal(self) -> Tensor:
        """Return the diagonal, shape (p,)."""
        total = torch.zeros_like(self.linearization.theta)
        metric = self.metric.weighted(self.linearization.problem.rows.shares)
        for span, jacobian in self.linearization.blocks():
            total += metric[span].root_transposed(jacobian.columns()).square().sum((1, 2))
        return self.linearization.problem.ranks.sum(total)

    def _dense(self) -> Tensor:
        problem = self.linearization.problem
        total = problem.rows.shares.new_zeros(self.size, self.size)
        for span, jacobian in self.linearization.blocks():
            root = self.metric[span].root_transposed(jacobian.columns().double())
            root = (root * problem.rows.shares[span, None].sqrt()).flatten(1)
            total += root @ root.T
        return problem.ranks.sum(total)


class Hessian(Curvature):
    """The Hessian of the mean loss, which for a network is usually indefinite."""

    def product(self, vectors: Tensor) -> Tensor:
        """Return the matrix times each of the (r, p) vectors."""
        return hessian_product(self.linearization.problem, self.linearization.theta, vectors)


class GivenCurvature(Curvature):
    """The user's own estimate."""

    def __init__(self, linearization: Linearization, matrix: Tensor) -> None:
        super().__init__(linearization)
        self.matrix = matrix.to(linearization.theta.device, torch.float64)

    def product(self, vectors: Tensor) -> Tensor:
        """Return the matrix times each of the (r, p) vectors."""
        return (vectors.double() @ self.matrix).to(self.linearization.theta.dtype)
